"""miniSEED records as messages, in the form that httpmsgbus's wavefeed gives them."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from types import ModuleType, SimpleNamespace
from typing import Any

from busserver.client.messages import Message
from busserver.core.errors import Invalid

from .sources import Read

_EPOCH = datetime(1970, 1, 1)
_LARGEST_V2_RECORD = 4096


def _pymseed() -> ModuleType:
    try:
        import pymseed
    except ImportError:
        raise Invalid("miniSEED needs pymseed: pip install pymseed") from None
    return pymseed


class Records:
    """A `Source` of miniSEED 2 or 3."""

    def __init__(self, read: Read) -> None:
        self._library = _pymseed()
        self._read = read
        self._number = 1
        self._unparsed = 0

    @property
    def place(self) -> str:
        return f"record {self._number}"

    def _counted(self, size: int) -> bytes:
        chunk = self._read()
        self._unparsed += len(chunk)
        return chunk

    def __iter__(self) -> Iterator[Message]:
        try:
            for record in self._library.MS3Record.from_filelike(SimpleNamespace(read=self._counted)):
                yield self._message(record)
                self._number += 1
                self._unparsed -= record.reclen
        except (self._library.PymseedError, ValueError, OverflowError) as error:
            raise Invalid(f"not valid miniSEED: {str(error).splitlines()[0]}") from None
        if self._unparsed:
            raise Invalid(f"not valid miniSEED: the last {self._unparsed} bytes are not a whole record")

    def _message(self, record: Any) -> Message:
        network, station, location, channel = self._library.sourceid2nslc(record.sourceid)
        start_time = _EPOCH + timedelta(microseconds=record.starttime // 1000)
        # A record lasts until the sample after its last, so that consecutive records touch.
        end_time = start_time + timedelta(seconds=record.samplecnt / record.samprate if record.samprate > 0 else 0)
        return Message(
            record.record, f"{location}_{channel}_D", "MSEED", start_time, end_time, f"WAVE_{network}_{station}"
        )


def as_version(raw: bytes, version: int) -> bytes:
    """A record of that version stays as it is. The other is packed again, with the same samples."""
    library = _pymseed()
    try:
        record = library.MS3Record.parse(raw)
        if record.formatversion == version:
            return raw
        record = library.MS3Record.parse(raw, unpack_data=True)
        record.formatversion, record.reclen = version, _LARGEST_V2_RECORD
        return b"".join(record.generate())
    except (library.PymseedError, ValueError) as error:
        raise Invalid(f"it cannot be written as miniSEED {version}: {str(error).splitlines()[0]}") from None
