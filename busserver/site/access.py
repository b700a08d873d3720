"""From credentials to a caller."""

import asyncio
import base64
import hmac
import logging
import os
from dataclasses import dataclass
from functools import lru_cache
from ipaddress import IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network
from typing import TypeVar

from busserver.core.clock import Clock
from busserver.core.errors import Throttled, Unauthenticated
from busserver.core.grants import Grants

from .credentials import hash_token, password_matches
from .settings import Settings

log = logging.getLogger(__name__)

Key = TypeVar("Key")

# An address may fail this many times at once, and then once in each interval.
_FAILURES = 10
_FAILURE_INTERVAL = 3.0
_REMEMBERED = 10_000
_NOTHING = Grants()


@dataclass(frozen=True, slots=True)
class Identity:
    """A `Caller` whose grants last while the credential that proved it is in the settings."""

    access: "Access"
    name: str | None = None
    proof: str | None = None  # the stored hash of that credential, or the network that stands for one

    @property
    def grants(self) -> Grants:
        return self.access.grants.get((self.name, self.proof), _NOTHING)

    def account(self, address: str) -> str:
        return account_of(self.name, address)

    @property
    def revoked(self) -> bool:
        return (self.name, self.proof) not in self.access.grants


class Access:
    """The users and their grants. The site owns it, and a reload changes it in place."""

    def __init__(self, settings: Settings, clock: Clock) -> None:
        self._clock = clock
        self.anonymous = Identity(self)
        self._secret = os.urandom(32)
        self._hashing = asyncio.Lock()
        self._debts: dict[str, float] = {}  # when each address's failures will have been forgotten
        self.load(settings)

    def load(self, settings: Settings) -> None:
        public = settings.anonymous
        self.is_open = not settings.restricted
        self.grants: dict[tuple[str | None, str | None], Grants] = {
            (None, None): Grants(public.read, public.write, admin=self.is_open, work=public.work)
        }
        self._passwords = {name: user.password for name, user in settings.users.items()}
        self.digests = {name: user.digest for name, user in settings.users.items()}
        self._tokens: dict[str, Identity] = {}
        self._verified: dict[bytes, Identity] = {}  # by the credentials' fingerprint
        self._signed_in: dict[tuple[bytes, str], Identity] = {}  # by that, and an address that has given them
        self._networks: dict[IPv4Network | IPv6Network, Identity] = {}
        for name, user in settings.users.items():
            grants = Grants(user.read, user.write, user.admin, beside=self.grants[None, None], work=user.work)
            proofs = (user.password, user.digest, *user.tokens, *user.addresses)
            self.grants |= {(name, proof): grants for proof in proofs if proof}
            self._tokens |= {token: Identity(self, name, token) for token in user.tokens}
            self._networks |= {ip_network(each.strip(), False): Identity(self, name, each) for each in user.addresses}

    def of_address(self, address: str) -> Identity:
        """For protocols whose clients cannot sign in. The smallest network that holds the address counts."""
        holding = [network for network in self._networks if is_within(address, network)]
        return self._networks[max(holding, key=lambda each: each.prefixlen)] if holding else self.anonymous

    def of_token_hash(self, digest: str) -> Identity | None:
        return self.anonymous if self.is_open else self._tokens.get(digest)

    def recognise(self, authorization: str | None, address: str) -> Identity | None:
        """The caller, or None if it takes `verify` to tell."""
        if self.is_open or not authorization:
            return self.anonymous
        scheme, _, value = authorization.partition(" ")
        if scheme.lower() == "bearer" and (identity := self.of_token_hash(hash_token(value.strip()))):
            return identity
        if scheme.lower() == "basic":
            return self._signed_in.get((self._fingerprint(authorization), address))
        raise Unauthenticated(
            "the token is not valid" if scheme.lower() == "bearer" else "use Basic or Bearer credentials"
        )

    async def verify(self, authorization: str, address: str) -> Identity:
        """Check a password, off the event loop and one at a time.

        A right one takes its turn and is throttled as a wrong one is, or the answer would tell them apart.
        """
        network, fingerprint = _network_of(address), self._fingerprint(authorization)
        self._check_debt(network)
        name, password = _basic(authorization)
        async with self._hashing:
            if identity := self.recognise(authorization, address):
                return identity
            self._check_debt(network)
            # A reload may replace these while the password is being hashed.
            stored, verified, signed_in = self._passwords.get(name), self._verified, self._signed_in
            if fingerprint not in verified and not await asyncio.to_thread(password_matches, password, stored):
                self._add_debt(network)
                raise Unauthenticated("the user name or password is wrong")
            identity = Identity(self, name, stored)
            _remember(verified, fingerprint, identity)
            _remember(signed_in, (fingerprint, address), identity)
            return identity

    def _fingerprint(self, authorization: str) -> bytes:
        return hmac.digest(self._secret, authorization.encode(), "sha256")

    def _owes_too_much(self, address: str) -> bool:
        return self._debts.get(address, 0) - self._clock.now() > (_FAILURES - 1) * _FAILURE_INTERVAL

    def _check_debt(self, address: str) -> None:
        if self._owes_too_much(address):
            raise Throttled("too many wrong passwords from this address; wait a few seconds")

    def _add_debt(self, address: str) -> None:
        now = self._clock.now()
        self._debts = {each: until for each, until in self._debts.items() if until > now}
        if address not in self._debts:
            log.warning("a wrong user name or password from %s", address)
        self._debts[address] = self._debts.get(address, now) + _FAILURE_INTERVAL


def _remember(known: dict[Key, Identity], key: Key, identity: Identity) -> None:
    known[key] = identity
    if len(known) > _REMEMBERED:
        del known[next(iter(known))]


def is_within(address: str, network: IPv4Network | IPv6Network) -> bool:
    parsed = ip_address(address.partition("%")[0] or "::")
    return ((isinstance(parsed, IPv6Address) and parsed.ipv4_mapped) or parsed) in network


def account_of(user: str | None, address: str) -> str:
    """Whose share of the server's limits a caller uses."""
    return _network_of(address) if user is None else "user " + user


@lru_cache(_REMEMBERED)
def _network_of(address: str) -> str:
    """One IPv6 host can have any address of its /64, so those count as one."""
    if ":" not in address:
        return address
    parsed = IPv6Address(address.partition("%")[0])
    return str(parsed.ipv4_mapped or IPv6Network((parsed, 64), strict=False))


def _basic(authorization: str) -> tuple[str, str]:
    try:
        raw = base64.b64decode(authorization.partition(" ")[2].strip(), validate=True)
    except ValueError:
        raise Unauthenticated("the Basic credentials are not base64") from None
    try:
        text = raw.decode()
    except UnicodeDecodeError:
        text = raw.decode("latin-1")  # what Python's requests sends
    name, _, password = text.partition(":")
    return name, password
