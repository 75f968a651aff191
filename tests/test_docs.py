"""Every Python block of the README and the manual runs, each page from top to bottom."""

import re

import matplotlib.pyplot as plt
import pytest

from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```$", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_the_examples_run(page, capsys, request):
    if page.name != "README.md":
        request.getfixturevalue("x64")
    namespace = {}
    exec("\n".join(blocks(page)), namespace)
    assert namespace["result"].success
    if page.name == "README.md":
        assert "I[60.0]" in capsys.readouterr().out
        assert len(plt.gcf().axes) == 3
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
