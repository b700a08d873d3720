"""The process around the server: its event loop, signals, log, memory and descriptors, and telling systemd."""

import asyncio
import ctypes
import logging
import os
import platform
import resource
import signal
import socket
import sys
import syslog
from collections.abc import Callable
from contextlib import suppress
from ipaddress import ip_address

from busserver._version import __version__
from busserver.core.clock import Clock
from busserver.core.errors import CannotStart
from busserver.core.limits import MB
from busserver.site.settings import Settings
from busserver.stores import make_store

from .collector import Collector
from .ports import address_of
from .server import Server

log = logging.getLogger("busserver")

_PROGRESS_PATIENCE = 600  # seconds
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def run(settings: Settings, load: Callable[[], Settings], warnings: list[str]) -> None:
    """Serve until SIGTERM or SIGINT, or raise `CannotStart`. On SIGHUP, `load` reads the settings again."""
    _set_up_logging(settings.syslog)
    with asyncio.Runner(loop_factory=_event_loop) as runner:
        runner.run(_serve(settings, load, warnings))


def _event_loop() -> asyncio.AbstractEventLoop:
    try:
        import uvloop
    except ImportError:
        return asyncio.new_event_loop()
    return uvloop.new_event_loop()


async def _serve(settings: Settings, load: Callable[[], Settings], warnings: list[str]) -> None:
    store = make_store(settings.database, not settings.no_fsync, _show_progress)
    server = Server(settings, store, Clock(), _raise_descriptor_limit())
    await server.start()
    stop, loop = asyncio.Event(), asyncio.get_running_loop()
    loop.add_signal_handler(signal.SIGTERM, stop.set)
    loop.add_signal_handler(signal.SIGINT, stop.set)
    loop.add_signal_handler(signal.SIGHUP, _reload, server, load)
    _tune_interpreter()
    Collector().start()
    _greet(server, warnings)
    _notify("READY=1")
    await stop.wait()
    _notify("STOPPING=1")
    await server.stop()
    log.info("stopped")


def _greet(server: Server, warnings: list[str]) -> None:
    site = server.site
    for line in warnings:
        log.warning("%s", line)
    if site.access.is_open and not all(ip_address(each.getsockname()[0]).is_loopback for each in server.sockets):
        log.warning("there are no users in the settings, so anyone who can reach %s may do anything", site.url)
    log.info("started, with room for %d connections", server.listener.limit)
    url = site.settings.public_url or site.url
    user = "" if site.access.is_open else " -u USER"
    others = "".join(f"\n{port.protocol}: {address_of(sockets[0])}" for port, sockets in server.other_ports.items())
    print(
        f"busserver {__version__} is listening on {site.url}\n"
        f"Store: {server.hub.store.name}\n"
        f"""Try:   curl{user} -d '{{"mag": 5.1}}' {url}/demo/pub/quakes{others}\n""",
        end="",  # in one write, since whoever reads it may then close the pipe
        flush=True,
    )


def _reload(server: Server, load: Callable[[], Settings]) -> None:
    try:
        server.reload(load())
    except CannotStart as error:
        log.error("not reloaded: %s", error)
    else:
        log.info("reloaded the users, the relays and the certificate")


def _tune_interpreter() -> None:
    # SQLite's threads need the interpreter only for moments. By default they would wait for up to 5 ms each time,
    # and be woken in vain after every callback of the event loop.
    sys.setswitchinterval(0.00001)
    # By default glibc gives each run's buffer back to the system, and faults it in again for the next.
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 2 * MB)
        mallopt(_M_TRIM_THRESHOLD, 8 * MB)


def _raise_descriptor_limit() -> int:
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    for wanted in (hard, 10240):  # macOS reports no hard limit, and refuses to go that far
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
            break
    soft = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return sys.maxsize if soft == resource.RLIM_INFINITY else soft


def _show_progress(line: str) -> None:
    """A long conversion says this every few seconds, so that systemd does not give up on the start."""
    log.info("%s", line)
    _notify(f"STATUS={line}\nEXTEND_TIMEOUT_USEC={_PROGRESS_PATIENCE * 1_000_000}")


def _notify(state: str) -> None:
    """Tell systemd, if it is listening."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel, suppress(OSError):
            channel.sendto(state.encode(), "\0" + address[1:] if address.startswith("@") else address)


class _Syslog(logging.Handler):
    """Logs through the C library, which finds the system's syslog wherever that listens."""

    def emit(self, record: logging.LogRecord) -> None:
        priorities = {logging.INFO: syslog.LOG_INFO, logging.WARNING: syslog.LOG_WARNING}
        syslog.syslog(priorities.get(record.levelno, syslog.LOG_ERR), self.format(record))


def _set_up_logging(to_syslog: bool) -> None:
    if to_syslog:
        syslog.openlog("busserver", syslog.LOG_PID, syslog.LOG_LOCAL0)
        logging.basicConfig(format="%(message)s", handlers=[_Syslog()])
    else:
        logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    log.setLevel(logging.INFO)
    # Below this level, these report clients' mistakes, and quote their headers and URLs.
    for name in ("tornado", "websockets", "asyncio"):
        logging.getLogger(name).setLevel(logging.ERROR)
    # pymongo would add a traceback to each outage, which the store reports in one line.
    logging.getLogger("pymongo").setLevel(logging.CRITICAL)
