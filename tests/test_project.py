"""What must hold of the project as a whole: its layers, its README, its links and its wheel."""

import ast
import os
import re
import shutil
import subprocess
import sys
import time
import zipfile
from collections import Counter
from graphlib import TopologicalSorter
from importlib.util import resolve_name

import pytest

from .rig import ROOT

PACKAGE = ROOT / "busserver"
README = (ROOT / "README.md").read_text()
# A layer imports only from those after it. Inside the core, the same holds again.
LAYERS = [
    "__main__",
    "cli",
    "inputs",
    "daemon",
    "interfaces",
    "relay",
    "backup",
    "web",
    "site",
    "__init__",
    "client",
    "stores",
    "miniseed",
    "core",
    "_version",
]
IN_THE_CORE = [
    "wildcards",
    "buses",
    "bus",
    "hub",
    "trimming",
    "publishing",
    "reading",
    "selection",
    "storage",
    "messages",
]
USED_ONLY_BY = {
    "busserver.stores": {"stores", "daemon", "cli"},
    "busserver.client": {"client", "cli", "inputs", "relay", "__init__"},
    "tornado": {"daemon", "interfaces", "web"},
    "pymongo": {"stores"},
    "sqlite3": {"stores"},
    "pymseed": {"miniseed"},
    "httpx": {"client"},
    "click": {"cli"},
    "busserver.inputs": {"inputs", "cli"},
}
MODULES = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}


def imports():
    """Each module, with each one that it imports, whether at its top, in a function or only for types."""
    for name, path in MODULES.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((name, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                source = resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
                for alias in node.names:
                    candidates = (f"{source}.{alias.name}", f"{source}.{alias.name}.__init__", f"{source}.__init__")
                    yield name, next((each for each in candidates if each in MODULES), source)


def place(module):
    """Its layer, and what it is part of there."""
    return [*module.split("."), ""][1:3]


def rank(module):
    layer, part = place(module)
    return LAYERS.index(layer), [*IN_THE_CORE, part].index(part) if layer == "core" else 0


def test_imports_point_down_the_layers():
    found = list(imports())
    own = [(user, used) for user, used in found if used in MODULES]
    assert ("busserver.web.handler", "busserver.core.grants") in own
    assert [(user, used) for user, used in own if rank(user) > rank(used)] == []
    for package, layers in USED_ONLY_BY.items():
        assert {place(user)[0] for user, used in found if f"{used}.".startswith(f"{package}.")} <= layers, package


def test_no_interface_imports_another():
    pairs = {(tuple(place(user)), tuple(place(used))) for user, used in imports() if used in MODULES}
    between = {(user[1], used[1]) for user, used in pairs if user[0] == used[0] == "interfaces"}
    assert (("hmb", "hmb") in between, [pair for pair in between if pair[0] != pair[1]]) == (True, [])


def test_bus_is_the_only_way_from_an_interface_to_the_hub():
    def is_outer(module):
        return place(module)[0] in ("interfaces", "backup", "web")

    behind_bus = ("hub", "publishing.publisher", "publishing.commits", "publishing.catalog", "trimming")
    hidden = tuple(f"busserver.core.{each}" for each in behind_bus)
    assert [(user, used) for user, used in imports() if is_outer(user) and used.startswith(hidden)] == []

    def attributes(name):
        return {node.attr for node in ast.walk(ast.parse(MODULES[name].read_text())) if isinstance(node, ast.Attribute)}

    ways_in = {"hub", "_hub", "publisher", "committer", "trimmer", "budget", "preparer", "loader", "catalog"}
    assert {"_hub", "publisher", "catalog", "budget", "preparer"} <= attributes("busserver.core.bus")
    assert {name: used for name in filter(is_outer, MODULES) if (used := attributes(name) & ways_in)} == {}
    # A subscription shows its queue, and only the core goes from there to the store.
    assert [name for name in filter(is_outer, MODULES) if "queue.sources" in MODULES[name].read_text()] == []


def test_no_modules_import_each_other_in_a_circle():
    graph = {name: set() for name in MODULES}
    for user, used in imports():
        graph[user].add(used)
    assert set(TopologicalSorter(graph).static_order()) >= set(MODULES)  # it raises for a circle


def test_no_folder_has_more_than_twenty_modules():
    sizes = Counter(path.parent for path in MODULES.values())
    assert {folder: size for folder, size in sizes.items() if size > 20} == {}


def test_every_class_says_what_it_is():
    nodes = [(name, node) for name, path in MODULES.items() for node in ast.walk(ast.parse(path.read_text()))]
    classes = [(name, node) for name, node in nodes if isinstance(node, ast.ClassDef)]
    assert [f"{name}.{node.name}" for name, node in classes if not ast.get_docstring(node)] == [] != classes


def test_every_package_says_where_to_start():
    packages = [path for path in PACKAGE.rglob("__init__.py") if path.parent != PACKAGE]
    assert [path for path in packages if "start" not in ast.get_docstring(ast.parse(path.read_text())).lower()] == []


@pytest.mark.slow
def test_the_tests_have_the_same_ids_whenever_they_are_collected():
    """The workers of a parallel run each collect the tests, and refuse to start unless they agree."""

    def ids(hash_seed):
        command = [sys.executable, "-m", "pytest", "--collect-only", "--quiet", "-p", "no:cacheprovider"]
        environment = os.environ | {"PYTHONHASHSEED": hash_seed}
        listing = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, check=True)
        return [line for line in listing.stdout.splitlines() if "::" in line]

    first = ids("1")
    time.sleep(1)  # so that the clock reads another second
    assert ids("2") == first != []


def test_the_docs_links_lead_somewhere_and_the_readme_lists_every_page():
    pages = list((ROOT / "docs").glob("*.md"))
    assert [page.name for page in pages if f"(docs/{page.name})" not in README] == []
    for page in [ROOT / "README.md", *pages]:
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), (page.name, file)
            assert not anchor or anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-")
                for heading in re.findall(r"(?m)^#+ (.*)", target.read_text())
            ], (page.name, anchor)


@pytest.mark.slow
def test_the_wheel_holds_every_file_of_the_package(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "busserver", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path)
    files = {str(path.relative_to(tmp_path)) for path in (tmp_path / "busserver").rglob("*") if path.is_file()}
    build = "from setuptools.build_meta import build_wheel; build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=tmp_path, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if name.startswith("busserver/")} == files
