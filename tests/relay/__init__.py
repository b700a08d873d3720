"""Running relays, and what happens to the servers around them."""

import json
import signal
from contextlib import contextmanager

from tests.backup import restore
from tests.cli import spawn
from tests.rig.hmb import payloads


def relay_table(source, to, **more):
    keys = {"from": source, "to": to, **more}
    return "[[relay]]\n" + "".join(f"{name} = {json.dumps(value)}\n" for name, value in keys.items())


def relays(daemon, **options):
    return daemon.http.get("/relays", **options).json()["relays"]


def contents(bus, queue="Q"):
    return bus.read(queue, "bson", wait=True)


def records(bus, station="GE_WLF"):
    return payloads(contents(bus, f"WAVE_{station}"))


@contextmanager
def following(source, target, *flags):
    """Afterwards, `said` is what it has written to standard error."""
    with spawn("relay", source, target, "--follow", *flags) as relay:
        try:
            yield relay
        finally:
            relay.send_signal(signal.SIGINT)
            relay.said = relay.communicate()[1].decode()
    assert (relay.returncode, "Traceback" in relay.said) == (130, False), relay.said


def replace_store(daemon, backup=None, mongod=None):
    """Kill it, and start it on an empty store, or on one that is restored from the backup."""
    daemon.kill()
    database = daemon.database
    if database.startswith("sqlite://"):
        file = daemon.folder / database.removeprefix("sqlite://")
        database = f"sqlite://{file}"
        for each in file.parent.glob(f"{file.name}*"):
            each.unlink()
    else:
        mongod.wipe()
    if backup:
        restore(backup, database)
    daemon.start()
