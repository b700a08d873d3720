import asyncio

from hypothesis import given
from hypothesis import strategies as st

from busserver.core.limits import MB, Limits
from busserver.core.publishing.budget import Budget, Reservation

LIMIT, PIECE = 64 * MB, MB // 4
# An account, its body in pieces, and what that grows to.
requests = st.tuples(st.sampled_from("aab"), st.integers(1, 40), st.integers(0, 12 * MB))


@given(st.lists(requests, max_size=20))
def test_requests_at_once_all_end_and_stay_within_the_budget_and_their_shares(wanted):
    reservations = []

    def check(budget):
        assert budget.used == sum(reservation.size for reservation in reservations)
        for accounts, limit in (("ab", LIMIT), ("a", LIMIT // 2), ("b", LIMIT // 2)):
            sizes = sorted(reservation.size for reservation in reservations if reservation.account in accounts)
            assert sum(sizes[: -1 - len(accounts)]) <= limit  # one of each account may overdraw, and a whole one

    async def request(budget, account, pieces, expanded):
        reservations.append(reservation := Reservation(budget, account))
        for count in range(1, pieces + 1):
            await reservation.cover(count * PIECE)
            check(budget)
            await asyncio.sleep(0)
        async with turn:
            reservation.is_whole = True
            await reservation.cover(expanded)
        check(budget)
        await asyncio.sleep(0)
        reservation.release()

    async def run():
        budget = Budget(Limits(max_pending=LIMIT // MB))
        await asyncio.gather(*(request(budget, *each) for each in wanted))
        assert budget.used == 0

    turn = asyncio.Lock()
    asyncio.run(run())
