"""Writing a record again, in another version or length, with the same samples."""

from typing import Any

from .library import pymseed, refusing
from .records import CODES, codes_of, parse, version_of

USUAL_LENGTH = 4096
# Room enough for one of version 2 to become one of version 3. libmseed takes time for all the room that it is given.
_GROWTH_IN_3 = 16


def as_version(raw: bytes, version: int, length: int | None = None) -> list[bytes]:
    """A record of that version, and of that length if one is given, stays as it is. Raises `Invalid`.

    A record of version 3 is as short as its samples allow, so for it `length` is the most.
    """
    with refusing(f"it cannot be written as miniSEED {version}"):
        fits = length is None or len(raw) == length or (version == 3 and len(raw) < length)
        if version_of(raw) == version and fits:
            return [raw]
        record = parse(raw, with_samples=True)
        network, station, location, channel = codes_of(record, raw)
        record.formatversion, record.reclen = (
            version,
            length or (USUAL_LENGTH if version == 2 else min(_GROWTH_IN_3 * len(raw), 2**23)),
        )
        if record.numsamples:
            record.encoding = _writable_encoding(record)
        if version == 3:
            if version_of(raw) == 2:
                record.sourceid = f"FDSN:{network}_{station}_{location}_{channel[:1]}_{channel[1:2]}_{channel[2:]}"
            return list(record.generate())
        # libmseed writes no blank channel, and cuts a code at a byte that is not ASCII. So the codes are put in here.
        codes = f"{station:5}{location:2}{channel:3}{network:2}".encode("ascii")
        if len(codes) != CODES.stop - CODES.start:
            raise ValueError("its codes are too long for that version")
        record.sourceid = "FDSN:XX_X__X_X_X"
        return [each[: CODES.start] + codes + each[CODES.stop :] for each in record.generate()]


def _writable_encoding(record: Any) -> int:
    """libmseed reads the encodings of old networks, such as SRO's, and does not write them."""
    known = pymseed().DataEncoding
    plain = {"i": known.INT32, "f": known.FLOAT32, "d": known.FLOAT64, "t": known.TEXT}
    return int(
        record.encoding if record.encoding in (known.STEIM1, known.STEIM2, known.INT16) else plain[record.sampletype]
    )
