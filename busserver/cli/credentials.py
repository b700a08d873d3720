"""`busserver token`, `busserver digest` and `busserver passwd`."""

import sys

import click

from busserver.core.errors import Invalid
from busserver.core.messages.text import decode_text
from busserver.site.credentials import hash_for_digest, hash_password, hash_token, new_token


@click.command()
def token() -> None:
    """Print a new token, and its line for the settings file."""
    secret = new_token()
    click.echo(f'{secret}\ntokens = ["{hash_token(secret)}"]')


@click.command()
@click.argument("user")
def digest(user: str) -> None:
    """Print a new password for FDSN clients such as ObsPy, and its line for the settings file."""
    if not (user.isascii() and user.isprintable()) or set(user) & set(':"\\'):
        raise click.ClickException("FDSN clients need a user name in ASCII, without a colon, a quote or a backslash")
    secret = new_token()
    click.echo(f'{secret}\ndigest = "{hash_for_digest(user, secret)}"')


@click.command()
def passwd() -> None:
    """Read a password from the terminal or standard input, and print its line for the settings file."""
    if sys.stdin.isatty():
        password = click.prompt("Password", hide_input=True, confirmation_prompt=True, err=True)
    else:
        try:
            password = decode_text(sys.stdin.buffer.read(4096)).strip("\r\n")
        except Invalid:
            raise click.ClickException("the password is not valid UTF-8") from None
    if not password:
        raise click.ClickException("the password is empty")
    click.echo(f'password = "{hash_password(password)}"')
