"""What a table with a row for each channel means: their positions, or their calibration."""

import os

import numpy as np
from jaxtyping import Complex, Float

from jaxcov.files.errors import blamed
from jaxcov.files.tables.table import Table, read_table

Units = dict[str, tuple[str | None, ...]]

COORDINATES = "xyz"
# The units that each quantity may be given in. None stands for no unit.
POSITION_UNITS: Units = dict.fromkeys(COORDINATES, (None, "wavelengths"))
CALIBRATION_UNITS: Units = {
    "real": (None, "linear"),
    "imaginary": (None, "linear"),
    "gain": (None, "linear", "db"),
    "phase": ("degrees", "radians"),
}
POSITION_REMEDY = "name them x, y and z, once each, and give them in wavelengths"
CALIBRATION_REMEDY = (
    "give one complex number for each channel, or the columns re and im, or gain (or gain_db) and "
    "phase_deg (or phase_rad)"
)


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
            header with a word that is not understood, or with a unit of length.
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

    columns = _by_quantity(table, POSITION_UNITS, "x", POSITION_REMEDY)
    if not table.names[0].quantities:  # one column, under some such name as "position"
        return values
    absent = np.zeros(len(values))
    return np.stack([columns.get(coordinate, absent).real for coordinate in COORDINATES], -1)


def _as_calibration(table: Table) -> Complex[np.ndarray, " channels"]:
    names, values = table
    if names is None and 1 in values.shape:
        return values.ravel().astype(complex)
    if names is None:
        if values.shape[1] != 2 or np.iscomplexobj(values):
            raise ValueError(f"it has {values.shape[1]} columns; {CALIBRATION_REMEDY}")
        return values[:, 0] + 1j * values[:, 1]

    columns = _by_quantity(table, CALIBRATION_UNITS, "gain", CALIBRATION_REMEDY)
    if columns.keys() == {"real", "imaginary"}:
        return columns["real"] + 1j * columns["imaginary"]
    if not columns.keys() <= {"gain", "phase"}:
        listed = ", ".join(name.text for name in names)
        raise ValueError(f"its columns are {listed}; {CALIBRATION_REMEDY}")
    return columns.get("gain", 1) * np.exp(1j * columns.get("phase", 0))


def _by_quantity(table: Table, units: Units, lone: str, remedy: str) -> dict[str, np.ndarray]:
    """The columns, linear and in radians. A single one that names no quantity holds `lone`."""
    columns: dict[str, np.ndarray] = {}
    if not table.names:
        raise ValueError(f"it has only labels; {remedy}")
    for name, values in zip(table.names, table.values.T, strict=True):
        quantity, *others = name.quantities or [lone if len(table.names) == 1 else ""]
        unit, *other_units = name.units or [None]
        is_understood = not (name.unknown or others or other_units or quantity in columns)
        is_complex_part = values.imag.any() and (quantity != lone or unit == "db")
        if not is_understood or unit not in units.get(quantity, ()) or is_complex_part:
            lacks_unit = is_understood and unit is None and quantity == "phase"
            fault = "has no unit" if lacks_unit else "is not understood"
            raise ValueError(f"its column {name.text[:40]!r} {fault}; {remedy}")
        if unit == "db":
            values = 10 ** (values / 20)
        columns[quantity] = np.radians(values.real) if unit == "degrees" else values
    return columns
