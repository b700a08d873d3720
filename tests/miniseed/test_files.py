"""ObsPy's own test files, where its package has them. Its reading of them is the right one."""

import io
import warnings
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from busserver.core.errors import Invalid
from busserver.miniseed.files import RecordFile
from busserver.miniseed.packing import as_version
from tests.cli import output, run
from tests.rig.seedlink import record

DAMAGED = {"brokenlastrecord.mseed", "corrupt_one_extra_byte_at_end.mseed"}


@pytest.fixture(scope="module")
def folder():
    import obspy

    return Path(obspy.__file__).parent / "io/mseed/tests/data"


def traces(content):
    import obspy

    with warnings.catch_warnings(action="ignore"):
        stream = obspy.read(io.BytesIO(content), format="MSEED")
    return sorted((each.id, str(each.stats.starttime), str(each.data.tolist())) for each in stream if len(each))


def records_in(content, piece=100):
    file = io.BytesIO(content)
    return list(RecordFile(lambda: file.read(piece)))


def test_every_file_that_obspy_reads_keeps_its_samples_in_each_form(folder):
    compared = 0
    for path in filter(Path.is_file, sorted(folder.rglob("*"))):
        try:
            expected = traces(path.read_bytes())
        except Exception:  # ObsPy raises many kinds
            continue
        if path.name in DAMAGED:
            with pytest.raises(Invalid, match="not valid miniSEED"):
                records_in(path.read_bytes())
            continue
        stored = [each.raw for each in records_in(path.read_bytes())]
        as_3 = [new for each in stored for new in as_version(each, 3)]
        for source in (stored, as_3):
            short = [new for each in source for new in as_version(each, 2, 512)]
            assert ({len(each) for each in short}, traces(b"".join(short))) == ({512}, expected), path.name
        assert traces(b"".join(stored)) == expected, path.name
        compared += 1
    assert compared > 60


def test_full_seed_and_odd_headers_through_the_commands(any_bus, folder):  # field faults 73 to 75
    names = ["fullseed.mseed", "gecko_non_ascii_header.ms", "encoding/nan_float32.mseed", "SRO_encoding.mseed"]
    result = run("send", any_bus.url, "--mseed", *(folder / name for name in names))
    assert (result.returncode, b"fullseed.mseed: skipped 20480 bytes" in result.stderr) == (0, True)
    assert [list(any_bus.info(queue)["topics"]) for queue in ("WAVE__GECKO", "WAVE__")] == [["A_CNZ_D"], ["__D"]]
    (queue,) = [name for name in any_bus.get("info").json()["queue"] if name.endswith("CTAO")]
    short = output("recv", any_bus.url, queue, "--seq", 0, "--no-keep", "--mseed", 2, "--record-length", 512)
    assert (traces(short), len(records_in(short)[0].raw)) == (traces((folder / names[-1]).read_bytes()), 512)


@settings(max_examples=400)
@given(st.sampled_from([2, 3]), st.dictionaries(st.integers(0, 80), st.integers(0, 255), max_size=4))
def test_a_damaged_header_is_read_or_refused(version, damage):
    content = bytearray(record(0, version=version))
    for place, byte in damage.items():
        content[place] = byte
    try:
        for each in records_in(bytes(content)):
            assert {len(new) for new in as_version(each.raw, 2, 512)} <= {512}
    except Invalid:
        assert damage
