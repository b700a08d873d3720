"""Following a page of the manual, as its reader does."""

import os
import re
import select
import shlex
import signal
import subprocess
import sys
from contextlib import suppress

from . import PATIENCE, ROOT, free_port

REPLICA_SET = "mongodb://db1,db2,db3/?replicaSet=rs"
_FILE_NAME = re.compile(r"(?:#|//|<!--) (\w+\.\w+)(?: -->)?\n")
# The variables and functions of one command are there for the next.
_SHELL = "set -a; source .state; {}\nstatus=$?; (export -p; declare -f) > .state; exit $status"


def blocks(text):
    """Each one's language and text."""
    return re.findall(r"(?ms)^```(\w*)\n(.*?)^```", text)


def is_like(found, expected):
    """… stands for anything, and on a line of its own for any lines, or none."""
    pattern = re.escape(expected).replace("…\\\n", "…\0").replace("…", ".*").replace("\0", "\n?")
    return re.fullmatch(pattern.removesuffix("\\\n") + "\n*", found, re.DOTALL) is not None


class Reader:
    """It has a folder and a server. The ports that the manual names stand for free ones."""

    def __init__(self, launch, folder, replica_set):
        self.launch, self.folder, self.replica_set = launch, folder, replica_set
        self.servers, self.ports = {}, {"18000": free_port(), "16000": free_port()}
        (folder / ".state").touch()

    def translated(self, text):
        text = text.replace("scripts/bench", "python -m tests.bench")
        return re.sub(r"\b(8000|8001|16000|18000)\b", lambda port: str(self.ports.get(port[0], port[0])), text)

    def follow(self, text):
        """Returns how many commands there were. A block that begins with a file's name is saved as that."""
        commands, files = 0, []
        for language, block in blocks(text):
            if name := _FILE_NAME.match(block):
                files.append((name[1], block))
            for command, answer in re.findall(r"(?m)^\$ (.*)\n((?:(?!\$ ).*\n)*)", block * (language == "console")):
                if not command.startswith("busserver serve") and not self.servers:
                    self.serve([])
                while files:
                    name, content = files.pop()
                    (self.folder / name).write_text(self.translated(content))
                self.check(command, answer)
                commands += 1
        return commands

    def serve(self, flags):
        """In place of one that has that port. Returns what it prints."""
        options = dict(zip(flags[::2], map(self.translated, flags[1::2]), strict=True))
        port, database = (
            dict(zip(flags[::2], flags[1::2], strict=True)).get("-P", "8000"),
            options.pop("-D", "sqlite://busserver.db"),
        )
        options.pop("-P", None)
        options |= {"--seedlink-port": self.ports["18000"]} if "--seedlink" in options else {}
        if port in self.servers:
            self.servers[port].close()
        database = self.replica_set() if database == REPLICA_SET else database
        server = self.servers[port] = self.launch(
            *(word for pair in options.items() for word in pair), database=database
        )
        self.ports[port] = server.port
        return server.greeting

    def check(self, command, answer):
        if command.startswith("busserver serve") and command.endswith(" &"):
            found = self.serve(shlex.split(command)[2:-1]) * bool(answer)
        elif command.startswith("cat ") and not (shown := self.folder / command[4:]).exists():
            shown.write_text(found := answer)
        else:
            found = self.run(self.translated(command), self.translated(answer))
        assert is_like(found, self.translated(answer).removesuffix("^C\n")), f"$ {command}\n{found}"

    def run(self, command, answer):
        """What a terminal shows. A command whose answer ends with ^C is stopped once it has given the rest."""
        path = f"{os.path.dirname(sys.executable)}:{os.environ['PATH']}"
        own = {
            "PATH": path,
            "no_proxy": "*",
            "PYTHONPATH": str(ROOT),
            "MPLBACKEND": "agg",
            "CURL_HOME": str(self.folder),
        }
        (self.folder / ".curlrc").write_text("no-progress-meter\n")  # as on a terminal
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "bufsize": 0, "start_new_session": True}
        with subprocess.Popen(
            ["bash", "-c", _SHELL.format(command)], cwd=self.folder, env=os.environ | own, **options
        ) as shell:
            try:
                found = b""
                while select.select([shell.stdout], [], [], PATIENCE)[0] and (more := shell.stdout.read(65536)):
                    found += more
                    if answer.endswith("^C\n") and is_like(found.decode(), answer.removesuffix("^C\n")):
                        return found.decode()
                assert (shell.wait(1), answer.endswith("^C\n")) == (0, False), f"$ {command}\n{found.decode()}"
                return found.decode()
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(shell.pid, signal.SIGKILL)
