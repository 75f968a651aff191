"""From a file to a table: find its header and its delimiter, and leave out its commented lines."""

from __future__ import annotations

import io
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from pnup_ppl.readers.doses.headings import Columns, Heading, find_items, without_mark
from pnup_ppl.readers.doses.numerals import is_numeral, value_of
from pnup_ppl.readers.doses.remarks import COMMENT
from pnup_ppl.readers.doses.table import Table, is_missing
from pnup_ppl.readers.encodings import decoded

_SPACES = " "
_DELIMITERS = (",", ";", "\t", "|", _SPACES)
_ROW_IN_ONE_CELL = re.compile(r"([,;\t|]\s*[-.\d]+){2}|(\s+[-.\d]+){2}")
_END = "\x1f"
"""As a last cell it shows how long a row was, which pandas would forget as it pads the row."""
_MOST_CELLS_PER_CHARACTER = 50
"""By judgement: more means that one line is far wider than the table."""


class _Header(NamedTuple):
    number: int
    delimiter: str
    texts: list[str]
    merit: tuple[bool, int]
    """A title or a comment may mention TIME and AMT too, but the header names the most items."""


def table_of_text(content: str | bytes, source: str, columns: Columns) -> Table:
    if isinstance(content, bytes):
        content = decoded(content)
    # pandas would end a cell at a NUL, and so could cut a number short.
    content = re.sub(f"[\0{_END}]", "\ufffd", content.removeprefix("\ufeff"))
    lines = re.split(r"\r\n|\r|\n", content)
    header = _find_header(lines, source, columns)
    cells, counts = _split(lines, header, source)
    if header.delimiter == "\t" and _tabs_only_align(cells, counts, header):
        header = header._replace(delimiter=_SPACES, texts=list(filter(None, header.texts)))
        cells, counts = _split(lines, header, source)

    holds_data = _holds_data(cells, counts, header)
    cells, counts, texts = cells[holds_data], counts[holds_data], header.texts
    more = {}
    if _is_c_only_a_mark(cells, counts, texts):
        texts, more = texts[1:], {"is_header_marked": True}
    frame = cells.iloc[:, : len(texts)].set_axis(texts, axis=1)
    table = Table.of(frame, source, "line {}", columns, delimiter=header.delimiter, **more)
    _check_long_rows(table, cells, counts)
    _check_short_rows(table, counts, lines)
    return table


def _find_header(lines: list[str], source: str, columns: Columns) -> _Header:
    names = (Heading.of(columns.get(item) or item).name for item in ("TIME", "AMT"))
    may_be_header = re.compile("|".join(map(re.escape, names)), re.IGNORECASE)
    candidates = []
    for number, line in enumerate(lines, start=1):
        # Records may hold such a word too, but no header comes below the first that is whole.
        if may_be_header.search(line):
            for delimiter in _DELIMITERS:
                texts = _headings(re.sub(r"^\s*[#@] *", "", line), delimiter)
                items = find_items(without_mark(texts), columns)
                if len(items) > 1:
                    merit = not COMMENT.match(line), len(items)
                    candidates.append(_Header(number, delimiter, texts, merit))
        elif _ROW_IN_ONE_CELL.search(line) and not COMMENT.match(line) and candidates:
            break
    if not candidates:
        raise ValueError(
            f"{source} has no header with the columns TIME and AMT. Add a line that names the "
            "columns, such as ID,TIME,AMT,CMT,DV, or give their headings with columns=, and save "
            "the table as text in UTF-8. For a workbook, pass pandas.read_excel(path)."
        )
    return max(candidates, key=lambda header: header.merit)


def _headings(line: str, delimiter: str) -> list[str]:
    if delimiter == _SPACES:  # A unit in brackets belongs to the name before it.
        line = re.sub(r"\s+(?=[(\[])", "", " ".join(line.split()))
    if delimiter not in line:
        return [line]
    if not re.fullmatch(rf'( *+("([^"]|"")*+" *?|[^"{delimiter}]*+)([{delimiter}]|$))*+', line):
        return [x.strip() for x in line.split(delimiter)]  # Its quotes are part of the text.
    return [x.strip() for x in _parse([line], delimiter, line.count(delimiter) + 1).iloc[0]]


