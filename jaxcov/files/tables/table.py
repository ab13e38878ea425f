"""Finds the column names and the numbers in a table, which may look like this:

My array                    a title, which is ignored
channel,  x,    z           the names
,         wl,   wl          perhaps their units
RX0,      0,    0           the body, where a column of labels is left out
RX1,      0.5,  0
Total,    0.5,  0           a spreadsheet's summary, which is ignored
"""

import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Num

from jaxcov.files.arrays import read_array
from jaxcov.files.errors import blamed
from jaxcov.files.formats import containers
from jaxcov.files.tables.cells import SPACES, Row, parse_number, split_rows
from jaxcov.files.text import read_text

Name = list[str]  # the words of a column's name and unit, in lower case: ["gain", "db"]

MAX_HEADER_ROWS = 2  # the names, and their units
# A column whose name begins with one of these only numbers or names the channels.
LABEL_WORDS = {
    *("antenna", "ch", "channel", "element", "rx"),
    *("id", "index", "label", "n", "name", "no"),
}
SUMMARY_LABEL = re.compile(
    r"(grand |sub-?)?(totals?|sum|mean|average|avg|median|min(imum)?|max(imum)?|std|count)\b\D*",
    re.IGNORECASE,
)
SUMMARY_TOLERANCE = 1e-3  # relative: a spreadsheet rounds what it shows
NUMBER_OR_SLIP = re.compile(r"\S?[-+.,\d]*[.,]\d\S*|\d+")  # such as 12, 0.5, or O.5 with a letter O
WORD_OR_NOTHING = re.compile(r"[^\W\d]{2}|$")  # a cell that begins with two letters, or is empty


class Table(NamedTuple):
    """The columns of numbers in a file."""

    names: list[Name] | None  # None if there is no header
    values: Num[np.ndarray, "rows columns"]


def read_table(path: str | os.PathLike[str], *, expect_pairs: bool) -> Table:
    """The table in a text file or an array file. See `split_rows` for `expect_pairs`."""
    if not containers.has_mark(Path(path)):
        with blamed(path):
            return _parse(read_text(path), expect_pairs)
    array = read_array(path, signed=False)
    with blamed(path):
        if array.ndim > 2:
            raise ValueError(f"its shape is {array.shape}; save one row for each channel")
        return Table(None, array.reshape(len(array), -1))


def _parse(text: str, expect_pairs: bool) -> Table:
    rows, delimiter = split_rows(text, expect_pairs)
    rows = {line: row for line, row in rows.items() if not _is_summary(row)}
    first_line = _first_line_of_body(rows)
    above = [row for line, row in rows.items() if line < first_line]
    body = {line: row for line, row in rows.items() if line >= first_line}
    width = len(body[first_line])
    for line, row in body.items():
        if len(row) != width:
            raise ValueError(f"line {line} has {len(row)} columns, and the first row has {width}")

    names = _column_names(above, width, delimiter)
    columns = [column for column in range(width) if not _holds_labels(column, names, body)]
    values = np.array([_numbers(row, columns, line) for line, row in body.items()], complex)
    _refuse_unnamed_summary(body, columns, values)
    return Table(
        names=None if names is None else [names[column] for column in columns],
        values=values if values.imag.any() else values.real,
    )


def _is_summary(row: Row) -> bool:
    """A header may use the same words, but holds no number."""
    has_number = any(parse_number(cell) is not None for cell in row)
    return has_number and any(SUMMARY_LABEL.fullmatch(cell) for cell in row)


def _refuse_unnamed_summary(
    body: dict[int, Row], columns: list[int], values: Num[np.ndarray, "rows columns"]
) -> None:
    """A last row that is the others' sum or mean, and alone has no number in its label."""
    labels = [
        "".join(cell for column, cell in enumerate(row) if column not in columns)
        for row in body.values()
    ]
    *others_are_numbered, last_is_numbered = [bool(re.search(r"\d", label)) for label in labels]
    if last_is_numbered or not others_are_numbered or not all(others_are_numbered):
        return
    for summary in values[:-1].sum(axis=0), values[:-1].mean(axis=0):
        if np.allclose(values[-1], summary, rtol=SUMMARY_TOLERANCE):
            raise ValueError(
                f"line {max(body)} looks like a total or a mean of the rows above it; delete it, "
                "or number it as they are if it is a channel"
            )


def _first_line_of_body(rows: dict[int, Row]) -> int:
    """The first that begins with a number, or is as wide as the last and holds something like one.

    A mistyped number must count, or its row would be dropped in silence as a header. A title may
    hold a number too, but has other columns than the rest.
    """
    last_width = len(rows[max(rows)]) if rows else 0
    for line, row in rows.items():
        if parse_number(row[0]) is not None:
            return line
        if len(row) == last_width and any(NUMBER_OR_SLIP.fullmatch(cell) for cell in row):
            return line
    raise ValueError("it holds no table of numbers; give one row for each channel")


def _column_names(above: list[Row], width: int, delimiter: str) -> list[Name] | None:
    """From the rows above the body, or None if none of them is a header."""
    min_filled_cells = 2 if width > 1 else 1  # one cell above several columns is a title
    candidates = [row for row in above if sum(cell != "" for cell in row) >= min_filled_cells]
    if candidates and delimiter != SPACES:  # with spaces, it may be a title of several words
        header_width = len(candidates[-1])
        if header_width not in (1, width):
            raise ValueError(
                f"its header has {header_width} columns, and the first row has {width}"
            )
    header = [row for row in candidates[-MAX_HEADER_ROWS:] if len(row) == width]
    if not header:
        return None
    return [re.findall(r"[a-z]+", " ".join(cells).lower()) for cells in zip(*header, strict=True)]


def _holds_labels(column: int, names: list[Name] | None, body: dict[int, Row]) -> bool:
    if names is not None:
        name = names[column]
        if not name or name[0] in LABEL_WORDS:  # pandas leaves its index without a name
            return True
    return all(WORD_OR_NOTHING.match(row[column]) for row in body.values())


def _numbers(row: Row, columns: list[int], line: int) -> list[complex]:
    numbers = []
    for column in columns:
        number = parse_number(row[column])
        if number is None:
            raise ValueError(
                f"line {line}: {row[column]!r} is not a number; write it as -0.5 or 1-2j"
            )
        numbers.append(number)
    return numbers
