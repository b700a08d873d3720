from concurrent.futures import ThreadPoolExecutor

from tests.rig.hmb import payloads
from tests.rig.killing import work_through_kills
from tests.rig.work import Group


def test_servers_share_a_group(cluster):
    here, there = cluster()
    here.fill(3)
    one, other = Group(here), Group(there)
    assert [one.take(), other.take(), other.ack(0), one.ack(0), one.nack(1, 1)] == [[(0, 1)], [(1, 1)], 1, 0, 200]
    assert [other.take(max=9), one.nack(1, 1), one.take()] == [[(1, 2), (2, 1)], 409, []]
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(one.take, wait=20)
        here.daemon.wait_for_readers(1, "work")
        assert [other.nack(2, 1), waiting.result()] == [200, [(2, 2)]]
    assert [there.request("DELETE", "groups/Q/g").status_code, one.post("ack", [1]).status_code] == [204, 404]
    for _ in range(15):  # a take makes it again, though this server has not yet heard that it is gone
        assert [one.take(), there.request("DELETE", "groups/Q/g").status_code] == [[(0, 1)], 204]


def test_expect_lets_one_of_several_servers_win(cluster):
    buses = cluster()
    with ThreadPoolExecutor() as pool:
        for head in range(20):
            answers = pool.map(lambda bus, head=head: bus.post(f"pub/Q?expect={head}", json=head), buses * 2)
            assert sorted(each.status_code for each in answers) == [200, 409, 409, 409]
    assert payloads(buses[0].read()) == list(range(20))


def test_every_job_is_done_or_dead_though_workers_servers_and_the_primary_are_killed(cluster, replica_set, tmp_path):
    work_through_kills(cluster(), tmp_path, kills=6, other_fault=lambda: replica_set.primary().kill())