def _parse(lines: list[str], delimiter: str, width: int) -> pd.DataFrame:
    return pd.read_csv(
        io.StringIO("\n".join(lines)),
        sep=delimiter,
        header=None,
        names=range(width),
        index_col=False,
        dtype=object,
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=True,
    )


def _split(lines: list[str], header: _Header, source: str) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the cells below the header by the number of their line, and each row's count."""
    delimiter = header.delimiter

    def prepared(line: str) -> str:
        """A comment stays as an empty line, so that the count of lines remains the file's."""
        if COMMENT.match(line) or (delimiter != ";" and line.startswith(";")):
            line = ""
        return (" ".join(line.split()) or '""' if delimiter == _SPACES else line) + delimiter + _END

    body = [prepared(line) for line in [*lines[header.number :], ""]]
    widths = np.array([line.count(delimiter) for line in body])
    width = max(int(widths.max()), len(header.texts)) + 2
    if width * len(body) > _MOST_CELLS_PER_CHARACTER * sum(map(len, body)) + 2**20:
        raise ValueError(
            f"{source}, line {header.number + widths.argmax() + 1} has {widths.max():,} cells; "
            "remove it, or begin it with # if it is a comment"
        )
    _check_quotes(body, header, source)
    try:
        # pandas would cut a first row that is too wide, where it refuses a later one.
        cells = _parse([prepared(""), *body], delimiter, width).iloc[1:]
    except pd.errors.ParserError as error:
        raise ValueError(f"{source}: {str(error).strip()}; close or remove the quote") from None
    counts = (cells.to_numpy() == _END).argmax(axis=1)
    heights = np.ones(len(cells), int)
    if len(cells) < len(body):
        heights += cells.map(lambda cell: cell.count("\n")).sum(axis=1).to_numpy()
        cells = cells.map(lambda cell: cell.replace(delimiter + _END + "\n", "\n"))
    cells.index = header.number + 1 + np.cumsum(heights) - heights
    return cells.where(np.arange(width) < counts[:, None], ""), counts


def _check_quotes(body: list[str], header: _Header, source: str) -> None:
    """A quoted cell may span several lines, but one that is left open would swallow records."""
    cut = re.escape(header.delimiter)
    opens = re.compile(rf'(^|{cut}) *"([^"]|"")*$')
    opened_at = None
    for number, line in enumerate(body, start=header.number + 1):
        if opened_at is not None:
            inside = line.removesuffix(header.delimiter + _END).partition('"')[0]
            has_all_cells = inside.count(header.delimiter) >= len(header.texts) - 1
            if (has_all_cells and header.delimiter != _SPACES) or _ROW_IN_ONE_CELL.search(inside):
                break
        if line.count('"') % 2:
            opened_at = number if opened_at is None and opens.search(line) else None
    if opened_at is not None:
        raise ValueError(
            f"{source}, line {opened_at}: a quoted cell runs on into the rows below; close or "
            "remove the quote"
        )


def _tabs_only_align(cells: pd.DataFrame, counts: np.ndarray, header: _Header) -> bool:
    """Two tabs in a row make a spacer column, unless values then land where there is no heading."""
    is_record = _holds_data(cells, counts, header)
    unnamed = [i for i in cells.columns if i >= len(header.texts) or not header.texts[i]]
    is_astray = (cells.loc[is_record, unnamed] != "").any(axis=None)
    has_gaps = "" in header.texts[1:-1]
    return bool(has_gaps and is_astray and (counts[is_record] != len(header.texts)).any())


