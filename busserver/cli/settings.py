"""Reading the settings: a flag beats a variable, which beats the file."""

import difflib
import re
import tomllib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import Field, fields, is_dataclass, replace
from ipaddress import ip_network
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, TypeVar, Union, get_args, get_origin

import click

from busserver.core.errors import CannotStart, Invalid, quoted
from busserver.core.limits import Duration, Limits
from busserver.core.messages.jsonio import whole_number
from busserver.core.messages.lines import UNDECODABLE, Decoder
from busserver.core.names import check_bus, check_queue
from busserver.core.times import parse_duration
from busserver.site.credentials import DIGEST_HASH, PASSWORD_HASH, TOKEN_HASH
from busserver.site.options import parse_boolean
from busserver.site.settings import Anonymous, RelaySettings, Settings, User

F = TypeVar("F", bound=Callable[..., Any])

SIMPLE = sorted((field for field in fields(Settings) if field.metadata), key=lambda field: hasattr(Limits, field.name))
_URL = re.compile(r"https?://[A-Za-z0-9.:\[\]_-]+")
_PATH = re.compile(r"(/[A-Za-z0-9._~-]+)*")


def variable(name: str) -> str:
    return f"BUSSERVER_{name.upper()}"


def flags(command: F) -> F:
    """Give a click command a flag for each setting. One that is not given is None or empty."""
    for field in reversed(SIMPLE):
        names = filter(None, (field.metadata["short"], "--" + field.name.replace("_", "-")))
        kind, default = _plain(field.type), field.default
        many = get_origin(kind) is tuple
        shown = " ".join(default) if isinstance(default, tuple) else default
        help = field.metadata["help"] + (" Repeatable." if many else "") + (f"  [default: {shown}]" if shown else "")
        style: dict[str, Any] = (
            {"is_flag": True} if kind is bool else {"metavar": {int: "N", Duration: "TIME"}.get(kind, "TEXT")}
        )
        command = click.option(*names, field.name, default=None, multiple=many, help=help, **style)(command)
    return command


def load(config: str | None, given: Mapping[str, Any], environment: Mapping[str, str]) -> Settings:
    try:
        values = _from_file(Path(config)) if config else {}
        for field in SIMPLE:
            flag = given.get(field.name)
            if flag is not None and flag != ():
                values[field.name] = _convert("--" + field.name.replace("_", "-"), field.type, flag, field)
            elif text := environment.get(variable(field.name)):
                values[field.name] = _convert(variable(field.name), field.type, text, field)
        return _checked(Settings(**values))
    except Invalid as error:
        raise CannotStart(str(error)) from None


def unknown_variables(environment: Iterable[str]) -> list[str]:
    """A line for each variable that looks like a misspelt setting. Others may be the client's, or Kubernetes'."""
    known = [variable(field.name) for field in SIMPLE]
    near = ((name, difflib.get_close_matches(name, known, 1, 0.92)) for name in environment if name not in known)
    return [f"{name} is not a setting; did you mean {match[0]}?" for name, match in near if match]


def _from_file(path: Path) -> dict[str, Any]:
    try:
        return _table("", Settings, tomllib.loads(_text_of(path)))
    except OSError as error:
        raise Invalid(f"cannot read {path}: {error.strerror}") from None
    except (tomllib.TOMLDecodeError, Invalid, RecursionError) as error:
        raise Invalid(f"{path}: {error}") from None


def _text_of(path: Path) -> str:
    decoder, content = Decoder(None), path.read_bytes()
    before, bad, _ = (decoder.decode(content) + (decoder.decode(b"") if content else "")).partition(UNDECODABLE)
    if bad:
        line = before.count("\n") + 1
        raise Invalid(f"line {line} is not valid {decoder.name}; save the file as UTF-8")
    return before


def _table(where: str, kind: Any, table: object) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise Invalid(f"{where.rstrip('.')}: expected a table")
    known = {field.name.rstrip("_"): field for field in fields(kind)}  # `from` is a word of Python's
    values = {}
    for key, value in table.items():
        name = key.replace("-", "_")
        if name not in known:
            if kind is not Settings and name in {field.name for field in SIMPLE}:
                raise Invalid(f"unknown key {quoted(where + key)}; move it above the first [table]")
            nearest = difflib.get_close_matches(name.lower(), known, 1, 0)[0]
            raise Invalid(f"unknown key {quoted(where + key)}; did you mean {nearest!r}?")
        values[known[name].name] = _convert(where + name, known[name].type, value, known[name])
    return values


