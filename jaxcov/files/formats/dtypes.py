"""Which types count as numbers: NumPy's own, and records of a real and an imaginary part."""

import re

import numpy as np
from numpy.typing import DTypeLike

REAL_KINDS = "iuf"
NUMERIC_KINDS = "iufc"
# The real part, and then the imaginary. A record may hold them in either order.
COMPLEX_FIELD_NAMES = [
    ("real", "imag"),
    ("real", "imaginary"),
    ("re", "im"),
    ("r", "i"),
    ("i", "q"),
]

MAX_PART_BYTES = 8  # anything wider is a long double, whose layout depends on the machine
BYTE_ORDER = re.compile(r"^[<>=]|(?<=\d)[-_]?[bl]e$")  # as in ">i2", "int16be" or "int16_le"
# Names such as "int" and "long" are left out, as their size depends on the machine too.
SIZED_NAME = re.compile(r"(u?int|float|complex|[iufc])\d+|double|single")


def numeric_dtype(dtype: np.dtype) -> np.dtype | None:
    """The type that `as_numbers` gives, or None if these are not numbers."""
    fields = _complex_fields(dtype)
    if fields:
        real, imaginary = (dtype[name] for name in fields)
        if real.kind in REAL_KINDS and imaginary.kind in REAL_KINDS:
            return np.result_type(real, imaginary, np.complex64)
    return dtype if dtype.kind in NUMERIC_KINDS else None


def as_numbers(array: np.ndarray) -> np.ndarray:
    """Complex numbers from records of two parts. Any other array comes back as it is."""
    fields = _complex_fields(array.dtype)
    if not fields:
        return array
    real, imaginary = fields
    return array[real] + np.complex64(1j) * array[imaginary]


def _complex_fields(dtype: np.dtype) -> tuple[str, str] | None:
    """What a record calls its real part and its imaginary part, if it has just those."""
    names = dtype.names or ()
    spellings = {name.lower(): name for name in names}
    for real, imaginary in COMPLEX_FIELD_NAMES:
        if len(names) == 2 and spellings.keys() == {real, imaginary}:
            return spellings[real], spellings[imaginary]
    return None


def parse_dtype(given: DTypeLike | None) -> np.dtype:
    """The type of a flat file. A name is little-endian unless it starts with > or ends in be.

    >>> parse_dtype("int16be").str, parse_dtype("complex64").str
    ('>i2', '<c8')
    """
    dtype = _from_name(given) if isinstance(given, str) else np.dtype(given)
    if dtype is None or not _is_portable_number(dtype):
        raise ValueError(
            f"--dtype {given} is no type of number with a size; use one such as int16, uint16, "
            "float32 or complex64, or int16be for big-endian"
        )
    return dtype


def _from_name(name: str) -> np.dtype | None:
    name = name.strip().lower()
    is_big_endian = name.startswith(">") or name.endswith("be")
    bare_name = BYTE_ORDER.sub("", name)
    if not SIZED_NAME.fullmatch(bare_name):
        return None
    try:
        return np.dtype(bare_name).newbyteorder(">" if is_big_endian else "<")
    except TypeError:
        return None


def _is_portable_number(dtype: np.dtype) -> bool:
    parts = 2 if dtype.kind == "c" else 1
    return dtype.kind in NUMERIC_KINDS and dtype.itemsize <= parts * MAX_PART_BYTES
