"""Tells a file's format and lists its numeric arrays. Nothing is ever unpickled."""

import functools
import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from jaxcov.files.formats.stored import Index, Stored, contiguous_grain, joined, numeric, parsing

RAW = "raw binary"


def format_of(path: Path) -> str:
    """By the first bytes, where the format has a mark."""
    with path.open("rb") as file:
        start = file.read(8)
    if not start:
        raise ValueError("the file is empty; record or copy it again")
    if start.startswith((b"\x93NUMPY", b"PK\x03\x04")):
        return ".npz" if start.startswith(b"PK") else ".npy"
    import h5py  # here and below, as loading the readers of other formats takes a while

    if h5py.is_hdf5(path):
        return "MATLAB v7.3" if start.startswith(b"MATLAB") else "HDF5"
    return "MATLAB" if start.startswith(b"MATLAB") or path.suffix.lower() == ".mat" else RAW


def contents(path: Path, max_gib: float, variable: str | None = None) -> dict[str, Stored]:
    """The file's arrays by name. `variable` only saves loading what cannot hold it."""
    kind = format_of(path)
    if kind == RAW:
        raise ValueError(
            "this is not a NumPy, MATLAB or HDF5 file; for a raw DCA1000 capture, give --config, "
            "or --lanes and --shape; for another flat file, give --dtype and --shape"
        )
    if kind == "MATLAB":
        from jaxcov.files.formats import matlab

        return matlab.contents(path, max_gib, variable)
    if kind in (".npy", ".npz"):
        return _npy(path) if kind == ".npy" else _npz(path)
    from jaxcov.files.formats import hdf5

    return hdf5.contents(path, max_gib, matlab=kind != "HDF5")


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    old = np.lib.format.read_magic(file) == (1, 0)
    return (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(
        file
    )


def _npy(path: Path) -> dict[str, Stored]:
    with parsing(".npy"), path.open("rb") as file:
        (shape, fortran, dtype), offset = _npy_header(file), file.tell()
    if (kind := numeric(dtype)) is None:
        return {}
    claimed, held = math.prod(shape) * dtype.itemsize, path.stat().st_size - offset
    if claimed > held:
        raise ValueError(
            f"the file is truncated: its header claims {claimed:,} bytes, shape {shape}, and it "
            f"holds {held:,}; copy or save it again"
        )

    def fetch(index: Index) -> np.ndarray:  # mapped afresh, so that pages already read are let go
        mapped = np.memmap(path, dtype, "r", offset, shape, "F" if fortran else "C")
        return joined(np.array(mapped[index]))

    step = -1 if fortran else 1
    grain = contiguous_grain(shape[::step], dtype.itemsize)[::step]
    return {path.stem: Stored(shape, kind, fetch, grain=grain)}


def _npz(path: Path) -> dict[str, Stored]:
    def fetch(member: str, index: Index) -> np.ndarray:
        with parsing(".npz"), zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return joined(np.lib.format.read_array(file, allow_pickle=False))[index]

    found = {}
    with parsing(".npz"), zipfile.ZipFile(path) as archive:
        for member in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(member) as file:
                shape, _, dtype = _npy_header(file)
            if (kind := numeric(dtype)) is not None:
                found[member[:-4]] = Stored(shape, kind, functools.partial(fetch, member), False)
    return found
