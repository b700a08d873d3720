"""The one definition of every setting. Flags, variables and the file's keys are made from it."""

from dataclasses import dataclass, field
from typing import Any, NewType

from busserver.core.limits import KB, MB, Limits
from busserver.core.patterns import Patterns
from busserver.core.retention import Keep, Retention

Duration = NewType("Duration", float)  # seconds; written like 90s or 7d


def _setting(default: Any, help: str, short: str | None = None, least: float = 1, most: float = 2**40) -> Any:
    return field(default=default, metadata={"help": help, "short": short, "least": least, "most": most})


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


@dataclass(frozen=True)
class Settings:
    """What the server was started with. `cli/settings.py` loads it."""

    database: str = _setting("sqlite://busserver.db", "The store: sqlite://, mongodb://, filedb:// or memory://.", "-D")
    port: int = _setting(8000, "TCP port; 0 picks a free one.", "-P", least=0, most=65535)
    bind: str = _setting("127.0.0.1", "Address to listen on.")
    buffer: int = _setting(Limits.buffer, "Recent messages kept in memory per queue.", "-b", least=0)
    sessions_per_address: int = _setting(1000, "HMB sessions per address and bus; 0 for no limit.", "-c", least=0)
    delta: int = _setting(Limits.delta, "How far beyond the head a subscription may start.", "-d", least=0)
    max_body: int = _setting(10240, "Largest request body in KB, after decompression.", "-p")
    queue_size: int = _setting(Keep.size // MB, "MB retained per queue.", "-q")
    max_age: Duration | None = _setting(None, "How long messages are retained, such as 7d.")
    max_idle: Duration | None = _setting(None, "Drop a queue that has had no message for this long.")
    max_size: int | None = _setting(None, "MB retained in the whole store; the oldest messages go first.")
    session_timeout: Duration = _setting(120, "Seconds until an idle HMB session expires.", "-t")
    forwarded: bool = _setting(False, "Take the client's address from X-Forwarded-For.", "-F")
    trusted_proxy: tuple[str, ...] = _setting(("127.0.0.0/8", "::1"), "A network whose X-Forwarded-For is believed.")
    syslog: bool = _setting(False, "Log to syslog.", "-s")
    no_fsync: bool = _setting(False, "Acknowledge before the disk has flushed.")
    prefix: str = _setting("", "The path to serve under, such as /bus.")
    public_url: str | None = _setting(None, "The address to give out in links, with the prefix.")
    tls_cert: str | None = _setting(None, "Certificate chain in PEM, to serve HTTPS.")
    tls_key: str | None = _setting(None, "Its private key, unless it is in the same file.")
    cors_origin: tuple[str, ...] = _setting((), "An origin whose pages may use the server; * for all.")
    nmos: str | None = _setting(None, "Serve the NMOS APIs under /x-nmos from this bus.")
    nmos_expiry: Duration = _setting(12, "Seconds of silence that end an NMOS node or events socket.")
    nmos_advertise: bool = _setting(False, "Announce the registry by multicast DNS, where the server listens.")
    nmos_priority: int = _setting(99, "Its priority there: nodes choose the lowest number.", least=0, most=65535)
    seedlink: str | None = _setting(None, "Serve this bus's waveforms by SeedLink.")
    seedlink_port: int = _setting(18000, "Its TCP port.", least=0, most=65535)
    seedlink_organization: str = _setting("busserver", "The name that SeedLink clients are given.")
    datalink_port: int | None = _setting(None, "Take records into that bus by DataLink here.", least=0, most=65535)
    functions: tuple[str, ...] = _setting(("SC3MASTER", "WAVESERVER"), "A function to list in /features.")
    max_nesting: int = _setting(Limits.max_nesting, "Levels of nesting in a message or filter.", least=4, most=100)
    max_filter_terms: int = _setting(Limits.max_filter_terms, "Conditions in a filter.")
    max_filter_size: int = _setting(Limits.max_filter_size // KB, "KB in a filter.")
    max_regex_size: int = _setting(Limits.max_regex_size, "RE2 instructions in a filter, or in topic patterns.")
    max_filter_steps: int = _setting(Limits.max_filter_steps, "Steps that a filter may take on one message.")
    max_containers: int | None = _setting(None, "Objects and arrays in a JSON body; a million, growing with -p.")
    max_expanded: int | None = _setting(None, "MB that one request may grow to in memory; 80, growing with -p.")
    max_buses: int = _setting(Limits.max_buses, "Buses.")
    max_queues: int = _setting(Limits.max_queues, "Queues in a bus.")
    max_topics: int = _setting(Limits.max_topics, "Topics with state in a queue.")
    max_connections: int = _setting(50_000, "Open connections.")
    max_sessions: int = _setting(100_000, "HMB sessions.")
    max_pending: int = _setting(Limits.max_pending // MB, "MB being uploaded, or waiting for a commit.")
    max_subscriptions: int = _setting(Limits.max_subscriptions, "Queues that are followed, over all readers.")
    max_nmos_subscriptions: int = _setting(10_000, "Subscriptions of the NMOS Query API.")
    max_groups: int = _setting(1000, "Work groups.")
    max_leases: int = _setting(10_000, "Unfinished jobs in a work group; and again, topics that wait.", most=20_000)
    max_share: int = _setting(Limits.max_share, "Percent of max_pending and the like for one caller.", most=100)
    commit_timeout: Duration = _setting(Limits.commit_timeout, "Seconds that a request waits for the store.")
    request_timeout: Duration = _setting(60, "Seconds to send a request's head, and again its body.")
    socket_auth_timeout: Duration = _setting(20, "Seconds that a topic socket has to send stream/auth.")
    socket_resend: Duration = _setting(2, "Seconds until an unacknowledged message is first sent again.")
    socket_ping: Duration = _setting(30, "Seconds between pings on a WebSocket, and to answer one.")
    socket_session_age: Duration = _setting(30 * 86400, "How long an unused topic socket session is kept.")

    # Only in the file.
    users: dict[str, User] = field(default_factory=dict)
    anonymous: Anonymous = Anonymous()
    retention: tuple[RetentionRule, ...] = ()

    @property
    def restricted(self) -> bool:
        return bool(self.users or self.anonymous.read or self.anonymous.write or self.anonymous.work)

    def _keep(self, rule: RetentionRule) -> Keep:
        size = rule.queue_size or self.queue_size
        return Keep(size * MB, rule.max_age or self.max_age, rule.max_idle or self.max_idle)

    def limits(self) -> Limits:
        rules = tuple((Patterns([rule.queues]), self._keep(rule)) for rule in self.retention)
        growth = max(1, self.max_body / Settings.max_body)  # of the limits that follow -p, unless they are given
        return Limits(
            buffer=self.buffer,
            delta=self.delta,
            max_nesting=self.max_nesting,
            max_filter_terms=self.max_filter_terms,
            max_filter_size=self.max_filter_size * KB,
            max_regex_size=self.max_regex_size,
            max_filter_steps=self.max_filter_steps,
            max_containers=self.max_containers or int(Limits.max_containers * growth),
            max_expanded=(self.max_expanded or 0) * MB or int(Limits.max_expanded * growth),
            max_subscriptions=self.max_subscriptions,
            max_share=self.max_share,
            max_buses=self.max_buses,
            max_queues=self.max_queues,
            max_topics=self.max_topics,
            max_pending=self.max_pending * MB,
            commit_timeout=self.commit_timeout,
            retention=Retention(self._keep(RetentionRule()), rules, self.max_size and self.max_size * MB),
        )
