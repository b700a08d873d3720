"""Backing up and restoring, as an operator does."""

import json

from tests.cli import output


def back_up(daemon, file=None):
    """With curl's way, which is quicker than the command's."""
    file = file or daemon.folder / "bus.backup"
    response = daemon.http.get("/backup")
    assert response.status_code == 200, response.text
    file.write_bytes(response.content)
    return file


def empty(database, folder, services):
    """Make it a new store again. No server is using it."""
    if database.startswith("sqlite"):
        for each in folder.glob("bus.db*"):
            each.unlink()
    else:
        services("mongodb").wipe()


def restore(file, database, *flags):
    return output("restore", file, "-D", database, *flags).decode()


def lines(bus, path, **options):
    response = bus.get(path, **options)
    assert response.status_code == 200, response.text
    return [json.loads(line) for line in response.text.splitlines() if line.strip()]


def told(items):
    """Each message's data, and for a gap notice, "restored" or "gap"."""
    return [each["data"] if "seq" in each else "restored" if each.get("restored") else "gap" for each in items]
