"""Every Python block of the README and the manual runs, and the notebooks have their outputs."""

import json
import re

import matplotlib.pyplot as plt
import pytest

from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "tutorials").glob("*.ipynb"))


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```$", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    [PAGES[0], *(pytest.param(page, marks=pytest.mark.slow) for page in PAGES[1:] if blocks(page))],
    ids=lambda page: page.name,
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_the_examples_run(page, capsys, request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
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


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda notebook: notebook.stem)
def test_a_notebook_is_stored_as_one_clean_run(notebook):
    cells = [x for x in json.loads(notebook.read_text("utf-8"))["cells"] if "outputs" in x]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    # A warning would show the paths of the machine that ran it.
    assert not any(output.get("name") == "stderr" for output in outputs)
    assert notebook.name in (ROOT / "README.md").read_text("utf-8")
