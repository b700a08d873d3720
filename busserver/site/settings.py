"""The one definition of every setting but the limits. Flags, variables and the file's keys are made from it."""

from dataclasses import dataclass, field

from busserver.core.limits import MB, Duration, Limits, setting
from busserver.core.patterns import Patterns
from busserver.core.retention import Keep, Retention


@dataclass(frozen=True)
class User:
    """A `[users.NAME]` table of the settings file."""

    password: str | None = None
    tokens: tuple[str, ...] = ()
    read: tuple[str, ...] = ()
    write: tuple[str, ...] = ()
    work: tuple[str, ...] = ()
    admin: bool = False
    addresses: tuple[str, ...] = ()  # from which a SeedLink or DataLink client is this user without signing in
    digest: str | None = None  # with which a client of the FDSN web services signs in


@dataclass(frozen=True)
class Anonymous:
    """Its `[anonymous]` table: what everyone may do."""

    read: tuple[str, ...] = ()
    write: tuple[str, ...] = ()
    work: tuple[str, ...] = ()


@dataclass(frozen=True)
class RetentionRule:
    """One of its `[[retention]]` tables."""

    queues: str = "*"
    queue_size: int | None = None
    max_age: Duration | None = None
    max_idle: Duration | None = None


@dataclass(frozen=True, repr=False)
class RelaySettings:
    """One of its `[[relay]]` tables. Once they are loaded, the credentials have been read from their files."""

    from_: str = ""
    to: str = ""
    select: tuple[str, ...] = ()
    token: str | None = None
    token_file: str | None = None
    password: str | None = None
    password_file: str | None = None


@dataclass(frozen=True)
class Settings(Limits):
    """What the server was started with, the limits included. `cli/settings.py` loads it."""

    database: str = setting("sqlite://busserver.db", "The store: sqlite://, mongodb://, filedb:// or memory://.", "-D")
    port: int = setting(8000, "TCP port; 0 picks a free one.", "-P", least=0, most=65535)
    bind: str = setting("127.0.0.1", "Address to listen on.")
    queue_size: int = setting(Keep.size // MB, "MB retained per queue.", "-q")
    max_age: Duration | None = setting(None, "How long messages are retained, such as 7d.")
    max_idle: Duration | None = setting(None, "Drop a queue that has had no message for this long.")
    max_size: int | None = setting(None, "MB retained in the whole store; the oldest messages go first.")
    session_timeout: Duration = setting(120, "Seconds until an idle HMB session expires.", "-t")
    forwarded: bool = setting(False, "Take the client's address from X-Forwarded-For.", "-F")
    trusted_proxy: tuple[str, ...] = setting(("127.0.0.0/8", "::1"), "A network whose X-Forwarded-For is believed.")
    syslog: bool = setting(False, "Log to syslog.", "-s")
    no_fsync: bool = setting(False, "Acknowledge before the disk has flushed.")
    prefix: str = setting("", "The path to serve under, such as /bus.")
    public_url: str | None = setting(None, "The address to give out in links, with the prefix.")
    tls_cert: str | None = setting(None, "Certificate chain in PEM, to serve HTTPS.")
    tls_key: str | None = setting(None, "Its private key, unless it is in the same file.")
    cors_origin: tuple[str, ...] = setting((), "An origin whose pages may use the server; * for all.")
    nmos: str | None = setting(None, "Serve the NMOS APIs under /x-nmos from this bus.")
    nmos_expiry: Duration = setting(12, "Seconds of silence that end an NMOS node or events socket.")
    nmos_advertise: bool = setting(False, "Announce the registry by multicast DNS, where the server listens.")
    nmos_priority: int = setting(99, "Its priority there: nodes choose the lowest number.", least=0, most=65535)
    seedlink: str | None = setting(None, "Serve this bus's waveforms by SeedLink.")
    seedlink_port: int = setting(18000, "Its TCP port.", least=0, most=65535)
    seedlink_organization: str = setting("busserver", "The name that SeedLink clients are given.")
    datalink_port: int | None = setting(None, "Take records into that bus by DataLink here.", least=0, most=65535)
    seedlink_tls_port: int | None = setting(None, "SeedLink over TLS here; 18500 is usual.", least=0, most=65535)
    datalink_tls_port: int | None = setting(None, "DataLink over TLS here.", least=0, most=65535)
    usage_log: str | None = setting(None, "The BUS/QUEUE that is told who took how much of which station.")
    usage_interval: Duration = setting(600, "Seconds that each of its messages covers.")
    alerts: tuple[str, ...] = setting((), "A BUS/QUEUE in which changes of that bus's health are published.")
    alerts_for: tuple[str, ...] = setting(("*",), "A pattern for the queues that alerts tell of; ! in front excludes.")
    alerts_interval: Duration = setting(300, "The least seconds between two alerts of a bus.")
    functions: tuple[str, ...] = setting(("SC3MASTER", "WAVESERVER"), "A function to list in /features.")
    socket_auth_timeout: Duration = setting(20, "Seconds that a topic socket has to send stream/auth.")
    socket_resend: Duration = setting(2, "Seconds until an unacknowledged message is first sent again.")
    socket_ping: Duration = setting(30, "Seconds between pings on a WebSocket, and to answer one.")
    socket_session_age: Duration = setting(30 * 86400, "How long an unused topic socket session is kept.")

    # Only in the file.
    users: dict[str, User] = field(default_factory=dict)
    anonymous: Anonymous = Anonymous()
    retention: tuple[RetentionRule, ...] = ()
    relay: tuple[RelaySettings, ...] = ()

    @property
    def restricted(self) -> bool:
        return bool(self.users or self.anonymous.read or self.anonymous.write or self.anonymous.work)

    def _keep(self, rule: RetentionRule) -> Keep:
        size = rule.queue_size or self.queue_size
        return Keep(size * MB, rule.max_age or self.max_age, rule.max_idle or self.max_idle)

    def retention_rules(self) -> Retention:
        rules = tuple((Patterns([rule.queues]), self._keep(rule)) for rule in self.retention)
        return Retention(self._keep(RetentionRule()), rules, self.max_size and self.max_size * MB)
