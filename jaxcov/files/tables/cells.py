"""Splits the text of a table into cells, as a person, a spreadsheet or a program wrote it."""

import cmath
import csv
import re
from typing import NamedTuple

from jaxcov.files.tables import words

Row = list[str]

SPACES = ""  # as a delimiter: any run of white space
PLAIN_DELIMITERS = ";\t|"  # unlike a comma, these are never part of a number

# What is taken out before the text is split.
BETWEEN_NESTED_LISTS = re.compile(r"\]\s*,\s*\[")  # as in [[0, 0], [0.5, 0]]
COMMENT_MARK = re.compile(r"^\s*+(?:[#%]++|//)\s*+(?:columns:)?", re.IGNORECASE)
RUN_OF_SPACES = re.compile(" {2,}")  # these would make the patterns below slow
COMMENT = re.compile(
    r"""\#(?![A-Z/0]+[!?]|N/A|[,;]).*  # but not as in #REF!, #N/A or "Channel #,"
    | (?<!\d)%.*
    | //.*
    | ^sep=.$                     # Excel's note of the delimiter
    | ^```.*                      # Markdown's fence
    """,
    re.VERBOSE,
)
BRACKETS = re.compile(
    r"""\((?![\d.]+\))([^()]*)\)  # as in (1+2j); but an accountant's (0.5) is -0.5, and is refused
    | [\[\]]
    """,
    re.VERBOSE,
)
IMAGINARY_PART = r"[\d.]+(?:e[+-]?\d+)? *\*?[ij]\b"
SPACED_SIGN = re.compile(rf"(?<=[\d.]) *([+-]) *(?={IMAGINARY_PART})")  # as in 1 + 2i
BEFORE_IMAGINARY_UNIT = re.compile(r"(?<=\d) *\*?(?=[ij]\b)")  # as in 2*i

ENDS_IN_NUMBER = re.compile(r"\d\W*+[ij]?\W*+$")
STARTS_AS_NUMBER = re.compile(r"[-+.\d]*\d")  # which "inf", "nan" and "j" do not
# Such as "0,5" or "1 -0,5": no decimal point, and at most one comma between spaces.
COULD_HAVE_DECIMAL_COMMAS = re.compile(r"(?:[-+]?\d+(?:,\d+)?(?: +|$))+")
# After a comma, 0 to 4 is a likely position in wavelengths. Anything more is as likely a fraction.
LIKELY_FRACTION = re.compile(r",(?:\d\d|[5-9])")


class Cells(NamedTuple):
    """The text of a table, split up."""

    rows: dict[int, Row]  # by line number, from 1
    delimiter: str
    comments: dict[int, str]


def split_rows(text: str, expect_pairs: bool) -> Cells:
    """The cells of each line that holds anything.

    Args:
        text: The whole table.
        expect_pairs: "1,5" on a line of its own is two numbers, and not one and a half.

    Examples:
        >>> split_rows("x;z # mine\\n\\n0,5;1;", expect_pairs=False)
        Cells(rows={1: ['x', 'z'], 3: ['0,5', '1']}, delimiter=';', comments={1: '# mine'})
    """
    lines, comments = _clean_lines(text)
    delimiter = _guess_delimiter(list(lines.values()), expect_pairs)
    rows = {number: _split(line, delimiter) for number, line in lines.items()}
    rows = {number: row for number, row in rows.items() if any(row)}
    # Delimiters at the ends of lines would make columns of nothing.
    width = max((_filled_width(row) for row in rows.values()), default=0)
    return Cells({number: row[:width] for number, row in rows.items()}, delimiter, comments)


def parse_number(cell: str) -> complex | None:
    """The finite number in a cell, or None. A comma that is still there is a decimal mark.

    >>> parse_number("0,5"), parse_number("1+-2i"), parse_number("nan")
    ((0.5+0j), (1-2j), None)
    """
    text = cell.lower().lstrip("'")  # with which a spreadsheet marks a cell as text
    text = text.replace(",", ".").replace("+-", "-")
    if not STARTS_AS_NUMBER.match(text):
        return None
    try:
        value = complex(re.sub(r"i$", "j", text))
    except ValueError:
        return None
    return value if cmath.isfinite(value) else None


def _clean_lines(text: str) -> tuple[dict[int, str], dict[int, str]]:
    """By number: the lines without brackets or the spaces in complex numbers, and the comments."""
    text = BETWEEN_NESTED_LISTS.sub("\n", RUN_OF_SPACES.sub(" ", text)).replace("°", " deg")
    lines: dict[int, str] = {}
    comments = {}
    has_numbers = False
    for number, line in enumerate(text.splitlines(), start=1):
        if not has_numbers and words.is_header(line):
            line = COMMENT_MARK.sub("", line)
        if comment := COMMENT.search(line):
            comments[number] = comment[0]
            line = line[: comment.start()]
        line = BRACKETS.sub(r"\1", line)
        line = SPACED_SIGN.sub(r"\1", line)
        line = BEFORE_IMAGINARY_UNIT.sub("", line)
        if line.strip(' \t,;"|'):
            lines[number] = line
            has_numbers |= bool(ENDS_IN_NUMBER.search(line))
    return lines, comments


def _guess_delimiter(lines: list[str], expect_pairs: bool) -> str:
    """What separates the columns. Unless that is a comma, a comma is a decimal mark."""
    body = [line.strip() for line in lines if ENDS_IN_NUMBER.search(line)] or lines
    for delimiter in PLAIN_DELIMITERS:
        if any(delimiter in line.strip(delimiter + " ") for line in body):
            return delimiter
    if not any("," in line for line in body):
        return SPACES
    if not all(COULD_HAVE_DECIMAL_COMMAS.fullmatch(line) for line in body):
        return ","
    heading = lines[: len(lines) - len(body)]
    return SPACES if _commas_are_decimal(heading, body, expect_pairs) else ","


def _commas_are_decimal(heading: list[str], body: list[str], expect_pairs: bool) -> bool:
    """For a body of lines such as "0,5", which are either one number or two."""
    has_spaced_columns = any(" " in line for line in body)
    has_line_without_comma = any("," not in line for line in body)
    if has_spaced_columns or has_line_without_comma:
        return True
    if heading and "," in heading[0]:  # such as "x,y"
        return False
    if heading and len(heading[-1].split()) == 1:  # such as "x"
        return True
    if not expect_pairs and any(LIKELY_FRACTION.search(line) for line in body):
        raise ValueError(
            f"{body[-1]!r} may be two numbers or one with a decimal comma; write decimal points, "
            "or add a header such as x,y"
        )
    return False


def _split(line: str, delimiter: str) -> Row:
    if delimiter == SPACES:
        return [cell.strip('"') for cell in line.strip(" \t;,|").split()]
    reader = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
    try:
        return [cell.strip() for cell in next(reader)]
    except csv.Error as error:
        raise ValueError(f"this is no table ({error}); give one row for each channel") from None


def _filled_width(row: Row) -> int:
    """Up to its last cell that is not empty."""
    return max((count for count, cell in enumerate(row, start=1) if cell), default=0)
