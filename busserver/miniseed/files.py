"""Finding the data records in a file, which may also hold the headers of full SEED, and blank records."""

import re
from collections.abc import Callable, Iterator

from busserver.core.errors import Invalid

from .library import faults, first_line, pymseed
from .records import SHORTEST_RECORD, Record, read_record, version_of, with_sound_time

_LONGEST_RECORD = 2**24
# A volume, abbreviation, station or time span header of full SEED; or a blank ("noise") record.
_without_data = re.compile(rb"[0-9]{6}[VAST][ *]|[0-9 \0]{6}[ \0]{42}").match


class RecordFile:
    """The records of one file or pipe, each as soon as it is whole. `read` gives some bytes, and none at the end."""

    def __init__(self, read: Callable[[], bytes]) -> None:
        self.count = 0
        self.skipped = 0  # bytes
        self._read = read
        self._bytes = b""
        self._at = 0

    def __iter__(self) -> Iterator[Record]:
        while self._peek(1):
            if _without_data(self._peek(48)) and self._peek(SHORTEST_RECORD)[SHORTEST_RECORD - 1 :]:
                self._skip_to_a_record()
                continue
            length = self._record_length()
            yield read_record(self._peek(length))
            self._at += length
            self.count += 1
        if self.skipped and not self.count:
            raise Invalid("it holds no data records; is it dataless SEED?")

    def _peek(self, length: int) -> bytes:
        """Shorter only at the end."""
        if len(self._bytes) - self._at < length:
            parts, have = [self._bytes[self._at :]], len(self._bytes) - self._at
            while have < length and (more := self._read()):
                parts.append(more)
                have += len(more)
            self._bytes, self._at = b"".join(parts), 0
        return self._bytes[self._at : self._at + length]

    def _skip_to_a_record(self) -> None:
        """What has no data is text or zeros, so anything else is left to be refused."""
        while (block := self._peek(SHORTEST_RECORD)) and not version_of(block) and (block.isascii() or _is_text(block)):
            self._at += len(block)
            self.skipped += len(block)

    def _record_length(self) -> int:
        """It asks for no more than it must, so that a record from a pipe does not wait for the next one."""
        library, wanted = pymseed(), pymseed().clib.clibmseed.MINRECLEN
        while wanted <= _LONGEST_RECORD:
            have = self._peek(wanted)
            if not version_of(have) and (len(have) == wanted or not self.count):
                raise Invalid("not valid miniSEED: no record begins here")
            try:
                if len(have) < wanted:  # the end of the file tells the length of a record that does not state it
                    return int(next(library.MS3Record.from_buffer(with_sound_time(have))).reclen)
                return int(library.MS3Record.parse(with_sound_time(have)).reclen)
            except faults() as error:
                missing = getattr(error, "status_code", 0)
                if len(have) < wanted:
                    raise Invalid(f"not valid miniSEED: the last {len(have)} bytes are not a whole record") from None
                if missing <= 0:
                    raise Invalid(f"not valid miniSEED: {first_line(error)}") from None
                wanted += missing
        raise Invalid("not valid miniSEED: the record has no end")


def _is_text(block: bytes) -> bool:
    """A station's description may have accents, in any encoding."""
    return not re.search(rb"[\x01-\x08\x0e-\x1f]", block)
