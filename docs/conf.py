"""Sphinx settings. The site's root is the repository's, so that relative links work in both.

What only Sphinx can read is added here, and the pages stay plain Markdown.
"""

from __future__ import annotations

import inspect
import re
from typing import Any

import pnup_ppl

project, release = "pnup_ppl", pnup_ppl.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "docs/index"
include_patterns = [
    "README.md",
    "CHANGELOG.md",
    "docs/**.md",
    "tutorials/*.ipynb",
    "tests/reference/README.md",
]
exclude_patterns = [".*", "build"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"
nitpicky = True
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
nitpick_ignore_regex = [("py:exc", "ValueError")]

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = html_copy_source = False

_WITH_MEMBERS = ("Mixture", "Quantity", "Sensitivity", "Solution", "Path")
# What Doses inherits is for the solvers.
_WITH_OWN_MEMBERS = ("SbmlModel", "PetabProblem", "PetabFit", "Doses")
_REDIRECT = f"""<!DOCTYPE html>
<meta charset="utf-8">
<meta http-equiv="refresh" content="0; url={root_doc}.html">
<title>{html_title}</title>
<a href="{root_doc}.html">The manual</a>
"""


def _contents(index: str) -> str:
    """Return a sidebar with the pages that each table of the manual's index lists."""
    trees = []
    for caption, section in re.findall(r"^## (.*?)\n(.*?)(?=^## |\Z)", index, re.S | re.M):
        if pages := re.findall(r"^\| \[.*?\]\((.*?\.(?:md|ipynb))\)", section, re.M):
            trees.append("\n".join(["```{toctree}", ":hidden:", f":caption: {caption}", *pages]))
    return "".join(f"\n{tree}\n```\n" for tree in trees)


def _reference(page: str) -> str:
    """Return a section for each row of the page's table."""
    lines, listed = [], []
    for purpose, names in re.findall(r"^\| (.*?) \| (`.*`) \|$", page, re.M):
        lines += [f"\n## {purpose[0].upper()}{purpose[1:]}\n", "```{eval-rst}"]
        for name in re.findall(r"`(\w+)`", names):
            kind = "class" if inspect.isclass(getattr(pnup_ppl, name)) else "function"
            if name in (*_WITH_MEMBERS, *_WITH_OWN_MEMBERS, "Observed"):  # users do not make these
                lines.append(f".. auto{kind}:: pnup_ppl.{name}()")
            else:
                lines.append(f".. auto{kind}:: pnup_ppl.{name}")
            if name in _WITH_MEMBERS:
                lines += ["   :members:", "   :inherited-members:"]
            elif name in _WITH_OWN_MEMBERS:
                lines.append("   :members:")
            listed.append(name)
        lines.append("```")
    if differing := set(listed) ^ set(pnup_ppl.__all__):
        raise ValueError(f"api.md and pnup_ppl.__all__ differ in {sorted(differing)}")
    return "\n".join(lines)


def _extend(app: Any, name: str, source: list[str]) -> None:
    if name == root_doc:
        source[0] += _contents(source[0])
    elif name == "docs/api":
        source[0] = "# API reference\n" + _reference(source[0])
    elif name.endswith("README"):  # linked from the manual, but not in its sidebar
        source[0] = "---\norphan: true\n---\n" + source[0]


def _add_index(app: Any, error: Exception | None) -> None:
    """Send the site's root to the front page. A copy there would break its relative links."""
    if error is None:
        (app.outdir / "index.html").write_text(_REDIRECT, "utf-8")


def setup(app: Any) -> None:
    app.connect("source-read", _extend)
    app.connect("build-finished", _add_index)
