"""Lists the numeric arrays of each file format. Nothing is ever unpickled."""

import contextlib
import functools
import math
import struct
import tokenize
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxcov.files.stored import Index, Stored

NUMERIC = "iufc"
MATLAB_BYTES = {"double": 8, "single": 4} | {
    f"{sign}int{8 * size}": size for sign in ("", "u") for size in (1, 2, 4, 8)
}
COMPLEX_FIELDS = [("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q")]


def contents(path: Path) -> dict[str, Stored]:
    """The file's arrays by name. The format is told by the first bytes, where it has a mark."""
    with path.open("rb") as file:
        start = file.read(8)
    if not start:
        raise ValueError("the file is empty; record or copy it again")
    if start.startswith(b"\x93NUMPY"):
        return _npy(path)
    if start.startswith(b"PK\x03\x04"):
        return _npz(path)
    import h5py  # here and below, as loading the readers of other formats takes a while

    if h5py.is_hdf5(path):
        return _hdf5(path, matlab=start.startswith(b"MATLAB"))
    if start.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
        return _matlab(path)
    raise ValueError(
        "this is not a NumPy, MATLAB or HDF5 file; for a raw DCA1000 capture, "
        "give --lanes 2 or --lanes 4, and --shape"
    )


def dca1000(path: Path, lanes: int, q_first: bool) -> Stored:
    """Two lanes give a flat stream of samples, and four give (instants, receivers)."""
    if lanes not in (2, 4):
        raise ValueError(f"a DCA1000 capture has 2 or 4 lanes, got {lanes}")
    groups, left = divmod(path.stat().st_size, 4 * lanes)
    if left or not groups:
        raise ValueError(
            f"the capture is truncated: {lanes} lanes come in groups of {4 * lanes} bytes, and "
            f"{groups} groups leave {left} over; check --lanes, or cut the last frame off"
        )

    def fetch(index: Index) -> np.ndarray:
        words = np.memmap(path, "<i2", "r", shape=(groups, 2, lanes))[index[0]].astype(np.float32)
        return (words[:, int(q_first)] + 1j * words[:, int(not q_first)])[(slice(None), *index[1:])]

    stored = Stored((groups, lanes), 8, fetch)
    return stored.reshaped([-1], math.inf) if lanes == 2 else stored


@contextlib.contextmanager
def _parsing(kind: str, *own: type[Exception]) -> Iterator[None]:
    """The parsers raise all manner of errors on a damaged file; they become one."""
    faults = (OSError, ValueError, TypeError, LookupError, EOFError, RuntimeError, ArithmeticError)
    others = (zipfile.BadZipFile, zlib.error, struct.error, SyntaxError, tokenize.TokenError)
    caught: tuple[type[Exception], ...] = (*faults, *others, *own)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except caught as error:
        raise ValueError(
            f"this {kind} file is truncated or damaged ({error}); copy or save it again"
        ) from None


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    old = np.lib.format.read_magic(file) == (1, 0)
    return (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(
        file
    )


def _npy(path: Path) -> dict[str, Stored]:
    with _parsing(".npy"), path.open("rb") as file:
        (shape, fortran, dtype), offset = _npy_header(file), file.tell()
    if not _is_numeric(dtype):
        return {}
    claimed, held = math.prod(shape) * dtype.itemsize, path.stat().st_size - offset
    if claimed > held:
        raise ValueError(
            f"the file is truncated: its header claims {claimed:,} bytes, shape {shape}, and it "
            f"holds {held:,}; copy or save it again"
        )

    def fetch(index: Index) -> np.ndarray:  # mapped afresh, so that pages already read are let go
        mapped = np.memmap(path, dtype, "r", offset, shape, "F" if fortran else "C")
        return _joined(np.array(mapped[index]))

    return {path.stem: Stored(shape, dtype.itemsize, fetch)}


def _npz(path: Path) -> dict[str, Stored]:
    def fetch(member: str, index: Index) -> np.ndarray:
        with _parsing(".npz"), zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return _joined(np.lib.format.read_array(file, allow_pickle=False))[index]

    found = {}
    with _parsing(".npz"), zipfile.ZipFile(path) as archive:
        for member in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(member) as file:
                shape, _, dtype = _npy_header(file)
            if _is_numeric(dtype):
                found[member[:-4]] = Stored(
                    shape, dtype.itemsize, functools.partial(fetch, member), False
                )
    return found


def _matlab(path: Path) -> dict[str, Stored]:
    import scipy.io

    def load(name: str) -> Any:
        with _parsing("MATLAB", scipy.io.matlab.MatReadError), path.open("rb") as file:
            return scipy.io.loadmat(file, variable_names=[name])[name]

    def fields(name: str, value: np.ndarray) -> Iterator[tuple[str, Stored]]:
        if value.dtype.kind in NUMERIC:
            yield name, Stored(value.shape, value.itemsize, value.__getitem__)
        for field in value.dtype.names or () if value.size == 1 else ():
            yield from fields(f"{name}/{field}", np.asarray(value[field].item()))

    with _parsing("MATLAB", scipy.io.matlab.MatReadError), path.open("rb") as file:
        variables = scipy.io.whosmat(file)
    found = {}
    for name, shape, kind in variables:
        if kind in MATLAB_BYTES:
            fetch = functools.partial(lambda name, index: load(name)[index], name)
            found[name] = Stored(shape, MATLAB_BYTES[kind], fetch, False)
        elif kind == "struct" and math.prod(shape) == 1:
            found.update(fields(name, load(name)))
    return found


def _hdf5(path: Path, matlab: bool) -> dict[str, Stored]:
    """MATLAB 7.3 stores its axes in reverse, and they are turned back."""
    import h5py

    def fetch(name: str, index: Index) -> np.ndarray:
        with _parsing("HDF5"), h5py.File(path, "r") as file:
            array = _joined(file[name][(..., *index[::-1]) if matlab else index])
        return array.T if matlab else array

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or not item.shape or not _is_numeric(item.dtype):
            return
        kind = item.attrs.get("MATLAB_class", b"double")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if kind in MATLAB_BYTES and not name.startswith("#") and "MATLAB_empty" not in item.attrs:
            shape = item.shape[::-1] if matlab else item.shape
            found[name] = Stored(shape, item.dtype.itemsize, functools.partial(fetch, name))

    found: dict[str, Stored] = {}
    with _parsing("HDF5"), h5py.File(path, "r") as file:
        file.visititems(visit)
    return found


def _is_numeric(dtype: np.dtype) -> bool:
    names = tuple(name.lower() for name in dtype.names or ())
    pair = names in COMPLEX_FIELDS and dtype[0].kind in "iuf" and dtype[1].kind in "iuf"
    return pair or dtype.kind in NUMERIC


def _joined(array: np.ndarray) -> np.ndarray:
    """Complex numbers from a record of two parts."""
    if not array.dtype.names:
        return array
    real, imaginary = array.dtype.names
    return array[real] + np.complex64(1j) * array[imaginary]
