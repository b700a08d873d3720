"""Taking turns, medians, and the table."""

from statistics import median

UNITS = {"per_s": "/s", "p50_ms": " ms", "p99_ms": " ms", "ms": " ms", "us": " µs", "kb_each": " KB", "mb": " MB"}


class Report:
    def __init__(self, rounds):
        self.rounds = rounds

    def table(self, title, *columns):
        print(f"\n### {title}\n\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}", flush=True)

    def medians(self, *measurements):
        """The measurements take turns, so that a machine that slows down slows all of them."""
        rounds = [[measure() for measure in measurements] for _ in range(self.rounds)]
        return [{key: median(run[key] for run in runs) for key in runs[0]} for runs in zip(*rounds, strict=True)]

    def row(self, *cells):
        print(f"| {' | '.join(cells)} |", flush=True)

    def ratio(self, name, key, base, ours, target=""):
        """`target` is like "≥ 6". `base` is None if there is nothing to compare with."""
        if base is None:
            return self.row(name, "", shown(ours, key), "", target)
        ratio = ours[key] / base[key]
        return self.row(name, shown(base, key), shown(ours, key), f"{ratio:.2f}", verdict(ratio, target))

    def compare(self, name, key, base, ours, target=""):
        self.ratio(name, key, *(self.medians(base, ours) if base else [None, *self.medians(ours)]), target)


def shown(figures, key):
    value = figures[key]
    return (
        f"{value / 1000:,.1f}k"
        if value >= 1000 and key == "per_s"
        else f"{value:.3g}"
        if value < 100
        else f"{value:,.0f}"
    ) + UNITS[key]


def verdict(value, target):
    if not target:
        return ""
    sign, bound = target.split()[:2]
    return target + ("" if (value >= float(bound) if sign == "≥" else value <= float(bound)) else ", missed")
