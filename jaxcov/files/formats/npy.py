"""NumPy's .npy: a header, and then one array, of which any part can be read alone."""

import math
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from jaxcov.files.errors import parsing
from jaxcov.files.formats.dtypes import as_numbers, numeric_dtype
from jaxcov.files.formats.stored import Arrays, Index, Stored, contiguous_grain


class Header(NamedTuple):
    """What a .npy file says of its array."""

    shape: tuple[int, ...]
    column_major: bool
    dtype: np.dtype


def read_header(file: IO[bytes]) -> Header:
    """Reads from the start of a .npy file up to its first value."""
    version = np.lib.format.read_magic(file)
    if version == (1, 0):
        return Header(*np.lib.format.read_array_header_1_0(file))
    return Header(*np.lib.format.read_array_header_2_0(file))


def contents(path: Path, max_gib: float, variable: str | None) -> Arrays:
    """The array, under the file's name. See `containers.Reader`."""
    with parsing(".npy"), path.open("rb") as file:
        header = read_header(file)
        header_bytes = file.tell()
    dtype = numeric_dtype(header.dtype)
    if dtype is None:
        return {}
    claimed_bytes = math.prod(header.shape) * header.dtype.itemsize
    held_bytes = path.stat().st_size - header_bytes
    if claimed_bytes > held_bytes:
        raise ValueError(
            f"the file is truncated: its header claims {claimed_bytes:,} bytes, shape "
            f"{header.shape}, and it holds {held_bytes:,}; copy or save it again"
        )

    def fetch(index: Index) -> np.ndarray:
        # The file is mapped afresh each time, so that the pages already read are let go.
        mapped = np.memmap(
            path,
            dtype=header.dtype,
            mode="r",
            offset=header_bytes,
            shape=header.shape,
            order="F" if header.column_major else "C",
        )
        return as_numbers(np.array(mapped[index]))

    return {path.stem: Stored(header.shape, dtype, fetch, grain=_grain(header))}


def _grain(header: Header) -> tuple[int, ...]:
    if header.column_major:
        return contiguous_grain(header.shape[::-1], header.dtype.itemsize)[::-1]
    return contiguous_grain(header.shape, header.dtype.itemsize)
