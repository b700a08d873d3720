"""A TCP link that a test can cut, or make mute."""

import socket
import threading
from contextlib import suppress


class Link:
    """In front of a port on loopback. `edit` may change what passes."""

    def __init__(self, port, edit=lambda data: data):
        self._listening = socket.create_server(("127.0.0.1", 0))
        self.port, self.connections = self._listening.getsockname()[1], 0
        self._target, self._edit = port, edit
        self._open, self._mute, self._takes_new = set(), set(), True
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self):
        with suppress(OSError):
            while client := self._listening.accept()[0]:
                self.connections += 1
                try:
                    if not self._takes_new:
                        raise ConnectionRefusedError
                    server = socket.create_connection(("127.0.0.1", self._target))
                except OSError:
                    client.close()
                    continue
                self._open |= {client, server}
                for ends in ((client, server), (server, client)):
                    threading.Thread(target=self._copy, args=ends, daemon=True).start()

    def _copy(self, source, target):
        with suppress(OSError):
            source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(65536):
                if source not in self._mute:
                    target.sendall(self._edit(data))
        if source not in self._mute:
            with suppress(OSError):
                target.shutdown(socket.SHUT_RDWR)
        self._open.discard(source)
        source.close()

    def mute(self):
        """Its open connections pass nothing more, not even their end. New ones work."""
        self._mute |= self._open

    def cut(self, for_good=False):
        self._takes_new = not for_good
        for each in list(self._open):
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)

    def mend(self):
        self._takes_new = True

    def close(self):
        self.cut(for_good=True)
        with suppress(OSError):
            self._listening.shutdown(socket.SHUT_RDWR)
        self._listening.close()


def version_3(port):
    """It hides a SeedLink server's offer of version 4."""
    return Link(port, lambda data: data.replace(b"SLPROTO:4.0", b"SLPROTO:3.1"))
