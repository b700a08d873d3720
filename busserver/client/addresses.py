"""A bus's URL, and the proxy and the certificate authorities that the environment names for it.

httpx reads these variables too, but fails on entries that have nothing to do with our one URL, such as an
IPv6 network in NO_PROXY. So it is told to leave the environment alone. No error here quotes a URL, which
may hold a password.
"""

import os
import re
import ssl
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from ipaddress import ip_address, ip_network
from urllib.request import getproxies

import httpx

from busserver.core.errors import how_to_install

from .protocol import BusError

_DEFAULT_PORTS = {"http": 80, "https": 443}
# In me:12/ab@host, the / of a password ends the host's part early, and the user's name would be taken for the host.
# No user is named like an address.
_MAY_BE_A_PASSWORD = re.compile(r"(?!(?:localhost|[0-9.]+|\[.*\]):[0-9]+/)[^/?#:]*:[^/?#]*[/?#].*@")
_HOST_AND_PORT = re.compile(r"(?:(?P<scheme>\w+)://)?(?P<host>\[.*\]|[^:]*)(?::(?P<port>[0-9]+))?/?")


def _parsed(url: str, what: str) -> httpx.URL:
    url = url.strip() if "://" in url else f"http://{url.strip()}"
    if _MAY_BE_A_PASSWORD.match(url.partition("://")[2]):
        raise BusError(f"{what} has an @ after its host; write / ? # @ within a part as %2F %3F %23 %40")
    try:
        parsed = httpx.URL(url)
        parsed.host.encode("idna")  # as the socket will
    except (httpx.InvalidURL, UnicodeError):
        return httpx.URL()
    if parsed.port is not None and not 0 < parsed.port < 2**16:
        raise BusError(f"{what} has a port outside 1 to 65535")
    return parsed


def bus_url(url: str, needs_bus: bool = True) -> httpx.URL:
    parsed = _parsed(url, "the URL")
    if (
        parsed.scheme not in _DEFAULT_PORTS
        or not parsed.host
        or (needs_bus and not parsed.path.strip("/"))
        or parsed.query
    ):
        raise BusError("the URL must name a server and a bus, like http://localhost:8000/demo")
    return parsed.copy_with(fragment=None)


def login_for(url: str, password_for: Callable[[str], str]) -> tuple[str, str] | None:
    """For a URL with a user and no password."""
    parsed = bus_url(url, needs_bus=False)
    return (parsed.username, password_for(parsed.username)) if parsed.username and b":" not in parsed.userinfo else None


def proxy_for(url: httpx.URL) -> httpx.URL | None:
    variables = getproxies()
    kind = url.scheme if variables.get(url.scheme) else "all"
    if not variables.get(kind) or any(_covers(entry.strip(), url) for entry in variables.get("no", "").split(",")):
        return None
    name = f"{kind.upper()}_PROXY"
    proxy = _parsed(variables[kind], name)
    if proxy.scheme not in ("http", "https", "socks5", "socks5h") or not proxy.host:
        raise BusError(f"{name} must be like http://HOST:PORT or socks5://HOST:PORT; or list {url.host} in NO_PROXY")
    if proxy.scheme.startswith("socks") and not find_spec("socksio"):
        raise BusError(f"{name} is a SOCKS proxy: {how_to_install('socksio')}, or list {url.host} in NO_PROXY")
    return proxy


def _covers(entry: str, url: httpx.URL) -> bool:
    """An entry of NO_PROXY is *, an address or a network, or a domain, perhaps with a scheme and a port."""
    with suppress(ValueError):
        return ip_address(url.host) in ip_network(entry, strict=False)
    parts = _HOST_AND_PORT.fullmatch(entry.lower())
    if not entry or not parts or parts["scheme"] not in (None, "all", url.scheme):
        return False
    if parts["port"] and int(parts["port"]) != (url.port or _DEFAULT_PORTS[url.scheme]):
        return False
    domain = parts["host"].strip("[]").lstrip("*")
    return domain in ("", url.host) or url.host.endswith("." + domain.lstrip("."))


def authorities(url: httpx.URL, verify: bool | ssl.SSLContext) -> bool | ssl.SSLContext:
    """What httpx is to verify with."""
    if verify is not True:
        return verify
    file, folder = os.environ.get("SSL_CERT_FILE"), os.environ.get("SSL_CERT_DIR")
    if url.scheme == "http" or not (file or folder):
        return _usual_authorities()
    try:
        return ssl.create_default_context(cafile=file or None, capath=None if file else folder)
    except OSError as error:
        reason = "it holds no certificate in PEM" if isinstance(error, ssl.SSLError) else error.strerror
        raise BusError(f"SSL_CERT_FILE: cannot load {file}: {reason}") from None


@cache
def _usual_authorities() -> ssl.SSLContext:
    """Those that httpx comes with. Loading them holds the event loop, and a server may have many relays."""
    return httpx.create_ssl_context(trust_env=False)
