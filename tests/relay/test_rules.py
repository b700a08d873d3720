"""The relay's pure parts."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from busserver.core.errors import Invalid
from busserver.core.limits import Limits
from busserver.core.messages.intake import Intake
from busserver.core.storage.summary import Summary
from busserver.relay.destination.comparing import Diverged, Evidence, by_part, checksum, lacking
from busserver.relay.destination.requests import Copy, Part, StationPosition, WentBack, unpack
from busserver.relay.hmb.holes import KnownHoles
from busserver.relay.hmb.listing import Listed
from busserver.relay.hmb.mirror import MirroredQueue
from busserver.relay.seedlink.resuming import RANGE_3, Doubt, Listing, Resumption

logs = st.dictionaries(st.integers(0, 12), st.integers(0, 1), min_size=1)


def draft(seq, data, **fields):
    return Intake("relay", Limits(), keep_sender=True).message(
        fields | {"type": "T", "queue": "Q", "seq": seq, "data": data}
    )


@given(logs, logs, st.integers(1, 5))
def test_a_copy_is_extended_only_if_it_agrees_with_its_source_wherever_both_have_a_message(source, copy, batch):
    before, numbers, since = dict(copy), sorted(source), 0
    agrees = all(source.get(seq, data) == data for seq, data in copy.items())
    agrees = agrees and (max(copy) in source or max(copy) > max(source))
    try:
        for at in range(0, len(numbers), batch):
            sent = [draft(seq, source[seq]) for seq in numbers[at : at + batch]]
            stored = {seq: draft(seq, data).numbered(seq, 0) for seq, data in copy.items()}
            part = Part("Q", len(sent), since, 0)
            copy |= {each.seq: source[each.seq] for each in lacking(part, sent, Copy(max(copy) + 1), Evidence(stored))}
            since = sent[-1].seq + 1
    except Diverged:
        assert (agrees, copy) == (False, before)
    else:
        assert (agrees, copy) == (True, before | {seq: data for seq, data in source.items() if seq > max(before)})


def test_a_copy_that_has_gone_back_or_has_another_sender_is_noticed():
    with pytest.raises(WentBack):
        lacking(Part("Q", 1, 5, least_head=5), [draft(5, 0)], Copy(3), Evidence({}))
    with pytest.raises(Diverged):
        stored = {0: draft(0, 0, sender="ann").numbered(0, 0)}
        lacking(Part("Q", 1, 0, 0), [draft(0, 0, sender="bob")], Copy(1), Evidence(stored))


def test_a_checksum_does_not_depend_on_the_order_of_fields():
    one, same, other = (
        checksum(draft(0, each).numbered(0, 0)) for each in ({"a": 1, "b": 2}, {"b": 2, "a": 1}, {"a": 2})
    )
    assert one == same != other


@pytest.mark.parametrize("numbers", [[1], [2, 1], [1, 1], [1, 2, 3], [1, None]])
def test_messages_that_are_not_as_their_part_says_are_refused(numbers):
    with pytest.raises(Invalid):
        by_part([Part("Q", 2, 0, 0)], [draft(seq, 0) for seq in numbers])


@pytest.mark.parametrize(
    "body", [b"", b"\xff\n", b'{"ask": "nothing"}', b'{"ask": "holes", "queue": "Q", "start_seq": -1}']
)
def test_what_is_no_request_is_refused(body):
    with pytest.raises(Invalid, match="not a relay's request"):
        unpack(body)


def test_a_hole_is_asked_for_when_the_source_has_filled_one_or_else_less_and_less_often():
    counted, uncounted = KnownHoles(), KnownHoles()
    for holes in (counted, uncounted):
        holes.add(3, 5, fills=0)
    assert [len(counted.take_due(now, fills)) for now, fills in [(0, 0), (1, 1), (2, 2), (99, 2), (10**6, 2)]] == [
        0,
        1,
        0,
        1,
        0,
    ]
    assert [now for now in range(0, 20_000, 20) if uncounted.take_due(now, None)] == [0, 20, 100, 420, 1700]


@given(st.lists(st.integers(1, 3), max_size=3000))
def test_many_holes_take_little_memory_and_none_is_forgotten(lengths):
    holes, wanted = KnownHoles(), set()
    for index, length in enumerate(lengths * 100):
        holes.add(10 * index, 10 * index + length, 0)
        wanted.add(10 * index + length - 1)
    due = holes.take_due(0, 1)
    assert len(due) <= 1000 and wanted <= {seq for hole in due for seq in range(hole.start_seq, hole.stop_seq)}


def position(station, seq):
    return StationPosition(station, seq, crc=seq % 1000, select=1)


@pytest.mark.parametrize(
    ("numbers", "doubt"),
    [
        (range(11), None),
        (range(10), Doubt.BEGUN_AGAIN),
        (range(11, 20), Doubt.NEXT_IS_OLDEST),
        (range(12, 20), Doubt.PASSED),
    ],
)
def test_a_listing_shows_which_positions_cannot_be_asked_for(numbers, doubt):
    resumption = Resumption([position("A", 10), position("B", 1)], Listing({"A": numbers}, False, False))
    assert (resumption.doubts.get("A"), "A" in resumption.starts, "B" in resumption.starts) == (doubt, not doubt, False)


def test_a_station_goes_on_only_after_its_own_packet_has_come_again():
    last = RANGE_3 - 1
    resumption = Resumption([position(each, last) for each in "ABC"], Listing({}, True, False))
    packets = [
        ("A", last - 1, 0),
        ("A", last, 0),
        ("A", last, last % 1000),
        ("A", 0, 0),
        ("B", 0, 0),
        ("B", 1, 0),
        ("D", 0, 0),
    ]
    assert [resumption.is_new(*each) for each in packets] == [False, False, False, True, False, False, True]
    resumption.give_up()
    assert sorted(resumption.doubts) == ["B", "C"]


def test_on_one_ring_the_packet_that_was_stored_last_decides_for_all_stations():
    def copied(*packets):
        resumption = Resumption([position("B", 90), position("A", 100)], Listing({"A": range(200)}, False, True))
        return list(resumption.starts), [resumption.is_new(*each) for each in packets]

    assert copied(("A", 100, 100), ("B", 101, 0)) == (["A"], [False, True])
    assert copied(("B", 100, 0), ("B", 101, 0), ("C", 102, 0)) == (["A"], [False, False, False])


def test_a_queue_that_is_always_a_little_short_of_the_listing_has_all_of_the_one_before():
    listings = [Listed(Summary(head)) for head in (10, 20, 30)]
    queue = MirroredQueue("Q", listings[0], head=9, cursor=9)
    queue.note(listings[1])
    assert queue.whole_as_of is None
    queue.head = queue.cursor = 29
    queue.note(listings[2])
    assert (queue.is_whole, queue.whole_as_of) == (False, listings[1])