def _plain(kind: Any) -> Any:
    """`X` from `X | None`."""
    return (
        next(each for each in get_args(kind) if each is not NoneType)
        if get_origin(kind) in (Union, UnionType)
        else kind
    )


def _convert(name: str, kind: Any, value: Any, field: "Field[Any]") -> Any:
    kind = _plain(kind)
    if is_dataclass(kind) and isinstance(kind, type):
        return kind(**_table(name + ".", kind, value))
    if get_origin(kind) is dict:
        if not isinstance(value, dict):
            raise Invalid(f"{name}: expected a table")
        return {key: _convert(f"{name}.{key}", get_args(kind)[1], each, field) for key, each in value.items()}
    if get_origin(kind) is tuple:
        items = [each.strip() for each in value.split(",")] if isinstance(value, str) else value
        return tuple(
            _convert(name, get_args(kind)[0], each, field)
            for each in (items if isinstance(items, list | tuple) else [items])
        )
    if kind is bool:
        return value if isinstance(value, bool) else parse_boolean(name, str(value).strip() or "nothing")
    if kind is Duration:
        if (seconds := parse_duration(name, value)) <= 0:
            raise Invalid(f"{name}: must be more than zero")
        return seconds
    if kind is int:
        number = int(value) if isinstance(value, str) and re.fullmatch(r"\s*-?[0-9]{1,18}\s*", value) else value
        return whole_number(name, number, field.metadata.get("least", 1), field.metadata.get("most", 2**40))
    if not isinstance(value, str):
        raise Invalid(f"{name}: expected a string in quotes")
    return value


def _checked(settings: Settings) -> Settings:
    prefix = ("/" + settings.prefix.strip("/")).rstrip("/")
    if not _PATH.fullmatch(prefix):
        raise Invalid(f"prefix: {quoted(settings.prefix)} is not a plain path, like /bus")
    public_url = settings.public_url and settings.public_url.rstrip("/")
    if public_url and not re.fullmatch(_URL.pattern + _PATH.pattern, public_url):
        raise Invalid("public_url: write it like https://bus.example.org or https://example.org/bus")
    origins = tuple(origin.lower().rstrip("/") for origin in settings.cors_origin)
    for origin in origins:
        if origin not in ("*", "null") and not _URL.fullmatch(origin):
            raise Invalid(f"cors_origin: write {quoted(origin)} like https://example.org, without a path")
    for network in settings.trusted_proxy:
        _network("trusted_proxy", network)
    if settings.tls_key and not settings.tls_cert:
        raise Invalid("tls_key needs tls_cert")
    for bus in (settings.nmos, settings.seedlink):
        if bus is not None:
            check_bus(bus)
    if settings.nmos_advertise and (settings.nmos is None or prefix):
        raise Invalid("nmos_advertise needs nmos, which names the bus, and no prefix, which DNS-SD cannot announce")
    _check_seedlink(settings)
    _check_alerts(settings.alerts)
    _check_users(settings)
    for rule in settings.retention:
        _check_pattern("retention.queues", rule.queues)
    relays = tuple(_checked_relay(f"relay {number}", each) for number, each in enumerate(settings.relay, 1))
    return replace(settings, prefix=prefix, public_url=public_url, cors_origin=origins, relay=relays)


def _checked_relay(where: str, relay: RelaySettings) -> RelaySettings:
    """The relay itself checks its source. No error quotes that, since it may hold a password."""
    try:
        if not relay.from_ or not relay.to:
            raise Invalid("it needs `from`, which is a URL, and `to`, which is a bus of this server")
        if "/" in relay.to:
            raise Invalid("to: write only the name of a bus of this server, like wave")
        check_bus(relay.to)
        token = _secret("token", relay.token, relay.token_file)
        password = _secret("password", relay.password, relay.password_file)
        if password is not None and "@" not in relay.from_:
            raise Invalid("a password needs its user in `from`, as in seedlink://USER@HOST")
    except Invalid as error:
        raise Invalid(f"{where}: {error}") from None
    return replace(relay, token=token, password=password)


