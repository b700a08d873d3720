"""A small database of each store for each released storage format, and what a server must make of it.

The files in a format's folder never change. For a new one: `python -m tests.released format-4`, or `backup-2`.
"""

import json

import bson

from tests.rig.hmb import at
from tests.rig.nmos import Nmos
from tests.rig.sockets import topic_socket

# However old the files are, nothing in them has expired.
FLAGS = (
    "--nmos",
    "plant",
    "--nmos-expiry",
    600,
    "--socket-session-age",
    "36500d",
    "--public-url",
    "http://bus.example",
)


def observe(daemon):
    """What users can see of it, as JSON."""
    bus, nmos = daemon.bus("demo"), Nmos(daemon)
    queues = bus.get("info").json()["queue"]
    with topic_socket(bus, "phone") as client:
        retained = [(each["topic"], each["body"], each["timestamp"]) for each in client.take(2)]
    seen = {
        "buses": daemon.http.get("/buses").json()["buses"],
        "queues": {
            name: [each[key] for key in ("startseq", "endseq", "count", "topics")] for name, each in queues.items()
        },
        "messages": {name: bus.get(f"sub/{name}?seq=0&keep=false&arrival=true").text for name in queues},
        "bson": [bson.encode(each).hex() for each in bus.read("wave", "bson")],
        "window": [each["seq"] for each in bus.read("wave", starttime=at(15), endtime=at(25), keep=True)],
        "state": {name: bus.get(f"last/{name}").json() for name in queues},
        "retained": retained,
        "nodes": nmos.listed("nodes"),
        "subscriptions": nmos.get("query/v1.3/subscriptions"),
        "next": {name: bus.pub(name, "new")["seq"] for name in ("wave", "emptied", "dropped")},
    }
    return json.loads(json.dumps(seen))
