"""The formats that describe their own arrays, and how a file's format is told.

To add one, write a module in this folder with the function that `Reader` describes, as `npz.py`
does, and list it in `FORMATS`. Every command, `Recording`, `read_array` and the readers of
positions and calibration then take it. A reader must never unpickle, or change its file.
"""

import importlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, Protocol, cast

from jaxcov.files.errors import EMPTY_FILE
from jaxcov.files.formats.stored import Arrays

MATLAB_MARK = b"MATLAB"


class Reader(Protocol):
    """The module that reads one format."""

    def contents(self, path: Path, max_gib: float, variable: str | None) -> Arrays:
        """The file's arrays of numbers by name, with as little loaded as the format allows.

        Args:
            path: The file.
            max_gib: The most that may be loaded merely to list them.
            variable: The array that is wanted, if it is known. A reader may ignore it, or skip
                what cannot hold it.

        Raises:
            ValueError: If the file is damaged. `errors.parsing` makes one of a parser's errors.
        """


class Format(NamedTuple):
    """An entry of `FORMATS`.

    Attributes:
        name: As `jaxcov inspect` prints it.
        family: As a list of the known formats has it.
        reader: The name of its module in this folder. It is imported only when a file needs it,
            as some parsers take a while to load.
        mark: The bytes that its files begin with.
        test: Where the mark alone does not decide: takes the path and the first bytes.
    """

    name: str
    family: str
    reader: str
    mark: bytes
    test: Callable[[Path, bytes], bool] | None = None

    def matches(self, path: Path, start: bytes) -> bool:
        """Whether a file that begins with `start` is of this format."""
        return self.test(path, start) if self.test else start.startswith(self.mark)


def _is_hdf5(path: Path, start: bytes) -> bool:
    """HDF5's mark may come after a block of the user's own."""
    import h5py

    return bool(h5py.is_hdf5(path))


def _is_matlab_73(path: Path, start: bytes) -> bool:
    return start.startswith(MATLAB_MARK) and _is_hdf5(path, start)


def _is_matlab(path: Path, start: bytes) -> bool:
    """Version 4 has no mark."""
    return start.startswith(MATLAB_MARK) or path.suffix.lower() == ".mat"


# The first that matches is taken.
FORMATS = (
    Format(".npy", "NumPy", reader="npy", mark=b"\x93NUMPY"),
    Format(".npz", "NumPy", reader="npz", mark=b"PK\x03\x04"),
    Format("MATLAB v7.3", "MATLAB", reader="matlab_73", mark=MATLAB_MARK, test=_is_matlab_73),
    Format("HDF5", "HDF5", reader="hdf5", mark=b"\x89HDF", test=_is_hdf5),
    Format("MATLAB", "MATLAB", reader="matlab", mark=MATLAB_MARK, test=_is_matlab),
)


def format_of(path: Path) -> Format | None:
    """The file's format, or None if it is raw bytes."""
    start = _first_bytes(path)
    if not start:
        raise ValueError(EMPTY_FILE)
    return next((known for known in FORMATS if known.matches(path, start)), None)


def has_mark(path: Path) -> bool:
    """Whether the file begins as one of the formats does, and so is not text."""
    return _first_bytes(path).startswith(tuple(known.mark for known in FORMATS))


def contents(path: Path, max_gib: float, variable: str | None = None) -> Arrays:
    """The arrays of a file in any of the formats. See `Reader.contents`."""
    file_format = format_of(path)
    if file_format is None:
        raise ValueError(
            f"this is not a {families_in_words()} file; for a raw DCA1000 capture, give --config, "
            "or --lanes and --shape; for another flat file, give --dtype and --shape"
        )
    reader = cast(Reader, importlib.import_module(f"{__package__}.{file_format.reader}"))
    return reader.contents(path, max_gib, variable)


def families_in_words() -> str:
    """Such as "NumPy, MATLAB or HDF5"."""
    *others, last = dict.fromkeys(known.family for known in FORMATS)
    return f"{', '.join(others)} or {last}"


def _first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(max(len(known.mark) for known in FORMATS))
