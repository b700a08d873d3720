from contextlib import closing

import pytest

from tests.rig import new_name
from tests.rig.mongod import ReplicaSet


@pytest.fixture(scope="package")
def three_members(tmp_path_factory):
    with closing(ReplicaSet(tmp_path_factory.mktemp("set"), 3)) as members:
        yield members


@pytest.fixture
def replica_set(three_members):
    three_members.wipe()
    yield three_members
    for member in three_members.members:
        member.resume() if member.process.poll() is None else member.start()
    three_members.wait_until_whole()


@pytest.fixture
def cluster(replica_set, launch):
    """One bus, as each of several servers has it."""

    def cluster(size=2, *flags, **options):
        name = new_name()
        return [launch(*flags, database=replica_set.url, **options).bus(name) for _ in range(size)]

    return cluster
