"""How passwords and tokens are stored."""

import base64
import hashlib
import hmac
import os
import re

# scrypt with 32 MB and three passes, one of the settings that OWASP gives as a minimum.
_COST = (15, 8, 3)
PASSWORD_HASH = re.compile(r"scrypt:(1[0-8]):([1-8]):([1-9]):([\w-]{22}):([\w-]{43})", re.ASCII)
TOKEN_HASH = re.compile(r"sha256:[0-9a-f]{64}")
DIGEST_HASH = re.compile(r"md5:[0-9a-f]{32}")
DIGEST_REALM = "FDSN"


def _text(raw: bytes) -> str:
    return base64.urlsafe_b64encode(raw).decode().rstrip("=")


def _scrypt(password: str, salt: str, log_n: int, r: int, p: int) -> str:
    key = hashlib.scrypt(password.encode(), salt=salt.encode(), n=2**log_n, r=r, p=p, maxmem=2**29, dklen=32)
    return f"scrypt:{log_n}:{r}:{p}:{salt}:{_text(key)}"


def hash_password(password: str) -> str:
    return _scrypt(password, _text(os.urandom(16)), *_COST)


def password_matches(password: str, stored: str | None) -> bool:
    """It takes as long without a hash, so that the time does not tell which users exist."""
    parts = PASSWORD_HASH.fullmatch(stored or "")
    if parts is None:
        hash_password(password)
        return False
    return hmac.compare_digest(_scrypt(password, parts[4], int(parts[1]), int(parts[2]), int(parts[3])), parts[0])


def new_token() -> str:
    return os.urandom(24).hex()


def hash_token(token: str) -> str:
    """A token is random, so a fast hash is enough."""
    return "sha256:" + hashlib.sha256(token.encode()).hexdigest()


def md5(*parts: str) -> str:
    """As HTTP's Digest sign-in uses it."""
    return hashlib.md5(":".join(parts).encode(errors="replace")).hexdigest()


def hash_for_digest(user: str, token: str) -> str:
    return "md5:" + md5(user, DIGEST_REALM, token)
