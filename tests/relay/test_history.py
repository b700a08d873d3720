"""A chain of three servers, under a seeded series of faults. RELAY_SEEDS and RELAY_FAULTS make it longer.

Each link has two relays: one mirrors the bus `demo`, and one pulls the bus `wave` by SeedLink. The middle server runs
its own, and the last is written to by the command. The middle one is on MongoDB.
"""

import os
import random
import time
from collections import Counter
from contextlib import ExitStack
from itertools import count, pairwise

import pytest

from tests.backup import back_up
from tests.cli import run, spawn
from tests.rig import eventually
from tests.rig.daemon import IMPATIENT
from tests.rig.hmb import message, payloads
from tests.rig.link import Link
from tests.rig.seedlink import Network, wave

from . import contents, records, relay_table, relays, replace_store

STATIONS = ("GE_WLF", "GE_APE", "GE_NEW")
SEEDS, FAULTS = (int(os.environ.get(name, default)) for name, default in (("RELAY_SEEDS", 2), ("RELAY_FAULTS", 12)))


class Chain:
    def __init__(self, launch, mongod, stack):
        self.mongod, self.stack = mongod, stack
        first = Network(launch, database="sqlite://first.db")
        self.links = [Link(first.daemon.port), Link(first.seedlink_port)]
        tables = "".join(relay_table(*each) for each in self.sources(self.links))
        middle = Network(launch, database=mongod.url, config=tables, program=IMPATIENT)
        self.links += [Link(middle.daemon.port), Link(middle.seedlink_port)]
        self.servers = [first.daemon, middle.daemon, launch(database="sqlite://last.db")]
        self.commands = [self.command(*each) for each in self.sources(self.links[2:])]
        self.backups, self.numbers, self.replaced = {}, count(), set()
        for link in self.links:
            stack.callback(link.close)

    def sources(self, links):
        return [(f"http://127.0.0.1:{links[0].port}/demo", "demo"), (f"seedlink://127.0.0.1:{links[1].port}", "wave")]

    def command(self, source, bus):
        arguments = ["relay", source, f"{self.servers[2].url}/{bus}", "--follow"]
        process = self.stack.enter_context(spawn(*arguments, program=IMPATIENT, stdout=None, stderr=None))
        self.stack.callback(process.kill)
        return process

    def publish(self, chance, queues):
        numbers = [next(self.numbers) for _ in range(chance.randint(1, 30))]
        self.servers[0].bus("demo").send(*[message(n, chance.choice(queues)) for n in numbers])
        waves = [
            wave(n, f"{chance.choice(STATIONS).replace('_', '.')}..{chance.choice(['BHZ', 'LHZ'])}") for n in numbers
        ]
        self.servers[0].bus("wave").send(*waves, form="bson")

    def strike(self, chance):
        index, link = chance.randrange(3), chance.choice(self.links)
        server = self.servers[index]
        fault = chance.choice(["kill", "kill a command", "cut", "mute", "back up", "restore", "restore", "replace"])
        print(fault, index, self.numbers)
        match fault:
            case "kill":
                server.restart()
            case "kill a command":
                self.commands[index % 2].kill()
                self.commands[index % 2] = self.command(*self.sources(self.links[2:])[index % 2])
            case "cut":
                link.cut()
            case "mute":
                link.mute()
            case "restore" if index in self.backups:
                replace_store(server, self.backups[index], self.mongod)
            case "replace":
                replace_store(server, None, self.mongod)
                self.backups.pop(index, None)
                self.replaced.add(index)
            case _:
                self.backups[index] = back_up(server, server.folder / f"{index}.backup")


def missing(source, copy, queue):
    copied = {each["seq"]: each for each in contents(copy, queue)}
    return [each["seq"] for each in contents(source, queue) if copied.get(each["seq"]) != each]


@pytest.mark.slow
@pytest.mark.timeout(120 + 10 * FAULTS)
@pytest.mark.parametrize("seed", range(SEEDS))
def test_each_copy_has_all_that_its_source_has_once_or_has_said_why_not(launch, mongod, seed):
    chance, queues = random.Random(seed), ["Q0"]
    with ExitStack() as stack:
        chain = Chain(launch, mongod, stack)
        for turn in range(FAULTS):
            queues += [f"Q{turn + 1}"] * (turn % 3 == 0)
            for _ in range(chance.randint(1, 4)):
                chain.publish(chance, queues)
                time.sleep(chance.random() / 4)  # so that a fault finds the relays at any point
            chain.strike(chance)
        chain.publish(chance, queues := [*queues, "LAST"])
        first, middle, last = chain.servers
        for source, copy in pairwise(server.bus("wave") for server in chain.servers):
            eventually(
                lambda s=source, c=copy: all(set(records(s, each)) <= set(records(c, each)) for each in STATIONS)
            )
            assert [each for each in STATIONS if max(Counter(records(copy, each)).values(), default=1) > 1] == []

        def is_settled(source, copy, stopped):
            return all(not missing(source.bus("demo"), copy.bus("demo"), each) for each in set(queues) - set(stopped))

        eventually(lambda: is_settled(first, middle, relays(middle)[0]["stopped"]))
        result = run("relay", f"{middle.url}/demo", f"{last.url}/demo")
        stopped = result.stderr.decode().partition("not copied whole: ")[2].strip().split(", ")
        assert is_settled(middle, last, stopped) and result.returncode == (stopped != [""]), result.stderr
        assert [command.poll() for command in chain.commands] == [None, None]
        if 0 not in chain.replaced:  # nothing else gives a number to two messages
            assert [each for each in relays(middle)[0]["stopped"].values() if "goes on if" not in each] == []
        for server in (middle, last):
            for queue in queues:
                numbers = payloads(contents(server.bus("demo"), queue))
                # A first server that is replaced may use lower numbers than it did, which the copies have left free.
                assert sorted(set(numbers)) == (sorted(numbers) if 0 in chain.replaced else numbers), queue
