"""MATLAB's files up to v7, with the arrays inside their structs and cells."""

import contextlib
import functools
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np
import scipy.io

from jaxcov.files.errors import parsing
from jaxcov.files.formats.dtypes import NUMERIC_KINDS
from jaxcov.files.formats.matlab_headers import variables_in
from jaxcov.files.formats.stored import GIB, Arrays, Index, Stored, stacked

POINTER_BYTES = 8  # what each entry of a struct or a cell takes once loaded, even if it is empty
# SciPy loads these as records of MATLAB's own bookkeeping, which would pass for small arrays.
OPAQUE_TYPES = (scipy.io.matlab.MatlabOpaque, scipy.io.matlab.MatlabFunction)


def contents(path: Path, max_gib: float, variable: str | None) -> Arrays:
    """The file's arrays. See `containers.Reader`.

    Structs and cells must be loaded to be listed, so their size is checked first.
    """
    with _opened(path) as file:
        variables = variables_in(file)
    wanted = set(re.findall(r"\w+", variable or "")) & {each.name for each in variables}
    arrays = {}
    room_bytes = max_gib * GIB
    for each in variables:
        name = each.name
        if not each.nests:
            fetch = functools.partial(_load, path, name)
            arrays[name] = Stored(each.shape, each.dtype, fetch, sliceable=False)
        elif name in wanted or not wanted:
            needed_bytes = max(each.unpacked_bytes, POINTER_BYTES * math.prod(each.shape))
            if needed_bytes > room_bytes:
                arrays[name] = Stored.unreadable(
                    f"the header claims {needed_bytes / GIB:,.2g} GiB for the "
                    f"{each.matlab_class} {name}, which loads whole, over the limit of "
                    f"{max_gib:g} GiB; raise --max-gib, or save with -v7.3"
                )
            else:
                room_bytes -= needed_bytes
                arrays |= _arrays_inside(name, _load(path, name), max_gib)
    return {name: stored._replace(matlab=True) for name, stored in arrays.items()}


def gathered(name: str, entries: list[Arrays], max_gib: float) -> Arrays:
    """Stacks what the entries of a cell or struct array share.

    Args:
        name: Of the cell or struct array.
        entries: The arrays of each entry, by their path inside it: "" for the entry itself, and
            "/adc" for its field adc.
        max_gib: The most to load at once.
    """
    if len(entries) == 1:
        return {name + inner_path: stored for inner_path, stored in entries[0].items()}
    absent = Stored.of(np.empty((0, 0)))
    arrays = {}
    for inner_path in dict.fromkeys(path for entry in entries for path in entry):
        # Empty entries at the end are room that was set aside and never filled.
        count = max(number for number, entry in enumerate(entries, 1) if inner_path in entry)
        members = {
            f"{name}{{{number}}}{inner_path}": entry.get(inner_path, absent)  # as in frames{2}/adc
            for number, entry in enumerate(entries[:count], 1)
        }
        arrays[name + inner_path] = stacked(members, max_gib)
    return arrays


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[IO[bytes]]:
    with parsing("MATLAB", scipy.io.matlab.MatReadError), path.open("rb") as file:
        yield file


def _load(path: Path, name: str, index: Index = ()) -> np.ndarray:
    with _opened(path) as file:
        return scipy.io.loadmat(file, variable_names=[name])[name][index]


def _arrays_inside(name: str, value: object, max_gib: float) -> Arrays:
    """SciPy loads a struct as a record array, and a cell as an array of objects."""
    if not isinstance(value, np.ndarray) or isinstance(value, OPAQUE_TYPES) or not value.size:
        return {}
    if value.dtype.kind in NUMERIC_KINDS:
        return {name: Stored.of(value)}
    if value.dtype == object:
        entries = [_arrays_inside("", entry, max_gib) for entry in value.ravel(order="F")]
        return gathered(name, entries, max_gib)
    arrays: Arrays = {}
    for field in value.dtype.names or ():
        arrays |= _arrays_inside(f"{name}/{field}", value[field], max_gib)
    return arrays
