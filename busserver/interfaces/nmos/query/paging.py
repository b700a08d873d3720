"""IS-04's paging. A page is the matches whose stamps lie after `since` and up to `until`, newest first."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Mapping
from operator import attrgetter
from typing import NamedTuple
from urllib.parse import quote, unquote_plus

from busserver.core.errors import Invalid, quoted
from busserver.core.tasks import paced
from busserver.interfaces.nmos.model.shapes import count_in
from busserver.interfaces.nmos.state.entries import MirrorEntry

PARAMETERS = ("paging.since", "paging.until", "paging.limit", "paging.order")
DEFAULT_LIMIT, _HIGHEST_LIMIT = 100, 1000
_LONGEST_LINKS = 56_000  # many clients take no more than 64 KB of headers, so a long query gets two links, or none
_ORDERS = {"update": attrgetter("updated"), "create": attrgetter("created")}


def _parse_stamp(name: str, text: str | None) -> int | None:
    if text is None:
        return None
    if text.count(":") != 1:
        raise Invalid(f"{name}: expected TAI seconds and nanoseconds, as in 1769860842:0, not {quoted(text)}")
    seconds, nanoseconds = (count_in(name, part) for part in text.split(":"))
    return seconds * 10**9 + nanoseconds


def _stamp_text(stamp: int) -> str:
    return "{}:{}".format(*divmod(stamp, 10**9))


class ListPage(NamedTuple):
    """What is sent, and the bounds that would give it again."""

    items: list[bytes]
    since: int
    until: int
    limit: int

    def headers(self, url: str, query: str) -> dict[str, str]:
        """`query` is the request's, as it came. The links keep its spelling, on which RQL depends."""
        since, until = _stamp_text(self.since), _stamp_text(self.until)
        replaced = ("paging.since", "paging.until", "paging.limit", "access_token", "")
        kept = [field for field in query.split("&") if unquote_plus(field.partition("=")[0]) not in replaced]
        same = quote(f"{url}?{'&'.join([*kept, f'paging.limit={self.limit}'])}", safe="%/:?&=+,;@()[]!$'*")
        bounds = {
            "prev": f"&paging.until={since}",
            "next": f"&paging.since={until}",
            "first": "&paging.since=0:0",
            "last": "",
        }
        links = [f'<{same}{bound}>; rel="{name}"' for name, bound in bounds.items()]
        links = links[: _LONGEST_LINKS // len(links[0]) // 2 * 2]
        headers = {"X-Paging-Since": since, "X-Paging-Until": until, "X-Paging-Limit": str(self.limit)}
        return headers | ({"Link": ", ".join(links)} if links else {})


class Paging:
    """What one request asks for. With none of the parameters it gets the whole list, oldest first."""

    def __init__(self, parameters: Mapping[str, str]) -> None:
        self._is_wanted = bool(parameters.keys() & PARAMETERS)
        self._since, self._until = (_parse_stamp(name, parameters.get(name)) for name in PARAMETERS[:2])
        if self._since is not None and self._until is not None and self._since > self._until:
            raise Invalid("paging.since: it is later than paging.until")
        self._limit = min(count_in("paging.limit", parameters.get("paging.limit", str(DEFAULT_LIMIT))), _HIGHEST_LIMIT)
        if (order := parameters.get("paging.order", "update")) not in _ORDERS:
            raise Invalid(f"paging.order: expected create or update, not {quoted(order)}")
        self._stamp_of: Callable[[MirrorEntry], int] = _ORDERS[order]

    async def page(
        self, entries: Iterable[MirrorEntry], latest: int, shown: Callable[[MirrorEntry], bytes | None]
    ) -> ListPage:
        """`latest` is the highest stamp so far. `shown` gives an entry's JSON if it matches."""
        if not self._is_wanted:
            items = [json async for entry in paced(list(entries)) if (json := shown(entry))]
            return ListPage(items, 0, latest, max(len(items), DEFAULT_LIMIT))
        since, goes_forward = self._since or 0, self._since is not None
        until = max(latest, since) if self._until is None else self._until
        if not self._limit:
            return ListPage([], since, since, 0) if goes_forward else ListPage([], until, until, 0)
        ordered = sorted(entries, key=self._stamp_of)
        start, stop = (bisect_right(ordered, bound, key=self._stamp_of) for bound in (since, until))
        items, last_taken = [], 0
        async for entry in paced(ordered[start:stop] if goes_forward else reversed(ordered[start:stop])):
            if (json := shown(entry)) is None:
                continue
            if len(items) == self._limit:  # this one is for the next page
                since, until = (since, last_taken) if goes_forward else (self._stamp_of(entry), until)
                break
            items.append(json)
            last_taken = self._stamp_of(entry)
        return ListPage(items[::-1] if goes_forward else items, since, until, self._limit)
