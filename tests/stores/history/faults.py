"""What goes wrong. Each fault is a function that returns once it has been repaired."""

import signal
import time
from contextlib import ExitStack, suppress
from functools import partial

from pymongo.errors import PyMongoError

from .record import MAX_AGE

DEATHS = ["within a compaction step", "after a compaction step", "before the journal is deleted", "before a sweep"]
# The servers give up on a command sooner than this, so one that is held so long lands after its retry.
LONG_DELAY, SOCKET_TIMEOUT_MS = 3.5, 3000
# Long enough for all that a server knew to be retained, and then deleted.
LONG_ABSENCE = MAX_AGE + 5


def app_name(index):
    return f"server{index}"


def _pause(daemon, seconds):
    daemon.process.send_signal(signal.SIGSTOP)
    time.sleep(seconds)
    daemon.process.send_signal(signal.SIGCONT)


def of_one_server(daemon, random):
    def die(point):
        (daemon.folder / "die.new").write_text(point)
        (daemon.folder / "die.new").rename(daemon.folder / "die")
        assert daemon.process.wait(60) == -signal.SIGKILL
        daemon.start()

    return {"SIGKILL": daemon.restart, "a pause": lambda: _pause(daemon, random.random())} | {
        f"SIGKILL {point}": partial(die, point) for point in DEATHS
    }


def of_a_cluster(daemons, members, random):
    def some_server():
        return app_name(random.randrange(len(daemons)))

    def kill_member(member):
        member.kill()
        time.sleep(random.uniform(0, 4))
        member.start()
        members.wait_until_whole()

    def pause_member(member):
        member.pause()
        time.sleep(random.uniform(0.5, 5))
        member.resume()
        members.wait_until_whole()

    def cut_link():
        name = some_server()
        with ExitStack() as cuts:
            for member in members.members:
                cuts.enter_context(member.cut_off(name))
            time.sleep(random.choice([1, LONG_ABSENCE, LONG_ABSENCE]))
        with members.primary().delaying(["find"], 0.3, appName=name):  # it comes back slow
            time.sleep(4)

    def delay_commands():
        commands = random.choice([["insert"], ["update"], ["delete"], ["find", "aggregate"]])
        seconds = random.choice([0.2, LONG_DELAY, LONG_ABSENCE])
        with members.primary().delaying(commands, seconds, mode={"times": 3}, appName=some_server()):
            time.sleep(1.5)

    def doubt_writes():
        error = {"code": 64, "errmsg": "waiting for replication timed out"}
        with (
            suppress(PyMongoError),
            members.primary().failing(
                ["insert", "update", "delete"], {"activationProbability": 0.3}, writeConcernError=error
            ),
        ):
            time.sleep(1)

    return {
        "a cut link": cut_link,
        "delayed commands": delay_commands,
        "writes that end in doubt": doubt_writes,
        "a killed server": lambda: random.choice(daemons).restart(),
        "a paused server": lambda: _pause(random.choice(daemons), random.choice([1, 1, LONG_ABSENCE])),
        "a killed member": lambda: kill_member(random.choice([members.primary(), *members.members])),
        "a paused member": lambda: pause_member(random.choice([members.primary(), *members.members])),
    }
