"""A short account of a result, as text for a terminal and as HTML for a notebook."""

from __future__ import annotations

import html
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from pnup_ppl.core.arrays import Numeric, is_single
from pnup_ppl.integration.gaussian_mixture import GaussianMixture
from pnup_ppl.report.timeline import Timeline

_MAX_LISTED = 6
"""The most states or inputs to name, so that a summary fits on a few lines."""
_COLUMN_WIDTH = 14
"""The longest heading, "numerical std", fits with a space to spare."""


class Summary(NamedTuple):
    """Every string in it is plain text, and may hold a user's names."""

    title: str
    facts: Sequence[str] = ()
    cautions: Sequence[str] = ()
    table: Sequence[Sequence[str]] = ()
    """Its first row and first column are headings."""
    footer: Sequence[str] = ()

    def text(self) -> str:
        width = max((len(row[0]) for row in self.table), default=0)
        rows = [
            " ".join([heading.ljust(width), *(cell.rjust(_COLUMN_WIDTH) for cell in cells)])
            for heading, *cells in self.table
        ]
        return "\n  ".join([self.title, *self.facts, *self.cautions, *rows, *self.footer])

    def html(self) -> str:
        rows = (
            _tags("th", row) if i == 0 else _tags("th", row[:1]) + _tags("td", row[1:])
            for i, row in enumerate(self.table)
        )
        # The classes keep a notebook from reading a name between dollar signs as a formula.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            + _tags("strong", [self.title])
            + _tags("div", self.facts)
            + _tags("div", self.cautions, ' style="color: #c0392b"')
            + '<table class="dataframe">'
            + "".join(f"<tr>{row}</tr>" for row in rows)
            + "</table>"
            + _tags("div", self.footer)
            + "</div>"
        )


def of_mixture(mixture: GaussianMixture, inputs: Sequence[str]) -> Summary:
    """Say how the result was made, what may be wrong with it, and where it ends."""
    if not is_single(mixture):
        return Summary(f"Mixture({mixture.method}; traced or batched)")
    uncertain = ", ".join(inputs[:_MAX_LISTED] or ["nothing"])
    if len(inputs) > _MAX_LISTED:
        uncertain += ", ..."
    work = f"{_count(len(mixture.weights), 'node')}, {_count(mixture.num_steps, 'step')}"
    facts = [f"uncertain: {uncertain}", f"{mixture.method}: {work}"]
    if mixture.num_scout_solves:
        scouted, filtered = int(mixture.num_scout_solves), int(mixture.num_filter_solves)
        facts.append(f"solves: {scouted:,} by the scout, {filtered:,} by the filter")
    cautions = []
    if mixture.quadrature_error is not None:
        error = f"quadrature error: about {float(mixture.quadrature_error):.1g}"
        if mixture.converged is None or mixture.converged:
            facts.append(error)
        else:
            cautions.append(f"{error} (NOT converged)")
    if not mixture.success:
        cautions.append("FAILED: call propagate outside jax.jit for the reason")
    if mixture.failed_weight > 0:
        cautions.append(f"weight of failed nodes: {float(mixture.failed_weight):.3g}")
    if mixture.coarse_weight > 0:
        cautions.append(f"weight of coarsely solved nodes: {float(mixture.coarse_weight):.3g}")
    moments = jax.tree.map(np.asarray, mixture.moments)
    columns = {
        "mean": moments.mean[-1],
        "std": np.sqrt(moments.variance[-1]),
        "numerical std": np.sqrt(moments.numerical[-1]),
    }
    timeline = Timeline.of(mixture)
    summary = Summary(f"Mixture over {_span(timeline)}", facts=facts, cautions=cautions)
    return _with_last_values(summary, timeline, mixture.layout.names, columns)


def of_solution(
    *,
    timeline: Timeline,
    names: Sequence[str],
    mean: Float[Numeric, "T d"],
    variance: Float[Numeric, "T d"],
    num_steps: int,
    success: bool,
    coarse: bool,
) -> Summary:
    """Say how one solve went and where it ends."""
    cautions = []
    if not success:
        cautions.append("FAILED")
    if coarse:
        cautions.append("coarsely solved")
    summary = Summary(
        f"Solution over {_span(timeline)}, {_count(num_steps, 'step')}", cautions=cautions
    )
    columns = {"mean": np.asarray(mean)[-1], "std": np.sqrt(np.asarray(variance)[-1])}
    return _with_last_values(summary, timeline, names, columns)


def of_sensitivity(
    timeline: Timeline | None, names: Sequence[str], total: Mapping[str, Float[np.ndarray, "T d"]]
) -> Summary:
    """Give the total indices at the last time, of the inputs that matter most then."""
    last = {name: indices[-1] for name, indices in total.items()}
    listed = sorted(last, key=lambda name: -last[name].max())[:_MAX_LISTED]
    fact = f"total indices of {len(listed)} of {_count(len(last), 'input')}"
    summary = Summary(f"Sensitivity{_over(timeline)}", facts=[fact])
    return _with_last_values(summary, timeline, names, {name: last[name] for name in listed})


def of_quantity(
    name: str,
    names: Sequence[str],
    timeline: Timeline | None,
    *,
    num_draws: int,
    columns: dict[str, Float[np.ndarray, "T k"]],
    never: Float[np.ndarray, "T k"],
) -> Summary:
    """Give the moments, and the probability that they leave out."""
    cautions = []
    if never[-1].any():
        columns = columns | {"never": never}
        cautions.append(
            f"no value with probability {never[-1].max():.3g}, as when a level is never crossed or "
            "a peak is yet to come; the moments leave that out"
        )
    title = f"Quantity {name}{_over(timeline)}, from {_count(num_draws, 'draw')}"
    last = {heading: table[-1] for heading, table in columns.items()}
    return _with_last_values(Summary(title, cautions=cautions), timeline, names, last)


def _over(timeline: Timeline | None) -> str:
    return "" if timeline is None else f" over {_span(timeline)}"


def _tags(tag: str, texts: Iterable[str], attributes: str = "") -> str:
    return "".join(f"<{tag}{attributes}>{html.escape(text)}</{tag}>" for text in texts)


def _count(number: int, noun: str) -> str:
    return f"{int(number):,} {noun}{'' if number == 1 else 's'}"


def _span(timeline: Timeline) -> str:
    return f"{_count(len(timeline.ts), 'time')} from {timeline.text(0)} to {timeline.text(-1)}"


def _with_last_values(
    summary: Summary,
    timeline: Timeline | None,
    names: Sequence[str],
    columns: dict[str, np.ndarray],
) -> Summary:
    """Add a table with a row for each of the first few states."""
    table = [["" if timeline is None else f"at {timeline.heading(-1)}", *columns]]
    for i, name in enumerate(names[:_MAX_LISTED]):
        table.append([name, *(f"{x[i]:.4g}" for x in columns.values())])
    hidden = len(names) - _MAX_LISTED
    footer = [f"... and {_count(hidden, 'more state')}"] if hidden > 0 else []
    return summary._replace(table=table, footer=footer)
