"""Compressed records of any samples, as a digitiser makes them."""

import numpy as np
import pymseed

from busserver.miniseed.records import read_record


def waves(samples, start, name="GE.WLF..HHZ", rate=100):
    """Their messages. `start` is a time as text."""
    network, station, location, channel = name.split(".")
    header = pymseed.MS3Record(reclen=512, encoding=pymseed.DataEncoding.STEIM2)
    header.sourceid = f"FDSN:{network}_{station}_{location}_{'_'.join(channel)}"
    header.formatversion, header.samprate = 2, rate
    header.set_starttime_str(start)
    return [read_record(raw).fields() for raw in header.generate(np.asarray(samples, dtype=np.int32), "i")]


def noise(count, seed=0):
    return np.random.default_rng(seed).integers(-500, 500, count)


def damaged(message, how="bit"):
    raw = message["data"]
    forms = {
        "bit": raw[:83] + bytes([raw[83] ^ 1]) + raw[84:],
        "cut": raw[:256],
        "two": raw * 2,
        "junk": b"junk",
        "text": "text",
    }
    return message | {"data": forms[how]}
