from busserver.site.credentials import hash_token


def user(name, **grants):
    """A user's settings. Its token is its name."""
    lines = [f"{key} = {str(value).replace('True', 'true')}" for key, value in grants.items()]
    return "\n".join([f"[users.{name}]", f'tokens = ["{hash_token(name)}"]', *lines, ""])


def bearer(name):
    return {"headers": {"Authorization": f"Bearer {name}"}}
