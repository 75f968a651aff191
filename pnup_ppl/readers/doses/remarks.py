"""Leave out the rows that are no records, whether they come from a file or from a DataFrame."""

from __future__ import annotations

import re

import numpy as np
from jaxtyping import Bool

from pnup_ppl.readers.doses import units
from pnup_ppl.readers.doses.headings import Heading
from pnup_ppl.readers.doses.numerals import is_numeral
from pnup_ppl.readers.doses.table import Column, Table

COMMENT = re.compile(r"""\s*"?(#(?!N/A|REF!|VALUE!|NAME\?|DIV/0!)|@|//)""")
"""A spreadsheet's error in the first cell also begins with #, and must not hide its row."""

_OF_COMMENTS = re.compile(r"COM|COMM|COMMENTS?|IGNORE|")
_SUMMARY = re.compile(
    r"((grand|sub|geo\w*|arith\w*|std|standard)[-. ]*)?(totals?|sum|mean|average|avg|median|"
    r"count|minimum|maximum|variance|st?dev|dev(iation)?|error)\.?:?",
    re.IGNORECASE,
)
_SHORT_SUMMARY = re.compile(
    r"%? ?(n|sd|std|se|sem|cv|rsd|var|min|max|iqr) ?\(?%?\)?:?", re.IGNORECASE
)
"""These may also be a subject's name or initials."""
_MAY_BE_MARK = (
    "{text!r} may be a value, or comment the row out. Begin the row with # to leave it out, or "
    "pass columns={{'C': None}} to keep it."
)


def without_remarks(table: Table) -> Table:
    """Drop empty rows, comments and summaries. A row of units lends them to the headings."""
    is_filled = np.any([table.is_filled(i) for i in range(len(table.cells))], axis=0)
    table = table.take(is_filled & ~table.each(0, lambda text: bool(COMMENT.match(text))))
    table = _without_units(table.take(~_is_marked_in_column_c(table)))
    table = table.take(~_is_summary(table))
    table = table.take(~_begins_with_c(table))
    if not len(table):
        raise ValueError(f"{table.source} has no rows below its header; add at least one")
    _refuse_other_marks(table)
    _refuse_other_summaries(table)
    return table


def _without_units(table: Table) -> Table:
    """A record has a digit in TIME, or in its ID if the time is mistyped."""
    first = table.take(np.arange(min(len(table), 1)))
    if not len(first) or any(re.search(r"\d", first.texts(x)[0]) for x in ("ID", "TIME")):
        return table
    if is_numeral(first.texts("AMT")[0]):
        return table
    for item in first.items:
        table = table.with_unit(item, table.unit(item) or units.plain(first.texts(item)[0]))
    return table.take(np.arange(1, len(table)))


def _is_marked_in_column_c(table: Table) -> Bool[np.ndarray, "R"]:
    is_marked = table.each("C", lambda text: text.startswith(("C", "c", "#")))
    table.refuse(
        ~is_marked & ~_is_numeric(table, "C"),
        "C",
        "{text!r} may or may not comment the row out. Write C to leave it out and . to keep it, or "
        "pass columns={{'C': None}} if the column is a covariate.",
    )
    return is_marked


def _begins_with_c(table: Table) -> Bool[np.ndarray, "R"]:
    """These rows are left out, as by NONMEM's IGNORE=C, unless C is a subject or a treatment."""
    begins = table.each(0, lambda text: text.startswith(("C", "c")))
    if "C" in table.columns or begins.all() or not begins.any():
        return np.zeros(len(table), bool)
    is_bare = table.each(0, lambda text: text.upper().split()[:1] == ["C"])
    is_for_comments = bool(_OF_COMMENTS.fullmatch(Heading.of(table.headings[0]).name))
    if not (_is_numeric(table, 0) | begins).all() and table.position("TIME") != 0:
        return is_bare & is_for_comments

    others = set(table.texts(0)[~begins])
    is_subject = table.position("ID") == 0
    is_marked = is_bare | (begins & (table.is_header_marked or table.position("TIME") == 0))
    is_marked |= begins & table.each(0, lambda text: text[1:] in others)
    if is_subject or is_for_comments or others != {""}:
        table.refuse(begins & ~is_marked, 0, _MAY_BE_MARK)
    return is_marked


def _refuse_other_marks(table: Table) -> None:
    """NONMEM can be told to ignore any letter, so X3 below subject 3 may be a comment."""
    if table.position("ID") == 0 and "C" not in table.columns:
        rest = table.each(
            0, lambda x: x[1:] if x[:1].isalpha() and is_numeral(x[1:]) else None, object
        )
        texts = table.texts(0)
        table.refuse((rest == np.roll(texts, 1)) | (rest == np.roll(texts, -1)), 0, _MAY_BE_MARK)


def _is_summary(table: Table) -> Bool[np.ndarray, "R"]:
    """Its label stands where a record has its ID or its time, or else it lacks one of those."""
    is_summary = np.zeros(len(table), bool)
    keys = [x for x in ("ID", "TIME") if x in table.items]
    lacks_key = ~np.all([table.is_filled(x) for x in keys], axis=0)
    for column in (*keys, 0):
        is_long, is_short = (_matches(table, column, x) for x in (_SUMMARY, _SHORT_SUMMARY))
        if (_is_numeric(table, column) | is_long | is_short).all() and not is_short.all():
            is_long |= is_short
        elif is_long.any():
            is_long |= is_short & _is_last(is_long | is_short)
        is_summary |= is_long & (lacks_key if column == 0 else True)
    return is_summary


def _refuse_other_summaries(table: Table) -> None:
    """Last rows with a word of their own would pass for further subjects, or for large doses."""
    is_word = table.each("ID", lambda text: not re.search(r"\d|^$", text))
    is_odd = _is_last(is_word)
    words = table.texts("ID")[is_odd]
    is_odd &= not is_word[~is_odd].any() and (~is_odd).sum() > 1 and len(set(words)) == len(words)
    problem = (
        "{text!r} seems to begin a row of totals; remove the row, or write a value like those "
        "above if it is a record"
    )
    table.refuse(is_odd, "ID", problem)
    is_named = _matches(table, 0, _SUMMARY)
    table.refuse(is_named & (_is_last(is_named) == is_named).all() & ~is_named.all(), 0, problem)


def _is_last(flags: np.ndarray) -> np.ndarray:
    """Keep the flags of the rows below which all are flagged."""
    return np.logical_and.accumulate(flags[::-1])[::-1]


def _is_numeric(table: Table, column: Column) -> np.ndarray:
    return table.each(column, lambda text: not text or is_numeral(text))


def _matches(table: Table, column: Column, pattern: re.Pattern[str]) -> np.ndarray:
    return table.each(column, lambda text: bool(pattern.fullmatch(text)))
