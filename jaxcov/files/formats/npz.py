"""NumPy's .npz: a zip archive of .npy files, each of which loads whole."""

import functools
import zipfile
from pathlib import Path

import numpy as np

from jaxcov.files.errors import parsing
from jaxcov.files.formats import npy
from jaxcov.files.formats.dtypes import as_numbers, numeric_dtype
from jaxcov.files.formats.stored import Arrays, Index, Stored


def contents(path: Path, max_gib: float, variable: str | None) -> Arrays:
    """The archive's arrays, from their headers alone. See `containers.Reader`."""
    arrays = {}
    with parsing(".npz"), zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if not member.endswith(".npy"):
                continue
            with archive.open(member) as file:
                header = npy.read_header(file)
            dtype = numeric_dtype(header.dtype)
            if dtype is not None:
                name = member.removesuffix(".npy")
                fetch = functools.partial(_fetch, path, member)
                arrays[name] = Stored(header.shape, dtype, fetch, sliceable=False)
    return arrays


def _fetch(path: Path, member: str, index: Index) -> np.ndarray:
    with parsing(".npz"), zipfile.ZipFile(path) as archive, archive.open(member) as file:
        return as_numbers(np.lib.format.read_array(file, allow_pickle=False))[index]
