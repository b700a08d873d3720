"""Run inside a network namespace with two interfaces: starts a server, and prints what multicast DNS says of it."""

import json
import socket
import subprocess
import sys

from zeroconf import DNSOutgoing, DNSQuestion, ServiceBrowser, Zeroconf

from . import eventually
from .daemon import BUSSERVER

SERVICES = [f"_nmos-{name}._tcp.local." for name in ("register", "registration", "query")]
HERE, ELSEWHERE = "127.0.0.1", "192.0.2.1"
# A question from the other end of a veth pair does not come in by loopback.
_ASK_ELSEWHERE = (
    "ip link add v1 type veth peer name v0 netns $PPID && ip addr add 192.0.2.2/24 dev v1 && ip link set v1 up"
)


def is_answered_at(address):
    question = DNSOutgoing(0, multicast=False)
    question.add_question(DNSQuestion(SERVICES[0], 12, 1))
    with socket.socket(type=socket.SOCK_DGRAM) as asker:
        asker.settimeout(1.5)
        asker.sendto(question.packets()[0], (address, 5353))
        try:
            return b"busserver" in asker.recv(9000)
        except TimeoutError:
            return False


def is_answered_elsewhere():
    ask = f'{_ASK_ELSEWHERE} && echo && read _ && exec "$0" -m tests.rig.browsing ask'
    command = ["unshare", "-n", "sh", "-c", ask, sys.executable]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as asker:
        asker.stdout.readline()
        subprocess.run(f"ip addr add {ELSEWHERE}/24 dev v0 && ip link set v0 up", shell=True, check=True)
        return json.loads(asker.communicate(b"\n")[0])


def browse(flags):
    assert not subprocess.check_output(["ip", "-brief", "link", "show", "up"]), "this is not a namespace of its own"
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    names, found = {}, {}

    def on_change(service_type, name, state_change, **_):
        names.pop(name) if state_change.name == "Removed" else names.setdefault(name, service_type)

    command = [*BUSSERVER, "serve", "-D", "memory://", "--nmos", "plant", *flags]
    with Zeroconf([HERE]) as zeroconf, subprocess.Popen(command, stdout=subprocess.DEVNULL) as server:
        try:
            ServiceBrowser(zeroconf, SERVICES, [on_change])
            eventually(lambda: len(names) == 3)
            for name, service in names.copy().items():
                record = zeroconf.get_service_info(service, name)
                found[service] = [record.parsed_addresses(), record.port, record.decoded_properties]
            found["answers"] = [is_answered_at(HERE), is_answered_elsewhere()]
        finally:
            server.terminate()
        eventually(lambda: not names)  # it has said goodbye
    return found


if __name__ == "__main__":
    print(json.dumps(is_answered_at(ELSEWHERE) if sys.argv[1] == "ask" else browse(sys.argv[1:])))
