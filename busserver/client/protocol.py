"""Requests, retries and publishing."""

import json
import time
import uuid
from collections.abc import Collection, Generator, Mapping
from typing import Any, NamedTuple, TypeVar
from urllib.parse import quote

import bson

from busserver.core.errors import NoState, Refusal, UnknownSession
from busserver.core.retrying import Backoff

from .values import for_bson

T = TypeVar("T")

BSON = "application/bson"
# A server remembers an idempotency key for ten minutes, so a later retry could store a message twice.
_LONGEST_PUBLISH = 540
_ABOUT_CONTENT = (400, 403, 413)
_PASSING = (0, 408, 429, 500, 502, 503, 504)
# Servers before 1.2, and httpmsgbus, send no codes. These are the status and the first words that stand for one there.
_WITHOUT_A_CODE: dict[type[Refusal], tuple[int, tuple[str, ...]]] = {
    UnknownSession: (400, ("unknown session", "invalid session")),
    NoState: (404, ("the topic",)),
}


class BusError(Exception):
    """The server refused, or could not be reached.

    `status` is the HTTP status, or None without an answer. `code` is the refusal's, or None if the server gave none.
    """

    def __init__(self, cause: str, status: int | None = None, code: str | None = None) -> None:
        super().__init__(cause)
        self.status = status
        self.code = code


def is_refusal(error: BusError, kind: type[Refusal]) -> bool:
    status, beginnings = _WITHOUT_A_CODE[kind]
    return error.code == kind.code if error.code else error.status == status and str(error).startswith(beginnings)


def may_pass(error: BusError) -> bool:
    """Whether another try may work."""
    return (error.status or 0) in _PASSING


def is_about_content(error: BusError) -> bool:
    """Whether a batch was refused for something in it, so that a part of it may be taken."""
    return error.status in _ABOUT_CONTENT


class HttpRequest(NamedTuple):
    """What the protocol asks a driver to send."""

    method: str
    path: str
    body: bytes | None = None
    headers: Mapping[str, str] = {}
    wait: float = 0  # how long the server may hold it, beyond the usual timeout


class HttpResponse(NamedTuple):
    """What the driver hands back."""

    status: int  # 0 if there was no answer, and then `body` says why
    body: bytes
    retry_after: float = 0  # seconds, if the server has asked for a pause
    code: str | None = None
    repeats: int = 0  # waveform records that the bus had already

    @property
    def ok(self) -> bool:
        return 200 <= self.status < 300

    @property
    def session_lost(self) -> bool:
        return is_refusal(self.error(), UnknownSession)

    def error(self) -> BusError:
        text = self.body[:500].decode(errors="replace").strip()
        if not text or text.startswith("<"):  # a proxy's page
            text = f"the server answered {self.status}"
        return BusError(text.splitlines()[0], self.status or None, self.code)


Steps = Generator[HttpRequest | float, HttpResponse | None, T]


def segment(name: str) -> str:
    return quote(name, safe="").replace(".", "%2E")


def exchange(request: HttpRequest) -> Steps[HttpResponse]:
    response = yield request
    assert response is not None
    return response


class Retries:
    """The tries of one call: which failures may pass, and the steps that wait for that."""

    def __init__(self, patience: float) -> None:
        self._backoff = Backoff(patience)

    def after(self, failure: HttpResponse) -> Steps[None]:
        """Pause before another try, or raise if none can help."""
        now = time.monotonic()
        if self._backoff.is_spent(now) or not (failure.status in _PASSING or failure.session_lost):
            raise failure.error()
        yield self._backoff.pause(now, failure.retry_after)

    def call(self, request: HttpRequest) -> Steps[bytes]:
        while not (response := (yield from exchange(request))).ok:
            yield from self.after(response)
        return response.body


def open_session(fields: dict[str, Any], retries: Retries) -> Steps[dict[str, Any]]:
    body = yield from retries.call(HttpRequest("POST", "open", encode(fields), {"Content-Type": BSON}))
    try:
        answer = bson.decode(body)
        return {"sid": answer["sid"], "queue": answer["queue"] or {}}
    except (bson.InvalidBSON, KeyError):
        raise BusError("the answer to /open is not HMB; is this the URL of a bus?") from None


