import argparse
import platform
import resource

from . import (
    backups,
    centre,
    cluster,
    mongo,
    neighbours,
    network,
    nmos,
    relays,
    seedlink,
    single,
    soak,
    sockets,
    stations,
    topics,
    work,
)
from .report import Report
from .workloads import WORKLOADS

SECTIONS = {
    "itself": single.against_itself,
    "scale": single.at_scale,
    "mongodb": mongo.against_pymongo,
    "network-sqlite": network.on_sqlite,
    "network-mongodb": network.on_mongodb,
    "network-scale": network.at_scale,
    "neighbours": neighbours.beside_costly_requests,
    "cluster": cluster.two_servers,
    "sockets": sockets.against_bare_tornado,
    "topics": topics.a_topic_each,
    "work": work.against_jetstream,
    "relay": relays.backlog,
    "repeats": relays.repeats,
    "relay-idle": relays.idle,
    "nmos": nmos.large_registry,
    "seedlink": lambda report: seedlink.against_ringserver(report, arguments.ringserver),
}
LONG_SECTIONS = {"soak": soak.soak, "stations": stations.soak, "backup": backups.large_store}
LONG_SECTIONS["fdsn"] = centre.large_store

parser = argparse.ArgumentParser(
    "scripts/bench", description="Start fresh servers on loopback, and print medians and ratios."
)
parser.add_argument(
    "parts",
    nargs="*",
    metavar="PART",
    help=f"hmb {' '.join([*SECTIONS, *WORKLOADS])} (default: all), or {' '.join(LONG_SECTIONS)}",
)
parser.add_argument("--peer", metavar="PATH", help="an httpmsgbus binary that listens on 127.0.0.1")
parser.add_argument("--ringserver", metavar="PATH", help="a ringserver binary that listens on 127.0.0.1")
parser.add_argument("--rounds", type=int, default=3)
arguments = parser.parse_args()
parts = arguments.parts or ["hmb", *SECTIONS]
if unknown := set(parts) - {"hmb", *LONG_SECTIONS, *SECTIONS, *WORKLOADS}:
    parser.error(f"no such part: {min(unknown)}")

resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
print(f"Python {platform.python_version()} on {platform.machine()}, medians of {arguments.rounds}")
report = Report(arguments.rounds)
if (only := set(parts) & set(WORKLOADS)) or "hmb" in parts:
    single.against_peer(report, arguments.peer, only)
for name, section in (SECTIONS | LONG_SECTIONS).items():
    if name in parts:
        section(report)
