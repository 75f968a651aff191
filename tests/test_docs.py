"""Every Python block of the README and the manual runs, and the notebooks have their outputs."""

import json
import re
import shutil

import matplotlib.pyplot as plt
import pytest

from tests.support import ROOT, slow, slow_on_both_lines

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("**/*.md"))]
NOTEBOOKS = sorted((ROOT / "tutorials").glob("*.ipynb"))


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```$", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def page_id(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


def example(page):
    """The two dependency lines differ most in ArviZ and in how files are written.

    CI runs the README's example on both lines by itself, from an installed package.
    """
    differs = re.search(r"arviz|\.save\(", "".join(blocks(page)))
    return slow_on_both_lines(page) if differs and page.name != "README.md" else slow(page)


@pytest.mark.parametrize("page", [example(x) for x in PAGES if blocks(x)], ids=page_id)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_the_examples_run(page, capsys, request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "tutorials/kinase_pulse.xml", tmp_path)
    shutil.copytree(ROOT / "tutorials/kinase_study", tmp_path / "kinase_study")
    if page.name != "README.md":
        request.getfixturevalue("x64")
    namespace = {}
    exec("\n".join(blocks(page)), namespace)
    assert namespace["result"].success
    if page.name == "README.md":
        assert "I[60.0]" in capsys.readouterr().out
        assert len(plt.gcf().axes) == 3
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=page_id)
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
    assert notebook.name in (ROOT / "docs/index.md").read_text("utf-8")