def _secret(name: str, given: str | None, file: str | None) -> str | None:
    if file is None:
        return given
    if given is not None:
        raise Invalid(f"give either {name} or {name}_file")
    try:
        lines = list(filter(None, map(str.strip, _text_of(Path(file)).splitlines())))
    except (OSError, ValueError, Invalid) as error:
        raise Invalid(f"{name}_file: cannot read {quoted(file, 200)}: {getattr(error, 'strerror', error)}") from None
    if len(lines) != 1:
        raise Invalid(f"{name}_file: {quoted(file, 200)} must have one line, and has {len(lines)}")
    return lines[0]


def _network(name: str, text: str) -> str:
    try:
        return str(ip_network(text.strip(), strict=False))
    except ValueError:
        raise Invalid(f"{name}: {quoted(text)} is not an address or a network") from None


def _check_seedlink(settings: Settings) -> None:
    for name in ("datalink_port", "seedlink_tls_port", "datalink_tls_port", "usage_log"):
        if getattr(settings, name) is not None:
            if settings.seedlink is None:
                raise Invalid(f"{name} needs seedlink, which names the bus")
            if "tls" in name and not settings.tls_cert:
                raise Invalid(f"{name} needs tls_cert")
    if settings.usage_log is not None:
        bus, _, queue = settings.usage_log.partition("/")
        try:
            check_bus(bus)
            check_queue(queue)
        except Invalid as error:
            raise Invalid(f"usage_log: write it like office/usage; {error}") from None


def _check_alerts(targets: tuple[str, ...]) -> None:
    buses = [target.partition("/")[0] for target in targets]
    for bus, target in zip(buses, targets, strict=True):
        if target.count("/") != 1 or "*" in target:
            raise Invalid(f"alerts: write {quoted(target)} as bus/queue, like wave/alerts")
        if buses.count(bus) > 1:
            raise Invalid(f"alerts: the bus {quoted(bus)} is named twice, and can have only one queue for them")
        try:
            check_bus(bus)
            check_queue(target.partition("/")[2])
        except Invalid as error:
            raise error.reworded(f"alerts: {error}") from None


def _check_users(settings: Settings) -> None:
    seen: set[str] = set()
    for name, user in settings.users.items():
        if not name or ":" in name or not name.isprintable() or len(name.encode()) > 128:
            raise Invalid(f"users: {quoted(name)} is not a user name: 1 to 128 bytes of text, without a colon")
        if user.password is not None and not PASSWORD_HASH.fullmatch(user.password):
            raise Invalid(f"users.{name}.password: expected a hash from `busserver passwd`")
        if user.digest is not None and not DIGEST_HASH.fullmatch(user.digest):
            raise Invalid(f"users.{name}.digest: expected a hash from `busserver digest`")
        if not all(map(TOKEN_HASH.fullmatch, user.tokens)):
            raise Invalid(f"users.{name}.tokens: expected hashes from `busserver token`")
        if seen & set(user.tokens):
            raise Invalid(f"users.{name}.tokens: another user has the same token")
        networks = {_network(f"users.{name}.addresses", each) for each in user.addresses}
        if seen & networks:
            raise Invalid(f"users.{name}.addresses: another user has {min(seen & networks)} too")
        seen |= {*user.tokens, *networks}
        _check_grants(f"users.{name}", user)
    _check_grants("anonymous", settings.anonymous)


def _check_grants(where: str, holder: User | Anonymous) -> None:
    for name, patterns in (("read", holder.read), ("write", holder.write), ("work", holder.work)):
        for pattern in patterns:
            _check_pattern(f"{where}.{name}", pattern)
        if patterns and all(pattern.startswith("!") for pattern in patterns):
            raise Invalid(f"{where}.{name}: a ! pattern needs another one to be an exception to")


def _check_pattern(name: str, pattern: str) -> None:
    if pattern != "*" and pattern.count("/") != 1:
        raise Invalid(f"{name}: write {quoted(pattern)} as bus/queue, like demo/*")
