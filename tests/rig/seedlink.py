"""SeedLink and DataLink, spoken plainly, and real records for them."""

import json
import re
import socket
import struct
from typing import NamedTuple
from xml.etree import ElementTree

import pymseed

from . import PATIENCE, free_port
from .hmb import at, message

RATE, SAMPLES = 10, 100  # so a record of 512 bytes lasts ten seconds


def record(index=0, name="GE.WLF..BHZ", version=2, length=512, samples=SAMPLES, days_ago=0):
    """It begins at `at(10 * index)`, and its samples count on from `100 * index`."""
    network, station, location, channel = name.split(".")
    header = pymseed.MS3Record(reclen=length, encoding=pymseed.DataEncoding.INT32)
    header.sourceid = f"FDSN:{network}_{station}_{location}_{'_'.join(channel)}"
    header.formatversion, header.samprate = version, RATE
    header.set_starttime_str(at(10 * index - 86400 * days_ago))
    (raw,) = header.generate(list(range(SAMPLES * index, SAMPLES * index + samples)), "i")
    return raw


def wave(index=0, name="GE.WLF..BHZ", seq=None, **options):
    """As wavefeed sends it."""
    network, station, location, channel = name.split(".")
    start = 10 * index - 86400 * options.get("days_ago", 0)
    times = {"starttime": at(start), "endtime": at(start + options.get("samples", SAMPLES) / RATE)}
    queue, topic = f"WAVE_{network}_{station}", f"{location}_{channel}_D"
    return message(record(index, name, **options), queue, type="MSEED", topic=topic, seq=seq, **times)


def resuming(packet, version, with_time=True):
    """The command with which libslink goes on after a packet."""
    if version == 4:
        return f"DATA {packet.seq + 1}"
    time = pymseed.MS3Record.parse(packet.raw).starttime_str()[:19]
    return f"FETCH {(packet.seq + 1) % 2**24:06X}" + f" {re.sub('[-T:]', ',', time)}" * with_time


def samples_in(*records):
    parsed = pymseed.MS3Record.from_buffer(b"".join(records), unpack_data=True)
    return [sample for each in parsed for sample in each.datasamples.tolist()]


class Network:
    """A server with both ports, and its bus."""

    def __init__(self, start, *flags, **options):
        self.seedlink_port, self.datalink_port = free_port(), free_port()
        ports = ["--seedlink-port", self.seedlink_port, "--datalink-port", self.datalink_port]
        self.daemon = start("--seedlink", "wave", *ports, *flags, **options)
        self.bus = self.daemon.bus("wave")
        self.url = f"seedlink://127.0.0.1:{self.seedlink_port}"

    def send(self, *messages):
        self.bus.send(*messages, form="bson")

    def link(self, *commands, version=3, **options):
        """After commands that are each answered with OK."""
        link = SeedLink(self.seedlink_port, version, **options)
        for command in ["SLPROTO 4.0"] * (version == 4) + list(commands):
            assert link.ask(command) == "OK", command
        return link

    def fetch(self, *commands, version=3):
        """All the packets up to END."""
        link = self.link(*commands, version=version)
        link.say("END" if version == 3 else "ENDFETCH")
        return link.until_end()

    def feeder(self, **options):
        return DataLink(self.datalink_port, **options)


class Packet(NamedTuple):
    seq: int
    raw: bytes
    station: str = ""
    codes: str = ""


class Peer:
    def __init__(self, port, source="127.0.0.1", receive_buffer=None, trust=None):
        self.socket = socket.socket()
        if receive_buffer:
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, receive_buffer)
        self.socket.settimeout(PATIENCE)
        self.socket.bind((source, 0))
        if trust:
            self.socket = trust.wrap_socket(self.socket, server_hostname="127.0.0.1")
        self.file = self.socket.makefile("rb")
        self.socket.connect(("127.0.0.1", port))

    def close(self):
        self.file.close()
        self.socket.close()

    __del__ = close

    def rest(self):
        """Up to the server's closing."""
        try:
            return self.file.read()
        except ConnectionResetError:
            return b""


class SeedLink(Peer):
    def __init__(self, port, version, **options):
        super().__init__(port, **options)
        self.version = version

    def say(self, *commands):
        self.socket.sendall("".join(f"{each}\r\n" for each in commands).encode())
        return self

    def line(self):
        line = self.file.readline().decode("ascii")
        assert line.endswith("\r\n"), line
        return line[:-2]

    def ask(self, command):
        return self.say(command).line()

    def packet(self):
        """None for END."""
        start = self.file.read(3)
        if start == b"END":
            return None
        if self.version == 3:
            head = start + self.file.read(5)
            assert head.startswith(b"SL"), head
            is_info = head.startswith(b"SLINFO")
            return Packet(-1 if is_info else int(head[2:], 16), self.file.read(512), codes=head[2:].decode() * is_info)
        signature, codes, length, seq, id_length = struct.unpack("<2s2sIQB", start + self.file.read(14))
        assert signature == b"SE"
        station = self.file.read(id_length).decode()
        return Packet(seq, self.file.read(length), station, codes.decode())

    def take(self, count):
        return [self.packet() for _ in range(count)]

    def until_end(self):
        return list(iter(self.packet, None))

    def info(self, item):
        self.say(f"INFO {item}")
        if self.version == 4:
            packet = self.packet()
            document = json.loads(packet.raw)
            assert packet.codes == ("JE" if "error" in document else "JI")
            return document
        packets = [self.packet()]
        while packets[-1].codes == "INFO *":
            packets.append(self.packet())
        assert packets[-1].codes == "INFO  "
        return ElementTree.fromstring(bytes(samples_in(*(each.raw for each in packets))))


def frame(header, data=b""):
    return b"DL%c%b%b" % (len(header), header.encode(), data)


def write(raw, flags="A"):
    return frame(f"WRITE FDSN:XX_ANY__B_H_Z/MSEED 0 0 {flags} {len(raw)}", raw)


class DataLinkPacket(NamedTuple):
    stream: str
    id: int
    arrival: int
    start: int
    end: int
    raw: bytes


class DataLink(Peer):
    def say(self, *frames):
        self.socket.sendall(b"".join(frames))
        return self

    def answer(self):
        """The number after OK, the text of an ERROR, a PACKET, the XML of an INFO, or another header."""
        start = self.file.read(3)
        assert start[:2] == b"DL", start
        header = self.file.read(start[2]).decode()
        match header.split():
            case ["OK", value, _]:
                return int(value)
            case ["ERROR", _, size]:
                return self.file.read(int(size)).decode()
            case ["PACKET", stream, *numbers, size]:
                return DataLinkPacket(stream, *map(int, numbers), self.file.read(int(size)))
            case ["INFO", _, size]:
                return ElementTree.fromstring(self.file.read(int(size)))
        return header

    def ask(self, header, pattern=None):
        return self.say(frame(header) if pattern is None else frame(f"{header} {len(pattern)}", pattern)).answer()

    def write(self, raw):
        return self.say(write(raw)).answer()
