"""The manual's tables that are made from the code. `scripts/reference` writes them, and a test says when to run it.

A page has `<!-- made: NAME -->` before such a table, and the sample settings have `# made: NAME`.
"""

import re
from itertools import groupby

from busserver.core.errors import Refusal
from busserver.core.limits import LIMITS
from busserver.daemon.server import Server
from busserver.interfaces.openapi.document import operations_of
from busserver.interfaces.openapi.interface import OpenApi
from busserver.site.settings import Settings
from busserver.stores import make_store
from busserver.web.refusals import status_of

from .rig import ROOT

FILES = [*sorted((ROOT / "docs").glob("*.md")), ROOT / "config/busserver.toml"]


def declared_handlers():
    interfaces = Server(Settings(), make_store("memory://")).interfaces
    return next(each for each in interfaces if isinstance(each, OpenApi)).handlers


def _table(columns, rows):
    lines = [columns, *rows]
    head, *body = [f"| {' | '.join(map(str, line))} |\n" for line in lines]
    return "".join([head, "|---" * len(columns) + "|\n", *body])


def _routes(handlers):
    rows = []
    for handler in handlers:
        for (summary, needs), same in groupby(
            operations_of(handler).items(), lambda each: (each[1].summary, each[1].needs)
        ):
            rows.append((f"`{', '.join(method for method, _ in same)} {handler.path}`", summary, needs.value))
    return _table(("Route", "What it does", "It needs"), rows)


def _kinds(kind=Refusal):
    for each in kind.__subclasses__():
        if "code" in vars(each):
            yield each
        yield from _kinds(each)


def codes():
    """Each with its status and its meaning, but for the limits'."""
    return sorted((status_of(kind), kind.code, kind.__doc__) for kind in _kinds())


def _limits():
    rows = []
    for name, limit in LIMITS.items():
        about = limit.metadata
        flag = f" (`{about['short']}`)" if about["short"] else ""
        default = f"{limit.default:,}" if limit.default else ""
        rows.append((f"`{name}`{flag}", default, f"{about['help']} {about['note']}".strip(), status_of(about["past"])))
    return _table(("Setting", "Default", "What it bounds", "Past it"), rows)


def _sample_limits():
    """A line with three spaces has an example, and not a default."""
    example = {"max_expanded": 80, "max_containers": 1_000_000}
    return "".join(
        f"# {limit.metadata['help']}\n#{' ' if limit.default else '   '}{name} = {limit.default or example[name]}\n"
        for name, limit in LIMITS.items()
    )


def up_to_date(text):
    made = {f"routes of {title}": _routes(handlers) for title, handlers in declared_handlers().items()}
    made["codes"] = _table(("Status", "Code", "Meaning"), [(status, f"`{code}`", doc) for status, code, doc in codes()])
    made |= {"limits": _limits(), "sample limits": _sample_limits()}
    pattern = r"(?m)^(<!-- made: (.*) -->\n|# made: (.*)\n)(?:.+\n)*"
    return re.sub(pattern, lambda found: found[1] + made[found[2] or found[3]], text)


if __name__ == "__main__":
    for file in FILES:
        file.write_text(up_to_date(file.read_text()))
