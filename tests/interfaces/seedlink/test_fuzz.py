"""Whatever a client sends, the parsers give a step or a refusal, however the bytes are cut."""

import re
from itertools import pairwise

from hypothesis import given, settings
from hypothesis import strategies as st

from busserver.core.errors import Invalid
from busserver.interfaces.seedlink.frames import next_frame
from busserver.interfaces.seedlink.handshake import Handshake, next_line
from busserver.interfaces.seedlink.streams import Selection, Stream
from busserver.interfaces.seedlink.transfer import Transfer
from tests.rig.seedlink import frame

COMMANDS = "HELLO CAT BATCH CAPABILITIES STATION SELECT DATA FETCH TIME END ENDFETCH INFO AUTH SLPROTO USERAGENT"
ARGUMENTS = "GE_WLF WLF GE * ? ! BHZ --BH?.D !00* *_B_H_Z.2:3 0x1F -1 ALL 4.0 EXTREPLY USERPASS 99999999999999999999"
TIMES = "2026,1,1,0,0,0 9999,12,31,23,59,60 0000,0,0,0,0,0 2026-01-01T00:00:00Z 0001-01-01T00:00:00Z 9999-12-31"
words = st.sampled_from(f"{ARGUMENTS} {TIMES}".split()) | st.text(max_size=8)
lines = st.builds(
    lambda *parts: " ".join([parts[0], *parts[1]]), st.sampled_from(COMMANDS.split()), st.lists(words, max_size=3)
)


@settings(max_examples=500)
@given(st.booleans(), st.lists(lines, max_size=8), st.text(max_size=12))
def test_each_command_gets_at_most_one_line_of_ascii_and_what_is_accepted_can_be_used(is_4, commands, topic):
    handshake = Handshake(lambda: None)
    for command in ["SLPROTO 4.0", "STATION *"] * is_4 + commands:
        step = handshake.take(command)
        if isinstance(step, bytes) and step:
            assert step.isascii() and step.index(b"\r\n") == len(step) - 2
            assert step.startswith(b"ERROR" if handshake.refusal else b"OK")
    transfer = Transfer(handshake.version, list(handshake.requests.values()), lambda queue: True, None)
    for request in handshake.requests.values():
        assert transfer._options_for("WAVE_" + re.sub("[*?]", "A", request.stations)).wait
        assert Selection(handshake.version, tuple(request.selectors)).format_for(Stream.of(topic), 2) in (None, 2, 3)


def parsed(take, pieces):
    """What is found as the pieces arrive, and then the refusal if there is one."""
    found, input, at = [], b"", 0
    try:
        for piece in pieces:
            input += piece
            while (result := take(input, at)) and result[0] is not None:
                found.append(result[0])
                at = result[1]
    except Invalid as error:
        found.append(str(error))
    return found


def cut(data, places):
    places = sorted({0, len(data), *(place % (len(data) + 1) for place in places)})
    return [data[start:end] for start, end in pairwise(places)]


@given(st.lists(st.binary(max_size=300) | st.sampled_from([b"\r", b"\n", b"\r\n"])), st.lists(st.integers(0, 999)))
def test_lines_do_not_depend_on_the_cuts(parts, places):
    data = b"".join(parts)
    assert parsed(next_line, cut(data, places)) == parsed(next_line, [data])


writes = st.binary(max_size=40).map(lambda data: frame(f"WRITE id 0 0 A {len(data)}", data))
headers = st.lists(st.sampled_from(["WRITE", "AUTH", "INFO", "MATCH", "3", "-1", "²", "9" * 20, "N"]), max_size=7)


@settings(max_examples=300)
@given(st.lists(writes | headers.map(" ".join).map(frame) | st.binary(max_size=5)), st.lists(st.integers(0, 999)))
def test_nor_do_frames(parts, places):
    data = b"".join(parts)
    assert parsed(next_frame, cut(data, places)) == parsed(next_frame, [data])
