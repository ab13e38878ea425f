"""MATLAB's v7.3, which is HDF5 with the axes in reverse, and with cells as arrays of references."""

from pathlib import Path

from jaxcov.files.formats import hdf5
from jaxcov.files.formats.stored import Arrays


def contents(path: Path, max_gib: float, variable: str | None) -> Arrays:
    """The file's arrays, with their axes as MATLAB shows them. See `containers.Reader`."""
    return hdf5.datasets(path, max_gib, matlab=True)
