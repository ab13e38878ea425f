"""An array's positions and calibration, from a .npy file or a table that someone typed."""

import csv
import itertools
import os
import re

import numpy as np
from jaxtyping import Complex, Float

from jaxcov.files.arrays import Source, read_array
from jaxcov.files.formats.text import read_text

LABELS = {
    "",
    "channel",
    "ch",
    "element",
    "antenna",
    "rx",
    "index",
    "id",
    "no",
    "n",
    "name",
    "label",
}
PARTS = {
    "re": ("re", "real", "i"),
    "im": ("im", "imag", "imaginary", "q"),
    "gain": ("gain", "magnitude", "mag", "amplitude", "amp", "abs"),
    "phase": ("phase", "angle", "arg"),
}
Table = tuple[list[list[str]] | None, np.ndarray]  # the words of each column's name; the numbers


def read_positions(path: str | os.PathLike[str]) -> Float[np.ndarray, "channels D"]:
    """For `Radar(positions=...)`: a row for each channel, in wavelengths.

    The columns are x, y and z in that order, or any of them under a header that names them.
    """
    names, table = _read(path, pairs=False)
    with Source(path).blamed():
        if np.iscomplexobj(table) and table.imag.any():
            raise ValueError(
                "it holds complex numbers, and positions are real; is it a calibration?"
            )
        table = table.real
        if names is None:
            return table.T if len(table) == 1 else table
        if units := {"mm", "cm", "m", "metres", "meters"} & {w for name in names for w in name}:
            raise ValueError(f"its header says {units.pop()}; give the positions in wavelengths")
        axes = ["".join(word for word in name if word in "xyz") for name in names]
        if axes == [""]:
            return table
        if len(set(axes) & set("xyz")) != len(axes):
            raise ValueError(f"its columns are {_listed(names)}; name them x, y and z, once each")
        positions = np.zeros((len(table), 3))
        positions[:, ["xyz".index(axis) for axis in axes]] = table
        return positions


def read_calibration(path: str | os.PathLike[str]) -> Complex[np.ndarray, " channels"]:
    """For `Radar(calibration=...)`: a complex number for each channel, such as 0.9-0.1j.

    Two columns are the real and imaginary parts, unless a header names a gain (linear, or in dB)
    and a phase (in deg or rad).
    """
    names, table = _read(path, pairs=True)
    with Source(path).blamed():
        known = {
            part: (table[:, i].real, name)
            for i, name in enumerate(names or ())
            for part, words in PARTS.items()
            if set(words) & set(name)
        }
        if np.iscomplexobj(table) and 1 in table.shape:
            return table.ravel()
        if set(known) == {"re", "im"} and table.shape[1] == 2:
            return known["re"][0] + 1j * known["im"][0]
        if "phase" in known and len(known) == table.shape[1] and set(known) <= {"gain", "phase"}:
            (phase, words), (gain, scale) = known["phase"], known.get("gain", (1.0, []))
            if not (units := {word[:3] for word in words} & {"deg", "rad"}):
                raise ValueError("its phase has no unit; name the column phase_deg or phase_rad")
            gain = 10 ** (gain / 20) if "db" in scale else gain
            return gain * np.exp(1j * (np.radians(phase) if "deg" in units else phase))
        if table.shape[1] == 2 and names is None and not np.iscomplexobj(table):
            return table[:, 0] + 1j * table[:, 1]
        partial = set(known) - {"gain"} or any("db" in name for name in names or ())
        if 1 in table.shape and not partial:
            return table.ravel().astype(complex)
        raise ValueError(
            f"it has the columns {_listed(names) if names else table.shape[1]}; give one complex "
            "number for each channel, or the columns re and im, or gain and phase_deg"
        )


def _listed(names: list[list[str]]) -> str:
    return ", ".join("_".join(name) for name in names)


def _read(path: str | os.PathLike[str], pairs: bool) -> Table:
    """`pairs` says that "1,5" on a line of its own is two numbers, and not one and a half."""
    with open(path, "rb") as file:
        binary = file.read(6).startswith((b"\x93NUMPY", b"PK\x03\x04", b"MATLAB", b"\x89HDF"))
    array = read_array(path, signed=False) if binary else None
    with Source(path).blamed():
        if array is None:
            return _parse(read_text(path), pairs)
        if array.ndim > 2:
            raise ValueError(f"its shape is {array.shape}; save one row for each channel")
        return None, array.reshape(len(array), -1)


