"""A file of waveform records."""

from collections.abc import Iterator

from busserver.miniseed.files import RecordFile
from busserver.miniseed.library import pymseed
from busserver.miniseed.records import Record

from .sources import Read, Warn


class Records:
    """A `Source` of miniSEED 2 or 3."""

    def __init__(self, read: Read, warn: Warn) -> None:
        pymseed()  # so that its absence is not told as the fault of a record
        self._file = RecordFile(read)
        self._warn = warn

    @property
    def place(self) -> str:
        return f"record {self._file.count + 1}"

    def __iter__(self) -> Iterator[Record]:
        for record in self._file:
            yield record._replace(kind="D")  # as wavefeed has it
        if self._file.skipped:
            self._warn(f"skipped {self._file.skipped} bytes of SEED headers and blank records, which hold no data")
