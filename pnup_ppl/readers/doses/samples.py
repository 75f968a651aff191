"""What was measured: the samples of one endpoint, and which of them are censored."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from pnup_ppl.readers.doses.numerals import codes_in, numbers_in, value_of
from pnup_ppl.readers.doses.subjects import Label, label_of
from pnup_ppl.readers.doses.table import Table

_BELOW = re.compile(r"<? ?(BLQ|BQL|BLOQ|BLLOQ|L?LOQ)", re.IGNORECASE)
_ANSWERS = {"y": "1", "yes": "1", "true": "1", "n": "0", "no": "0", "false": "0"}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Observations:
    """The samples of a table. With several subjects, each has a row, and NaN pads a short one.

    It unpacks into `times`, `values` and `mask`.
    """

    times: Float[np.ndarray, "*subjects T"]
    """Pass them as `ts`. A sample that stands above a dose at its own TIME is read before it."""
    values: Float[np.ndarray, "*subjects T"]
    """The column DV. For a censored sample it is the limit, or NaN if the table has none."""
    mask: Bool[np.ndarray, "*subjects T"]
    """True where a value was measured."""
    censored: Bool[np.ndarray, "*subjects T"]
    """True where only a limit is known."""
    above: Bool[np.ndarray, "*subjects T"]
    """True where a censored sample lies above its limit, and not below it."""

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.times, self.values, self.mask))


def series_of(table: Table) -> Int[np.ndarray, "R"]:
    """Number the pairs of an endpoint and a compartment."""
    endpoint, compartment = (
        pd.factorize(_labels(table, x))[0] for x in (_endpoint_item(table), "CMT")
    )
    return pd.factorize(endpoint * (compartment.max() + 1) + compartment)[0]


def choose_samples(
    table: Table,
    is_sample: Bool[np.ndarray, "R"],
    endpoint: Label | None,
    compartment: Label | None,
) -> Bool[np.ndarray, "R"]:
    """Return the rows of one series. Those of several are never pooled."""
    if not is_sample.any():
        raise ValueError(f"{table.source} has no observations")
    if "DV" not in table.items and "DV" not in table.columns:
        raise ValueError(
            f"{table.source} has no column DV among {table.headings}; name the column of the "
            "measured values, as in read_doses(..., columns={'DV': 'CONC'}), or pass None for "
            "it if you want only the times"
        )
    for item in ("MDV", "CENS", "BLQ", "DVID", "YTYPE"):
        if item not in table.items:
            table.refuse_lookalikes(item, lambda i: _differs(table.texts(i), is_sample))

    choices = {"endpoint": (_endpoint_item(table), endpoint), "compartment": ("CMT", compartment)}
    for name, (item, wanted) in choices.items():
        if wanted is not None:
            labels = _labels(table, item)
            is_wanted = is_sample & (labels == str(label_of(wanted)).casefold())
            if not is_wanted.any():
                found = list(filter(None, pd.unique(labels[is_sample])))
                remedy = f"choose among {', '.join(found)}" if found else f"leave {name} out"
                raise ValueError(
                    f"{table.source} has no observations with {item} = {wanted!r}; {remedy}"
                )
            problem = f"the sample has no {name}; fill it in, or set MDV to 1"
            table.refuse(
                is_sample & (labels == "") & table.is_filled("DV") & (item != "CMT"), item, problem
            )
            is_sample = is_wanted
    for name, (item, _) in choices.items():
        labels = _labels(table, item)
        table.refuse(
            _differs(labels, is_sample),
            item,
            "the samples come from the {name}s {found}; choose one, as in observations({name}=...)",
            name=name,
            found=", ".join(x or "(empty)" for x in pd.unique(labels[is_sample])),
        )
    return is_sample


def read_values(table: Table) -> tuple[Float[np.ndarray, "R"], Int[np.ndarray, "R"]]:
    """Return the values of a table of samples, and 1 below a limit, −1 above one, or else 0."""
    by_sign = table.each("DV", lambda text: {"<": 1, ">": -1}.get(text[:1], 0), int)
    is_word = table.each("DV", lambda text: bool(_BELOW.fullmatch(text)))
    table = table.with_texts(
        "DV", lambda text: "" if _BELOW.fullmatch(text) else text.lstrip("<>= ")
    )
    table = table.with_texts(
        "BLQ", lambda text: _ANSWERS.get(text.lower(), "1" if _BELOW.fullmatch(text) else text)
    )
    values = numbers_in(table, "DV", "write a number, or set MDV to 1 to leave the sample out")
    side = np.where(by_sign, by_sign, codes_in(table, "CENS", (-1, 0, 1)))
    is_below = is_word | (codes_in(table, "BLQ", (0, 1)) > 0)

    # With CENS, DV is the limit. With BLQ it is often 0 or half the limit, so LLOQ goes first.
    limit = numbers_in(table, "LLOQ", rows=is_below | (side > 0))
    stated = np.where(np.isnan(limit), np.where(values == 0, np.nan, values), limit)
    takes_limit = (is_below & (side == 0)) | ((side > 0) & np.isnan(values))
    return np.where(takes_limit, stated, values), np.where(side, side, is_below)


def _endpoint_item(table: Table) -> str:
    return "YTYPE" if "YTYPE" in table.items and "DVID" not in table.items else "DVID"


def _labels(table: Table, item: str) -> np.ndarray:
    """A sample with a negative CMT is one of that compartment."""

    def label(text: str) -> str:
        return str(label_of(text[1:] if item == "CMT" and value_of(text) < 0 else text)).casefold()

    return table.each(item, label, object)


def _differs(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return rows & (values != values[rows.argmax()])
