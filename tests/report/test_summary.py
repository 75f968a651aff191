from html.parser import HTMLParser

import jax
import numpyro.distributions as dist
import pytest

import pnup_ppl as pnup
from tests.report.examples import TS, propagate
from tests.support import FINE, decay


class Page(HTMLParser):
    def __init__(self, shown):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(shown._repr_html_())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


def test_repr_is_short_and_says_what_was_done(result):
    lines = repr(result).splitlines()
    assert len(lines) < 10
    assert lines[1:3] == [
        "  uncertain: k",
        "  Adaptive(tol=0.001) by Gauss 16, EK1(order=4, dt=0.02): 16 nodes, 100 steps",
    ]
    assert lines[-1].split()[:2] == ["blood", f"{2 * (1 + 2 / 25) ** -25:.4g}"]


def test_repr_of_a_solution():
    lines = repr(pnup.solve(decay, 1, TS, {"k": 1.0}, solver=FINE)).splitlines()
    assert lines[0] == "Solution over 5 times from 0 to 2, 100 steps"
    assert lines[-1].split()[:2] == ["y", "0.1353"]


def test_html_has_the_numbers_of_the_text(result):
    for shown in (result, result.sensitivity(), pnup.solve(decay, 1, TS, {"k": 1.0}, solver=FINE)):
        assert " ".join(Page(shown).texts).split() == repr(shown).split()


def test_names_stay_text_in_html():
    names, name = ["<script>alert(1)</script>", "a &amp; $b$"], "<img src=x>"
    params = {name: dist.Gamma(25, 25)}
    result = pnup.propagate(
        lambda t, y, p: -p[name] * y, (1, 2), TS, params, names=names, solver=FINE
    )
    for shown in (result, result.sensitivity()):
        page = Page(shown)
        assert page.tags == {"div", "strong", "table", "tr", "th", "td"}
        assert set(names) < set(page.texts)
        assert any(text.endswith(name) for text in page.texts)


def test_a_result_that_did_not_converge_says_so():
    with pytest.warns(pnup.AccuracyWarning, match="did not converge"):
        result = propagate(rule=pnup.Adaptive(1e-12, max_nodes=20))
    assert "NOT converged" in repr(result)
    assert "NOT converged" in result._repr_html_()


def test_a_batch_of_results_prints_and_is_refused_by_the_reports(result, tmp_path):
    batch = jax.tree.map(lambda x: jax.numpy.stack([x, x]), result)
    assert "batched" in repr(batch)
    assert "batched" in batch._repr_html_()
    reports = batch.plot, batch.plot_variance, batch.plot_phase, batch.to_xarray
    for report in (*reports, lambda: batch.save(tmp_path / "batch.nc")):
        with pytest.raises(TypeError, match="needs one concrete result"):
            report()