def _holds_data(cells: pd.DataFrame, counts: np.ndarray, header: _Header) -> np.ndarray:
    """Tell a record from an empty row, a repeated header, and a remark of any length."""
    first = cells[0].str.strip()
    is_odd = counts != len(header.texts)
    is_word = first.str.match(r"[^\W\d_]").to_numpy()
    others = [x for x in first[~is_word].unique() if not is_missing(x)]
    is_numeric = bool(others) and all(map(is_numeral, others))
    headings = [text.upper() for text in header.texts]

    def is_record(texts: list[str], *, is_word: bool, is_odd: bool) -> bool:
        filled = [x for x in texts if not is_missing(x)]
        if len(filled) == 1 and is_word:
            return bool(_ROW_IN_ONE_CELL.search(filled[0]))
        if [x.upper() for x in texts] == headings:
            return False
        if is_word and is_numeric:  # NONMEM's IGNORE=@ drops all such rows, and we those of prose.
            words = [x for x in filled if not is_numeral(x)]
            is_prose = len(words) > max(len(filled) / 2, 1) and (
                is_odd or header.delimiter == _SPACES
            )
            if is_prose or (is_odd and re.match(r"[Cc]\b", texts[0])):
                return False
        return not is_odd or bool(re.search(r"\d", "".join(filled)))

    holds_data, rows = np.ones(len(cells), bool), np.flatnonzero(is_word | is_odd)
    for row, values in zip(rows, cells.to_numpy()[rows], strict=True):
        texts = [x.strip() for x in values[: counts[row]]]
        holds_data[row] = is_record(texts, is_word=is_word[row], is_odd=is_odd[row])
    return holds_data


def _is_c_only_a_mark(cells: pd.DataFrame, counts: np.ndarray, texts: list[str]) -> bool:
    """A header that begins with "C " has a cell more than the records, which have no column C."""
    if texts[0].upper() != "C":
        return False
    is_record = ~cells[0].str.match("[Cc]").to_numpy()
    is_full = (counts >= len(texts))[is_record].any()
    return not is_full and any(value_of(x.strip()) > 0 for x in cells[0].unique())


def _check_long_rows(table: Table, cells: pd.DataFrame, counts: np.ndarray) -> None:
    """A delimiter at the end of every row is harmless."""
    length = len(table.headings)
    is_marked = table.is_header_marked & cells[0].str.match("[Cc]").to_numpy(bool)
    has_more = (cells.iloc[:, length:] != "").any(axis=1).to_numpy()
    is_wrong = (has_more | ((counts > length) & (counts != counts.min(initial=2**31)))) & ~is_marked
    if is_wrong.any():
        row, named = int(is_wrong.argmax()), list(filter(None, table.headings))
        raise ValueError(
            f"{table.source}, {table.place_of(row)}, after column {named[-1]}: the row has "
            f"{counts[row]} cells, but the header has {length}. Put quotes around a cell that "
            "holds the delimiter, write decimals with a point, or name the further column."
        )


def _check_short_rows(table: Table, counts: np.ndarray, lines: list[str]) -> None:
    """The last cells may be left out, unless there is a sign that the gap lies further left."""
    named = max(number for number, text in enumerate(table.headings, start=1) if text)
    is_short = counts < named
    if not is_short.any():
        return
    is_dose, is_sample = (table.each(x, value_of, float) > 0 for x in ("AMT", "DV"))
    is_wrong = (counts <= max(table.items[x].position for x in ("TIME", "AMT"))) | (
        is_dose & is_sample
    )
    if table.delimiter == _SPACES:
        is_wrong |= is_short.all() | _has_blank_cell(table, is_short, lines)
    is_wrong &= is_short
    table.refuse(
        is_wrong,
        int(min(counts[is_wrong.argmax()], named - 1)),
        "the row ends here, with {count} of the header's {named} cells. Write . for each missing "
        "value, separate the cells as in the header, or begin the row with # if it is a comment.",
        count=counts,
        named=named,
    )


def _has_blank_cell(table: Table, is_short: np.ndarray, lines: list[str]) -> np.ndarray:
    """In aligned columns, a short row must end before the last cell of the full ones begins."""
    texts = [lines[number - 1].rstrip().expandtabs() for number in table.places]
    full = [text for text, short in zip(texts, is_short, strict=True) if not short]
    last_cell = min((text.rfind(" ") + 1 for text in full), default=0)
    return np.array(["  " in text.strip() and len(text) > last_cell for text in texts])
