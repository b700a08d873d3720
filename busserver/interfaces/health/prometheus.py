"""Verdicts in Prometheus's text format. Its client library would make thousands of series in one long call."""

from collections.abc import Iterator

from .verdicts import FAULTS, Health, Judgement

MEDIA_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_SECONDS = {
    "pace": "The usual time between arrivals",
    "age": "The time since the last arrival",
    "delay": "The time from the end of the newest data to its arrival",
}
_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})

_Labelled = list[tuple[str, Judgement]]


def lines(bus: str, found: list[tuple[str, Health]], with_topics: bool) -> Iterator[bytes]:
    """A few at a time, and sometimes none."""
    queues: list[_Labelled] = []
    topics: list[_Labelled] = []
    for name, health in found:
        labels = f'bus="{bus}",queue="{name.translate(_ESCAPES)}"'
        queues.append([(labels, health.whole)])
        if with_topics:
            topics.append([(f'{labels},topic="{t.translate(_ESCAPES)}"', each) for t, each in health.topics.items()])
        yield b""
    yield from _families("busserver_queue", queues)
    if with_topics:
        yield from _families("busserver_topic", topics)


def _families(prefix: str, groups: list[_Labelled]) -> Iterator[bytes]:
    name = f"{prefix}_fault"
    yield _heading(name, "1 if the verdict is a fault")
    for group in groups:
        series = [f'{name}{{{labels},verdict="{each.verdict}"}} {each.verdict in FAULTS:d}\n' for labels, each in group]
        yield "".join(series).encode()
    for field, help in _SECONDS.items():
        name, index = f"{prefix}_{field}_seconds", Judgement._fields.index(field)
        yield _heading(name, help)
        for group in groups:
            series = [
                f"{name}{{{labels}}} {ms / 1000}\n" for labels, each in group if isinstance(ms := each[index], int)
            ]
            yield "".join(series).encode()


def _heading(name: str, help: str) -> bytes:
    return f"# HELP {name} {help}\n# TYPE {name} gauge\n".encode()
