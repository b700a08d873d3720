import bson
import pytest
from hypothesis import given
from hypothesis import strategies as st

from busserver.core.messages.message import Message
from busserver.miniseed.stored import record_in, sampling_of
from tests.rig.seedlink import record

TRAPS = ["MSEED", "", "\x05data\0\x01\0\0\0\0x", "\0\x02type\0\x06\0\0\0MSEED"]
values = st.sampled_from([*TRAPS, b"raw", b"", 7, None, {"type": "MSEED", "data": b"inner"}])


@given(
    st.sampled_from(["MSEED", "MSEED2", "OTHER"]),
    st.dictionaries(st.sampled_from(["data", "topic", "a"]), values),
    st.randoms(),
)
def test_the_quick_way_to_a_record_agrees_with_decoding_its_message(kind, others, random):
    items = [("type", kind), *others.items()]
    random.shuffle(items)
    message = Message(0, True, bson.encode({"seq": bson.Int64(0), **dict(items)}), "", "", "", "", 0, False)
    data = others.get("data")
    assert record_in(message) == (None if kind != "MSEED" else data if isinstance(data, bytes) else b"")


@pytest.mark.parametrize("version", [2, 3])
def test_only_a_whole_record_has_a_sampling(version):
    raw = record(version=version)
    assert sampling_of(raw).rate == 10
    assert [sampling_of(each) for each in (raw[:-1], raw[:256], raw[:30], raw * 2, b"")] == [None] * 5
