"""When to ask the source again for numbers that it had no message for. One may have come since, out of order."""

from dataclasses import dataclass

_FIRST_INTERVAL, _GROWTH, _LONGEST_INTERVAL = 20.0, 4, 3600.0
_MOST_HOLES = 1000  # in a queue; beyond it, neighbours count as one


@dataclass(slots=True)
class Hole:
    """The numbers from `start_seq` up to `stop_seq`."""

    start_seq: int
    stop_seq: int
    fills: int  # the source's count of filled holes when it last had nothing here; -1 if that is not known
    due: float = 0
    interval: float = _FIRST_INTERVAL


class KnownHoles:
    """Those of one queue's copy. A hole is asked for less and less often."""

    def __init__(self) -> None:
        self.has_earlier_ones = False  # it also has those that the copy had before this round
        self._holes: list[Hole] = []  # in order

    def add(self, start_seq: int, stop_seq: int, fills: int) -> None:
        if self._holes and start_seq < self._holes[-1].stop_seq:  # a comparison has come past it again
            return
        self._holes.append(Hole(start_seq, stop_seq, fills))
        if len(self._holes) > _MOST_HOLES:
            pairs = zip(self._holes[::2], [*self._holes[1::2], self._holes[-1]], strict=False)
            self._holes = [Hole(one.start_seq, other.stop_seq, -1) for one, other in pairs]

    def add_earlier(self, found: list[tuple[int, int]]) -> None:
        """All that the copy had a moment ago. They take in those that had been added by then."""
        later = [hole for hole in self._holes if not found or hole.start_seq >= found[-1][1]]
        self._holes, self.has_earlier_ones = [], True
        for start_seq, stop_seq in found:
            self.add(start_seq, stop_seq, -1)
        self._holes += later

    def forget_below(self, first_seq: int) -> list[Hole]:
        """Returns those that the source has let go before it was ever asked for them."""
        gone = [hole for hole in self._holes if hole.stop_seq <= first_seq]
        self._holes = self._holes[len(gone) :]
        return [hole for hole in gone if not hole.due]

    def take_due(self, now: float, fills: int | None) -> list[Hole]:
        """`fills` is the source's count, or None if it does not tell. Then a hole is given up within two hours."""
        due = [hole for hole in self._holes if hole.due <= now and hole.fills != fills]
        if fills is None:
            self._holes = [hole for hole in self._holes if hole.interval < _LONGEST_INTERVAL or hole.due > now]
        for hole in due:
            hole.fills = -1 if fills is None else fills
            hole.due, hole.interval = now + hole.interval, min(hole.interval * _GROWTH, _LONGEST_INTERVAL)
        return due
