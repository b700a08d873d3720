from busserver.core.retrying import Backoff


def test_pauses_double_up_to_the_longest_and_differ_by_chance():
    runs = [[each.pause(0) for _ in range(5)] for each in [Backoff(first=1, longest=6) for _ in range(50)]]
    for usual, pauses in zip([1, 2, 4, 6, 6], zip(*runs, strict=True), strict=True):
        assert usual / 2 <= min(pauses) < max(pauses) <= usual * 1.5


def test_patience_counts_from_the_first_failure_and_cuts_the_last_pause_short():
    backoff = Backoff(patience=10, first=4)
    assert not backoff.is_spent(1000)
    backoff.pause(1000)
    assert (backoff.is_spent(1009), backoff.pause(1009)) == (False, 1)
    assert (backoff.is_spent(1010), backoff.pause(1011)) == (True, 0)
    assert Backoff(patience=0).is_spent(0)


def test_a_success_restores_the_patience_and_the_first_pause():
    backoff = Backoff(patience=10, first=1)
    for now in range(5):
        backoff.pause(now)
    backoff.reset()
    assert not backoff.is_spent(100)
    assert backoff.pause(100) <= 1.5


def test_retry_after_is_kept_to_within_reason():
    assert 3 < Backoff().pause(0, retry_after=3) < 3.1
    assert 300 < Backoff().pause(0, retry_after=1e9) < 300.1
    assert 0 < Backoff().pause(0, retry_after=-60) < 0.1