def encode(fields: dict[str, Any]) -> bytes:
    try:
        try:
            return bson.encode(fields)
        except (bson.InvalidDocument, ValueError):
            return bson.encode(for_bson(fields))
    except (bson.errors.BSONError, OverflowError, ValueError, RecursionError) as error:
        cause = "an integer does not fit in 64 bits" if isinstance(error, OverflowError) else str(error)[:200]
        raise BusError(f"it cannot be sent: {cause}", 400) from None


def get_json(path: str, key: str | None, patience: float) -> Steps[dict[str, Any]]:
    body = yield from Retries(patience).call(HttpRequest("GET", path))
    try:
        return dict(json.loads(body)[key] if key else json.loads(body))
    except (ValueError, KeyError, TypeError):
        raise BusError(f"the answer to /{path} is not HMB; is this the URL of a bus?") from None


def require_extensions(names: Collection[str], retries: Retries) -> Steps[None]:
    """For what another server, or an older one, would pass over in silence."""
    try:
        features = json.loads((yield from retries.call(HttpRequest("GET", "features"))))
        software = str(features["software"])
        offered = features.get("extensions") or (["idempotency"] if software.startswith("busserver") else [])
    except (ValueError, KeyError, TypeError):
        raise BusError("the answer to /features is not HMB; is this the URL of a bus?") from None
    if missing := set(names).difference(offered):
        raise BusError(f"this server, {software[:60]}, does not have the extension `{min(missing)}`", 400)


class Sent(NamedTuple):
    """What became of some messages."""

    numbers: list[int | None]  # of those that were stored, from the first on; None if the server does not tell
    refusal: BusError | None = None  # of the next


class Publisher:
    """A client's session for sending. It opens another when that is lost, and repeats with an idempotency key."""

    def __init__(self, patience: float, **session: Any) -> None:
        self._patience = min(patience, _LONGEST_PUBLISH)
        self._session = {"cid": uuid.uuid4().hex[:16]} | {name: value for name, value in session.items() if value}
        self.repeats = 0  # of all that it has sent, the waveform records that the bus had already
        self._sid: str | None = None
        self._takes_keys = False  # the server is known to

    def send(self, documents: list[bytes], numbered: bool = False) -> Steps[Sent]:
        """Store these in order, up to the first that is refused. If it raises, it is not known how many were."""
        sent = yield from self._send(documents, uuid.uuid4().hex, numbered)
        if sent.refusal is None or len(documents) == 1:
            return sent
        half = len(documents) // 2
        first = yield from self.send(documents[:half], numbered)
        if first.refusal is not None:
            return first
        second = yield from self.send(documents[half:], numbered)
        return Sent(first.numbers + second.numbers, second.refusal)

    def send_once(self, document: bytes, key: str) -> Steps[Sent]:
        """Under the caller's key."""
        if not self._takes_keys:
            yield from require_extensions(["idempotency"], Retries(self._patience))
            self._takes_keys = True
        return (yield from self._send([document], key, numbered=True))

    def _send(self, documents: list[bytes], key: str, numbered: bool) -> Steps[Sent]:
        retries, body = Retries(self._patience), b"".join(documents)
        headers = {"Content-Type": BSON, "Idempotency-Key": key} | (
            {"Prefer": "return=representation"} if numbered else {}
        )
        in_doubt = False
        while True:
            sid, fresh = self._sid, self._sid is None
            if sid is None:
                sid = self._sid = (yield from open_session(self._session, retries))["sid"]
            response = yield from exchange(HttpRequest("POST", f"send/{sid}", body, headers))
            if response.ok:
                self.repeats += response.repeats
                return Sent(_numbers(response.body) or [None] * len(documents))
            if response.session_lost:
                self._sid = None
                if not fresh:
                    continue
            elif response.status in _ABOUT_CONTENT and not in_doubt:  # parts sent under new keys must be new
                cause = str(response.error()).removeprefix("message 0: ")
                return Sent([], BusError(cause, response.status, response.code))
            in_doubt = in_doubt or not response.session_lost
            yield from retries.after(response)


def _numbers(answer: bytes) -> list[int | None] | None:
    try:
        return list(json.loads(answer)["seq"])
    except (ValueError, KeyError, TypeError):
        return None