def _parse(text: str, pairs: bool) -> Table:
    lines = _lines(text)
    delimiter = _delimiter(list(lines.values()), pairs)
    rows = {number: _split(line, delimiter) for number, line in lines.items()}
    used = max((i + 1 for row in rows.values() for i, cell in enumerate(row) if cell), default=0)
    rows = {number: row[:used] for number, row in rows.items()}  # less trailing separators
    # The table starts at the first number, or at what looks like a slip for one. A title may end
    # in a number too, but has other columns than the rest.
    width = len(rows[max(rows)]) if rows else 0
    starts = [
        number
        for number, row in rows.items()
        if _number(row[0]) is not None
        or (len(row) == width and any(re.fullmatch(r"\S?[-+.,\d]*[.,]\d\S*|\d+", c) for c in row))
    ]
    if not starts:
        raise ValueError("it holds no table of numbers; give one row for each channel")
    body = {number: row for number, row in rows.items() if number >= starts[0]}
    above, width = [row for n, row in rows.items() if n < starts[0]], len(rows[starts[0]])
    for number, row in body.items():
        if len(row) != width:
            raise ValueError(f"line {number} has {len(row)} columns, and the first row has {width}")
    above = [row for row in above if sum(map(bool, row)) > (width > 1)]  # less a title
    if above and delimiter and 1 < len(above[-1]) != width:
        raise ValueError(f"its header has {len(above[-1])} columns, and the first row has {width}")
    heads = [row for row in above[-2:] if len(row) == width]  # the names, and perhaps their units
    names = [re.findall(r"[a-z]+", " ".join(row[i] for row in heads).lower()) for i in range(width)]
    cells = np.array([[_number(cell) for cell in row] for row in body.values()], object)
    # Columns that number the channels, or hold only words, are left out.
    kept = [
        i
        for i, column in enumerate(zip(*body.values(), strict=True))
        if not (heads and "".join(names[i][:1]) in LABELS)
        and not all(re.match(r"[^\W\d]{2}|$", cell) for cell in column)
    ]
    for (number, row), i in itertools.product(body.items(), kept):
        if _number(row[i]) is None:
            raise ValueError(f"line {number}: {row[i]!r} is not a number; write it as -0.5 or 1-2j")
    values = cells[:, kept].astype(complex)
    return [names[i] for i in kept] if heads else None, values if values.imag.any() else values.real


def _lines(text: str) -> dict[int, str]:
    """By number, without comments, brackets, or the spaces inside complex numbers."""
    text, lines = re.sub(r"\]\s*,\s*\[", "\n", text), {}  # a nested list has a row in each
    imaginary = r"[\d.]+(?:e[+-]?\d+)? *\*?[ij]\b"
    for number, line in enumerate(text.replace("°", " deg").splitlines(), 1):
        for pattern, replacement in (
            (r"^[#%]\s*(?=(?:(?:[xyz]|re|im|real|imag)\b[\s,;]*){2,}$)", ""),  # savetxt's header
            (r"#(?![A-Z/0]+[!?]|N/A).*|%.*|//.*|^sep=.$|^```.*", ""),  # #REF! is no comment
            (r"\((?![\d.]+\))([^()]*)\)|[\[\]]", r"\1"),  # (0.5) may mean -0.5, and is refused
            (rf"(?<=[\d.]) *([+-]) *(?={imaginary})", r"\1"),
            (r"(?<=\d) *\*?(?=[ij]\b)", ""),
        ):
            line = re.sub(pattern, replacement, line)
        if line.strip(' \t,;"|'):
            lines[number] = line
    return lines


def _delimiter(lines: list[str], pairs: bool) -> str:
    """What separates the columns; "" for spaces. With any other, a comma is a decimal mark."""
    body = [line.strip() for line in lines if re.search(r"\d\W*[ij]?\W*$", line)] or lines
    for mark in ";\t|":
        if any(mark in line.strip(mark + " ") for line in body):
            return mark
    if not any("," in line for line in body):
        return ""
    if all(re.fullmatch(r"(?:[-+]?\d+(?:,\d+)?(?: +|$))+", line) for line in body):
        named = len(lines) > len(body) and "," in lines[0]
        if any(" " in line or "," not in line for line in body) or (
            len(lines) > len(body) and not named and len(lines[-len(body) - 1].split()) == 1
        ):
            return ""
        if not (pairs or named) and any(re.search(r",(?:\d\d|[5-9])", line) for line in body):
            raise ValueError(
                f"{body[-1]!r} may be two numbers or one with a decimal comma; write decimal "
                "points, or add a header such as x,y"
            )
    return ","


def _split(line: str, delimiter: str) -> list[str]:
    if not delimiter:
        return [cell.strip('"') for cell in line.strip(" \t;,|").split()]
    reader = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
    try:
        return [cell.strip() for cell in next(reader)]
    except csv.Error as error:
        raise ValueError(f"this is no table ({error}); give one row for each channel") from None


def _number(text: str) -> complex | None:
    text = text.lower().lstrip("'").replace(",", ".").replace("+-", "-")
    try:
        value = complex(re.sub(r"i$", "j", text))
    except ValueError:
        return None
    return value if re.match(r"[-+.\d]*\d", text) and np.isfinite(value) else None
