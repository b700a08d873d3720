"""From a URL, as a user has written it, to the source. No error here quotes it, since it may hold a password."""

from collections.abc import Callable
from urllib.parse import unquote, urlsplit

from busserver.client.addresses import login_for
from busserver.client.protocol import BusError
from busserver.client.transport import Transport
from busserver.core.clock import Clock
from busserver.core.errors import Invalid, quoted
from busserver.miniseed.library import HOW_TO_INSTALL, pymseed

from .engine import Source
from .hmb.source import HmbSource
from .seedlink.selection import Selection

_PORTS = {"seedlink": 18000, "seedlinks": 18500}
_UNUSED_TIMEOUT = 60  # a relay waits for as long as the link is not silent


def is_seedlink(url: str) -> bool:
    return url.strip().lower().partition(":")[0] in _PORTS


def make_source(
    url: str, select: tuple[str, ...], token: str | None, password_for: Callable[[str], str], clock: Clock
) -> Source:
    """`password_for` is asked if the URL has a user and no password. Raises `Invalid`."""
    if is_seedlink(url):
        if token:
            raise Invalid("SeedLink has no tokens; write seedlink://USER@HOST, and give a password")
        return _seedlink_source(url.strip(), Selection(select), password_for, clock)
    patterns = tuple(filter(None, (each.strip() for each in ",".join(select).split(","))))
    if wrong := [each for each in patterns if "/" in each or not each.isprintable()]:
        raise Invalid(f"select: {quoted(wrong[0])} is not a pattern of queues, like 'WAVE_GE_*' or '!*_TEST'")
    return HmbSource(transport_to(url, token, password_for), patterns, clock)


def transport_to(url: str, token: str | None, password_for: Callable[[str], str]) -> Transport:
    try:
        return Transport(url, token, login_for(url, password_for), _UNUSED_TIMEOUT, True)
    except BusError as error:
        raise Invalid(str(error)) from None


def _seedlink_source(url: str, selection: Selection, password_for: Callable[[str], str], clock: Clock) -> Source:
    pymseed()
    try:
        from .seedlink.link import Address
        from .seedlink.source import SeedLinkSource
    except ImportError:
        raise Invalid(f"SeedLink needs the extra `mseed`: {HOW_TO_INSTALL}") from None
    try:
        parts = urlsplit(url)
        host, port = parts.hostname or "", parts.port or _PORTS[parts.scheme]
        if not host or parts.path.strip("/") or parts.query or parts.fragment or not host.isprintable():
            raise ValueError
    except ValueError:
        raise Invalid("write the source like seedlink://example.org:18000") from None
    login = None
    if user := unquote(parts.username or ""):
        login = (user, unquote(parts.password or "") or password_for(user))
        if not all(each.isascii() and each.isprintable() and " " not in each for each in login):
            raise Invalid("SeedLink takes only a user and a password of ASCII, without spaces")
    shown = f"{parts.scheme}://{f'[{host}]' if ':' in host else host}:{port}"
    return SeedLinkSource(Address(shown, host, port, parts.scheme == "seedlinks" or None, login), selection, clock)
