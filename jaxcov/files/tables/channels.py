"""What a table with a row for each channel means: their positions, or their calibration."""

import os
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxcov.files.errors import blamed
from jaxcov.files.tables.table import Name, Table, read_table

COORDINATES = "xyz"
LENGTH_UNITS = ("mm", "cm", "m", "metres", "meters")
# The words in a column's name that say which part of a calibration it holds.
PART_WORDS = {
    "real": {"re", "real", "i"},
    "imaginary": {"im", "imag", "imaginary", "q"},
    "gain": {"gain", "magnitude", "mag", "amplitude", "amp", "abs"},
    "phase": {"phase", "angle", "arg"},
}


class _Column(NamedTuple):
    name: Name
    values: Float[np.ndarray, " channels"]


def read_positions(path: str | os.PathLike[str]) -> Float[np.ndarray, "channels D"]:
    """Reads the positions of an array's channels, for `Radar(positions=...)`.

    Args:
        path: An array file or a text table, with a row for each channel, in wavelengths. The
            columns are x, y and z in that order, or any of them under a header that names them.
            A single row with no header is the x of each channel.

    Returns:
        A row for each channel. Under a header, it is (x, y, z), with 0 where a column is absent.

    Raises:
        ValueError: If the file is no table of real numbers, could be read in two ways, or has a
            header that names other columns or a unit of length.
        OSError: If the file cannot be opened.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "positions.csv")
        ...     _ = path.write_text('''channel, x,   z
        ...                            RX0,     0,   0
        ...                            RX1,     0.5, 1''')
        ...     read_positions(path).tolist()
        [[0.0, 0.0, 0.0], [0.5, 0.0, 1.0]]
    """
    table = read_table(path, expect_pairs=False)
    with blamed(path):
        return _as_positions(table)


def read_calibration(path: str | os.PathLike[str]) -> Complex[np.ndarray, " channels"]:
    """Reads the complex factor that multiplies each channel, for `Radar(calibration=...)`.

    Args:
        path: An array file or a text table, with a number such as 0.9-0.1j for each channel. Two
            columns are the real and imaginary parts, unless a header names a gain (linear, or in
            dB) and a phase (in deg or rad). The factor is then gain exp(j phase), where a gain in
            dB is 20 log10 of the linear one.

    Returns:
        The factor of each channel.

    Raises:
        ValueError: If the file is no table of numbers, has other columns, or has a phase with no
            unit.
        OSError: If the file cannot be opened.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "calibration.csv")
        ...     _ = path.write_text('''gain_db, phase_deg
        ...                            0,       0
        ...                            20,      90''')
        ...     read_calibration(path).round(6).tolist()
        [(1+0j), 10j]
    """
    table = read_table(path, expect_pairs=True)
    with blamed(path):
        return _as_calibration(table)


def _as_positions(table: Table) -> Float[np.ndarray, "channels D"]:
    if np.iscomplexobj(table.values) and table.values.imag.any():
        raise ValueError("it holds complex numbers, and positions are real; is it a calibration?")
    values = table.values.real
    if table.names is None:
        return values.T if len(values) == 1 else values

    for unit in LENGTH_UNITS:
        if any(unit in name for name in table.names):
            raise ValueError(f"its header says {unit}; give the positions in wavelengths")
    coordinates = [_coordinate_in(name) for name in table.names]
    if coordinates == [""]:  # one column, under some such name as "position"
        return values
    names_each_once = len(set(coordinates) & set(COORDINATES)) == len(coordinates)
    if not names_each_once:
        raise ValueError(f"its columns are {_listed(table.names)}; name them x, y and z, once each")
    positions = np.zeros((len(values), len(COORDINATES)))
    positions[:, [COORDINATES.index(coordinate) for coordinate in coordinates]] = values
    return positions


def _coordinate_in(name: Name) -> str:
    """One letter if the name is clear; otherwise none, or several."""
    return "".join(word for word in name if word in COORDINATES)


def _as_calibration(table: Table) -> Complex[np.ndarray, " channels"]:
    names, values = table
    _, width = values.shape
    is_vector = 1 in values.shape
    is_complex = np.iscomplexobj(values)
    if is_complex and is_vector:
        return values.ravel()

    parts = _named_parts(table)
    if len(parts) == width:
        if parts.keys() == {"real", "imaginary"}:
            return parts["real"].values + 1j * parts["imaginary"].values
        if parts.keys() == {"gain", "phase"}:
            return _linear_gain(parts["gain"]) * np.exp(1j * _radians(parts["phase"]))
        if parts.keys() == {"phase"}:
            return np.exp(1j * _radians(parts["phase"]))
    if names is None and width == 2 and not is_complex:
        real, imaginary = values.T
        return real + 1j * imaginary

    # Real numbers alone are linear gains, unless their name says that they are something else.
    is_in_db = any("db" in name for name in names or ())
    if is_vector and parts.keys() <= {"gain"} and not is_in_db:
        return values.ravel().astype(complex)
    raise ValueError(
        f"it has the columns {_listed(names) if names else width}; give one complex number for "
        "each channel, or the columns re and im, or gain and phase_deg"
    )


def _named_parts(table: Table) -> dict[str, _Column]:
    """The columns whose names are known, by their keys in `PART_WORDS`."""
    parts = {}
    for column, name in enumerate(table.names or ()):
        for part, words in PART_WORDS.items():
            if words.intersection(name):
                parts[part] = _Column(name, table.values[:, column].real)
    return parts


def _linear_gain(gain: _Column) -> Float[np.ndarray, " channels"]:
    return 10 ** (gain.values / 20) if "db" in gain.name else gain.values


def _radians(phase: _Column) -> Float[np.ndarray, " channels"]:
    if any(word.startswith("deg") for word in phase.name):
        return np.radians(phase.values)
    if any(word.startswith("rad") for word in phase.name):
        return phase.values
    raise ValueError("its phase has no unit; name the column phase_deg or phase_rad")


def _listed(names: list[Name]) -> str:
    return ", ".join("_".join(name) for name in names)
