import base64
import hashlib

from busserver.site.credentials import hash_token


def user(name, **grants):
    """A user's settings. Its token is its name."""
    lines = [f"{key} = {str(value).replace('True', 'true')}" for key, value in grants.items()]
    return "\n".join([f"[users.{name}]", f'tokens = ["{hash_token(name)}"]', *lines, ""])


def cheap_password(password):
    """Its line in the settings, at a cost that suits a test which guesses many times."""
    salt = "s" * 22
    key = hashlib.scrypt(password.encode(), salt=salt.encode(), n=2**12, r=8, p=1, dklen=32)
    return f'password = "scrypt:12:8:1:{salt}:{base64.urlsafe_b64encode(key).decode().rstrip("=")}"\n'


def bearer(name):
    return {"headers": {"Authorization": f"Bearer {name}"}}
