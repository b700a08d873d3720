"""A record's samples and its header, for people to look at."""

from typing import Any, NamedTuple

from busserver.core.errors import Invalid

from .library import faults, first_line, pymseed, refusing
from .records import codes_of, parse, read_record, sample_count, version_of

_NUMERIC = ("i", "f", "d")  # the other type of sample is text


class Segment(NamedTuple):
    """Samples without a gap between them."""

    start: int  # in Unix microseconds
    rate: float  # samples a second
    samples: Any  # a numpy array


def decode(records: list[bytes]) -> tuple[list[Segment], dict[int, str]]:
    """The samples of one stream's records, and by its index, what is wrong with each one that is left out.

    libmseed is twenty times as quick with many records in one call, but then does not say which one was bad.
    """
    try:
        return _decode_one(records[0]) if len(records) == 1 else _decode_together(records), {}
    except faults() as error:
        if len(records) == 1:
            return [], {0: first_line(error)}
    half = len(records) // 2
    (first, bad), (second, more_bad) = decode(records[:half]), decode(records[half:])
    return first + second, bad | {half + index: cause for index, cause in more_bad.items()}


def _check_integrity() -> None:
    """Compressed samples carry a check, and libmseed only warns if it fails."""
    if any("integrity" in each for each in pymseed().get_error_messages()):
        raise ValueError("the compressed samples fail their check")


def _segment(holder: Any) -> list[Segment]:
    if holder.sampletype not in _NUMERIC or not holder.numsamples or not holder.samprate > 0:
        return []
    return [Segment(holder.starttime // 1000, holder.samprate, holder.np_datasamples.copy())]


def _decode_one(raw: bytes) -> list[Segment]:
    if version_of(raw) is None:
        raise ValueError("it is not a miniSEED record")
    pymseed().clear_error_messages()
    record = parse(raw, with_samples=True)
    if record.reclen != len(raw):
        raise ValueError(f"the record has {record.reclen} bytes, and its message {len(raw)}")
    _check_integrity()
    return _segment(record)


def _decode_together(records: list[bytes]) -> list[Segment]:
    if not all(map(version_of, records)) or parse(records[-1]).reclen != len(records[-1]):
        raise ValueError
    pymseed().clear_error_messages()
    traces = pymseed().MS3TraceList.from_buffer(b"".join(records), unpack_data=True)
    _check_integrity()
    segments = [segment for trace in traces for segment in trace]
    # libmseed passes over a last record that does not say its length, and takes two records in one message for sound.
    if sum(each.numsamples for each in segments) != sum(map(sample_count, records)):
        raise ValueError
    return [each for segment in segments for each in _segment(segment)]


def header(raw: bytes) -> dict[str, Any]:
    """Raises `Invalid` for a record that is damaged, also in its samples."""
    if cause := decode([raw])[1].get(0):
        raise Invalid(cause)
    record = read_record(raw)
    with refusing("not valid miniSEED"):
        parsed = parse(raw)
        return {
            "id": ".".join(codes_of(parsed, raw)),
            "starttime": record.start_time,
            "endtime": record.end_time,
            "rate": parsed.samprate,
            "samples": parsed.samplecnt,
            "encoding": parsed.encoding_str(),
            "version": parsed.formatversion,
            "length": len(raw),
        }
