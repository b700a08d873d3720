"""The manual's commands print what it says."""

import pytest

from tests.rig import ROOT, tool
from tests.rig.manual import Reader, blocks, is_like

PAGES = sorted((ROOT / "docs").glob("*.md"))


@pytest.mark.cold_start
@pytest.mark.parametrize("page", [ROOT / "README.md", *PAGES], ids=lambda page: page.name)
def test_a_page_can_be_followed(page, launch, tmp_path, services):
    def replica_set():
        if len(reader.servers) == 0:
            services("replica").wipe()
        return services("replica").url

    text, reader = page.read_text(), Reader(launch, tmp_path, replica_set)
    tool("curl", "curl")
    if "$ node " in text:
        tool("node", "nodejs")
    assert reader.follow(text) == text.count("\n$ ") > 0


def test_each_page_opens_with_a_command():
    assert [page.name for page in PAGES if "console" not in dict(blocks(page.read_text().partition("\n## ")[0]))] == []


def test_an_answer_that_differs_is_noticed():
    assert [is_like("a\nb 1\n", each) for each in ("a\nb 1\n", "…\nb …\n", "…\na\nb 1\n…\n")] == [True] * 3
    assert [is_like("a\nb 1\n", each) for each in ("a\n", "", "…\nb 2\n", "b …\n", ".\nb 1\n")] == [False] * 5
