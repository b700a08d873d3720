from tests.rig.killing import work_through_kills


def test_every_job_is_done_or_dead_though_workers_and_the_server_are_killed(start, tmp_path):
    work_through_kills([start().bus()], tmp_path, kills=5)
