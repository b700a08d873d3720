import os
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager, suppress

import pymongo
from pymongo.errors import PyMongoError

from . import eventually, free_port, missing

DATA_COMMANDS = ["find", "getMore", "aggregate", "insert", "update", "delete", "listCollections", "listDatabases"]
ALL_COMMANDS = [*DATA_COMMANDS, "hello", "isMaster", "ping", "findAndModify", "listIndexes", "createIndexes"]


def named(url, app_name, **options):
    """The URL with which a server can be told from the others."""
    query = "&".join(f"{name}={value}" for name, value in {"appName": app_name, **options}.items())
    return f"{url}&{query}" if "?" in url else f"{url}/?{query}"


def find_mongod():
    installed = os.path.join(sys.prefix, "mongodb", "bin")  # by `install_mongod` in scripts/venv.sh
    return os.environ.get("MONGOD") or shutil.which("mongod") or shutil.which("mongod", path=installed)


class Mongod:
    def __init__(self, folder, *options, cache_gb=0.5):
        self.binary = find_mongod() or missing("needs mongod: put it on the PATH, or name it in MONGOD")
        self.folder, self.options, self.port = folder, options, free_port()
        self.cache_gb = str(cache_gb)
        self.host = f"127.0.0.1:{self.port}"
        self.url = f"mongodb://{self.host}"
        self.client = pymongo.MongoClient(self.url, directConnection=True, serverSelectionTimeoutMS=20_000)
        folder.mkdir(parents=True, exist_ok=True)
        self.start()

    def start(self):
        command = [self.binary, "--dbpath", self.folder, "--port", str(self.port), "--bind_ip", "127.0.0.1"]
        command += [
            "--nounixsocket",
            "--wiredTigerCacheSizeGB",
            self.cache_gb,
            "--setParameter",
            "enableTestCommands=1",
            "--setParameter",
            "diagnosticDataCollectionEnabled=false",
        ]
        with open(self.folder / "log", "ab") as log:
            self.process = subprocess.Popen([*command, *self.options], stdout=log, stderr=log)
        try:
            eventually(self.hello, 60)
        except BaseException:
            self.kill()
            raise

    def hello(self):
        assert self.process.poll() is None, (self.folder / "log").read_text()[-2000:]
        # A new client each time: one that has seen the server down can take long to look again.
        options = {"directConnection": True, "serverSelectionTimeoutMS": 1000, "socketTimeoutMS": 1000}
        with (
            suppress(OSError, PyMongoError),
            socket.create_connection(("127.0.0.1", self.port)),
            pymongo.MongoClient(self.url, **options) as probe,
        ):
            return probe.admin.command("hello")

    @contextmanager
    def failing(self, commands, mode="alwaysOn", **how):
        """MongoDB's fail point for commands. `appName` picks one server's, and `namespace` one collection's."""
        self.client.admin.command(
            "configureFailPoint", "failCommand", mode=mode, data={"failCommands": commands, **how}
        )
        try:
            yield
        finally:
            self.client.admin.command("configureFailPoint", "failCommand", mode="off")

    def cut_off(self, app_name):
        return self.failing(ALL_COMMANDS, closeConnection=True, appName=app_name)

    def delaying(self, commands, seconds, **how):
        return self.failing(commands, blockConnection=True, blockTimeMS=int(seconds * 1000), **how)

    def count_commands(self, *names):
        counts = self.client.admin.command("serverStatus")["metrics"]["commands"]
        return sum(counts[name]["total"] for name in names or DATA_COMMANDS)

    def pause(self):
        self.process.send_signal(signal.SIGSTOP)
        os.waitpid(self.process.pid, os.WUNTRACED)  # on a busy disk, its threads can run on for a while

    def resume(self):
        self.process.send_signal(signal.SIGCONT)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def wipe(self):
        for name in set(self.client.list_database_names()) - {"admin", "config", "local"}:
            self.client.drop_database(name)

    def close(self):
        self.resume()
        with pymongo.timeout(1):
            self.client.close()
        self.kill()
        shutil.rmtree(self.folder)


class ReplicaSet:
    def __init__(self, folder, size):
        self.members = [Mongod(folder / str(n), "--replSet", "rs", "--oplogSize", "200") for n in range(size)]
        members = [{"_id": n, "host": member.host} for n, member in enumerate(self.members)]
        settings = {"electionTimeoutMillis": 2000, "heartbeatIntervalMillis": 500}
        self.members[0].client.admin.command("replSetInitiate", {"_id": "rs", "members": members, "settings": settings})
        self.url = f"mongodb://{','.join(member.host for member in self.members)}/?replicaSet=rs"
        self.wait_until_whole()

    def primary(self):
        running = [member for member in self.members if member.process.poll() is None]
        return eventually(lambda: next((m for m in running if (m.hello() or {}).get("isWritablePrimary")), None), 60)

    def wait_until_whole(self):
        for member in self.members:
            eventually(
                lambda m=member: (hello := m.hello() or {}).get("secondary") or hello.get("isWritablePrimary"), 60
            )
        self.primary()

    @property
    def client(self):
        return self.primary().client

    def wipe(self):
        self.primary().wipe()

    def close(self):
        for member in self.members:
            member.close()
