"""Finds the column names and the numbers in a table, which may look like this:

My array                    a title, which must not contradict the header
channel,  x,    z           the names
,         wl,   wl          perhaps their units
RX0,      0,    0           the body, where labels can give the order
RX1,      0.5,  0
Total,    0.5,  0           a spreadsheet's summary, which is ignored
"""

import itertools
import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Num

from jaxcov.files.arrays import read_array
from jaxcov.files.errors import blamed
from jaxcov.files.formats import containers
from jaxcov.files.tables import words
from jaxcov.files.tables.cells import SPACES, Row, parse_number, split_rows
from jaxcov.files.tables.words import Name
from jaxcov.files.text import read_text

MAX_HEADER_ROWS = 2  # the names, and their units
CHANNEL_LABELS = {"ch", "chan", "channel"}  # a column so named gives each row's place
NAME_THEM = "name the columns as in x,y,z (in wavelengths) or gain_db,phase_deg"
SUMMARY_LABEL = re.compile(
    r"(grand |sub-?)?(totals?|sum|mean|average|avg|median|min(imum)?|max(imum)?|std|count)\b\D*",
    re.IGNORECASE,
)
SUMMARY_TOLERANCE = 1e-3  # relative: a spreadsheet rounds what it shows
NUMBER_OR_SLIP = re.compile(r"(?=\S++$)\S?[-+.,\d]*[.,]\d\S*|\d+")  # as 12, 0.5, or O.5 with an O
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
    rows, delimiter, comments = split_rows(text, expect_pairs)
    rows = {line: row for line, row in rows.items() if not _is_summary(row)}
    first_line = _first_line_of_body(rows)
    above = {line: row for line, row in rows.items() if line < first_line}
    body = {line: row for line, row in rows.items() if line >= first_line}
    width = len(body[first_line])
    for line, row in body.items():
        if len(row) != width:
            raise ValueError(f"line {line} has {len(row)} columns, and the first row has {width}")

    header = _header_rows(above, width, delimiter)
    names = [Name.of(" ".join(cells)) for cells in zip(*header.values(), strict=True)] or None
    titles = {line: " ".join(row) for line, row in above.items() if line not in header}
    notes = sorted([*titles.items(), *comments.items()])
    _check_notes(notes, names, first_line)
    if names is None and width > 1:
        _refuse_unread_header([note for note in notes if note[0] < first_line], body)

    labels = [column for column in range(width) if _holds_labels(column, names, body)]
    columns = sorted(set(range(width)) - set(labels))
    values = np.array([_numbers(row, columns, line) for line, row in body.items()], complex)
    _refuse_unnamed_summary(body, labels, values)
    values = values[_order(body, labels, names)]
    return Table(
        names=None if names is None else [names[column] for column in columns],
        values=values if values.imag.any() else values.real,
    )


def _check_notes(notes: list[tuple[int, str]], names: list[Name] | None, first_line: int) -> None:
    """A title or a comment may speak of columns or units only where the header says the same."""
    units = {"wavelengths"}.union(*(name.units for name in names or ()))
    for line, note in notes:
        if line < first_line and words.gives_scale(note):
            raise ValueError(f"line {line} seems to give a scale; {NAME_THEM}, or delete that line")
        for word in words.telling_words(note):
            is_other_unit = words.UNITS.get(word, "wavelengths") not in units
            is_unread_name = word not in words.UNITS and names is None and line < first_line
            if is_other_unit or is_unread_name:
                raise ValueError(
                    f"line {line} says {word!r}, and is no header that fits the columns; "
                    f"{NAME_THEM}, or delete that line"
                )


def _refuse_unread_header(notes_above: list[tuple[int, str]], body: dict[int, Row]) -> None:
    """A comment with a word for each column, or pandas' 0, 1, ... over rows of fractions."""
    (first_line, first), *others = body.items()
    suspects = [
        line
        for line, note in notes_above[-1:]
        if len(re.findall(r"[^\s,;#%/]+", note)) == len(first)
    ]
    has_only_fractions = others and all("." in cell for _, row in others for cell in row)
    if has_only_fractions and first == [*map(str, range(len(first)))]:
        suspects.append(first_line)
    if suspects:
        raise ValueError(f"line {suspects[0]} may be a header, and is not understood; {NAME_THEM}")


def _order(body: dict[int, Row], labels: list[int], names: list[Name] | None) -> list[int]:
    """That of the channels' numbers. Any other numbers must agree with the order of the rows."""
    rows = list(range(len(body)))
    found = {
        column: [tuple(map(float, re.findall(r"\d+", row[column]))) for row in body.values()]
        for column in labels
    }
    numbered = {column: numbers for column, numbers in found.items() if all(numbers)}
    for column, numbers in numbered.items():
        is_channel = names and CHANNEL_LABELS.intersection(words.words_in(names[column].text))
        if is_channel and len(set(numbers)) == len(rows) and {*map(len, numbers)} == {1}:
            return sorted(rows, key=numbers.__getitem__)
    keys = list(zip(*numbered.values(), strict=True))
    for line, (earlier, later) in zip(list(body)[1:], itertools.pairwise(keys), strict=False):
        if later <= earlier:
            raise ValueError(
                f"the label in line {line} does not follow the one above it; number the rows, once "
                "each, in a column named channel"
            )
    return rows


def _is_summary(row: Row) -> bool:
    """A header may use the same words, but holds no number."""
    has_number = any(parse_number(cell) is not None for cell in row)
    return has_number and any(SUMMARY_LABEL.fullmatch(cell) for cell in row)


def _refuse_unnamed_summary(
    body: dict[int, Row], label_columns: list[int], values: Num[np.ndarray, "rows columns"]
) -> None:
    """A last row that is the others' sum or mean, and alone has no number in its label."""
    labels = ["".join(row[column] for column in label_columns) for row in body.values()]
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


def _header_rows(above: dict[int, Row], width: int, delimiter: str) -> dict[int, Row]:
    """Of the rows above the body, those that give each column a name or a unit."""
    header = {}
    for line, row in above.items():
        if len(row) != width and any(Name.of(cell).quantities for cell in row):
            row = words.regrouped(row)
        filled_count = sum(cell != "" for cell in row)
        if len(row) == width and filled_count >= min(width, 2):  # one cell over several is a title
            header[line] = row
        elif filled_count > 1 and delimiter != SPACES and line == max(above):
            raise ValueError(f"its header has {len(row)} columns, and the first row has {width}")
    last = dict(list(header.items())[-MAX_HEADER_ROWS:])
    # The row of units has no quantity. Over a row that has one lies only a title.
    if last and any(Name.of(cell).quantities for cell in last[max(last)]):
        return {max(last): last[max(last)]}
    return last


def _holds_labels(column: int, names: list[Name] | None, body: dict[int, Row]) -> bool:
    cells = [row[column] for row in body.values()]
    if names is not None and names[column].is_label:
        numbers = filter(None, map(parse_number, cells))
        return all(number == abs(round(number.real)) for number in numbers)
    is_quantity = names is not None and names[column].quantities
    return not is_quantity and all(map(WORD_OR_NOTHING.match, cells))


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
