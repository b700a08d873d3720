"""The sockets that the server listens on, and its certificate."""

import socket
import ssl

from tornado.netutil import bind_sockets

from busserver.core.errors import CannotStart
from busserver.site.settings import Settings
from busserver.web.connections.listener import BACKLOG

# A stream without heartbeats would never learn that its client's machine is gone.
_KEEPALIVE = {"TCP_KEEPIDLE": 60, "TCP_KEEPINTVL": 15, "TCP_KEEPCNT": 4}


def tls_context(settings: Settings) -> ssl.SSLContext | None:
    if settings.tls_cert is None:
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.options |= ssl.OP_NO_RENEGOTIATION
    try:
        context.load_cert_chain(settings.tls_cert, settings.tls_key, password=lambda: b"")
    except OSError as error:
        reason = (
            "they are not a PEM certificate and its unencrypted key"
            if isinstance(error, ssl.SSLError)
            else error.strerror
        )
        raise CannotStart(f"cannot load {settings.tls_cert} and its key: {reason}") from None
    return context


def bind(settings: Settings, port: int) -> list[socket.socket]:
    try:
        sockets = bind_sockets(port, settings.bind, backlog=BACKLOG)
    except OSError as error:
        raise CannotStart(f"cannot listen on {settings.bind}, port {port}: {error.strerror}") from None
    for listening in sockets:  # connections inherit these
        listening.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        listening.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for name, value in _KEEPALIVE.items():
            if hasattr(socket, name):
                listening.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
    return sockets


def address_of(listening: socket.socket) -> str:
    host, port = listening.getsockname()[:2]
    host = socket.gethostname() if host in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
    return f"{host}:{port}"


def url_of(listening: socket.socket, settings: Settings) -> str:
    return f"{'https' if settings.tls_cert else 'http'}://{address_of(listening)}{settings.prefix}"
