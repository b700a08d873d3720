"""HTTP's Digest sign-in, which FDSN prescribes and which is the only one that ObsPy has.

It cannot be checked against a password's slow hash, so a user has a `digest` of its own in the settings. That is made
from a random secret, which cannot be guessed, and it counts on these routes alone.

A nonce is the time at which it was given out, so every server of a cluster accepts it, and none has to remember it.
"""

import hmac
import os
import re

from busserver.core.errors import Unauthenticated
from busserver.core.times import now_ms
from busserver.site.access import Access, Identity
from busserver.site.credentials import DIGEST_REALM, md5

_NONCE_LIFETIME_MS = 5 * 60 * 1000
_LONGEST = 70_000  # it holds the URL
_field = re.compile(r'\s*+(\w++)\s*+=\s*+(?:"((?:[^"\\]|\\.)*+)"|([^\s,]*+))\s*+,?').match


class StaleNonce(Unauthenticated):
    """The client knows the secret, and must only ask again."""


def challenge(refusal: Unauthenticated) -> str:
    stale = ", stale=true" * isinstance(refusal, StaleNonce)
    nonce = f"{now_ms()}.{os.urandom(12).hex()}"
    return f'Digest realm="{DIGEST_REALM}", nonce="{nonce}", qop="auth", algorithm=MD5{stale}'


def _fields(text: str) -> dict[str, str]:
    fields, at = dict[str, str](), 0
    while len(fields) < 20 and (found := _field(text, at, _LONGEST)) and found[1].lower() not in fields:
        fields[found[1].lower()], at = found[3] or re.sub(r"\\(.)", r"\1", found[2] or ""), found.end()
    return fields


def caller_of(access: Access, credentials: str, method: str, uri: str) -> Identity:
    """`credentials` is what follows the word Digest. Raises `Unauthenticated`."""
    fields = _fields(credentials)
    name, nonce = fields.get("username", ""), fields.get("nonce", "")
    stored = access.digests.get(name)
    protection = [fields.get(each, "") for each in ("nc", "cnonce", "qop")] if "qop" in fields else []
    secret = stored.partition(":")[2] if stored else os.urandom(16).hex()
    expected = md5(secret, nonce, *protection, md5(method, uri))
    if not hmac.compare_digest(expected.encode(), fields.get("response", "").encode(errors="replace")):
        raise Unauthenticated("the user name or secret is wrong; Digest takes the one from `busserver digest`")
    given_out = re.match(r"[0-9]{1,15}", nonce)
    if not given_out or abs(now_ms() - int(given_out[0])) > _NONCE_LIFETIME_MS:
        raise StaleNonce("the nonce is too old; ask again")
    return Identity(access, name, stored)
