"""MATLAB's files up to v7, with the arrays inside their structs and cells."""

import contextlib
import functools
import math
import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import scipy.io

from jaxcov.files.errors import parsing
from jaxcov.files.formats.dtypes import NUMERIC_KINDS
from jaxcov.files.formats.stored import GIB, Arrays, Index, Stored, stacked

NUMERIC_CLASSES = {
    *("double", "single"),
    *("int8", "int16", "int32", "int64"),
    *("uint8", "uint16", "uint32", "uint64"),
}
NESTING_CLASSES = {"struct", "cell"}
POINTER_BYTES = 8  # what each entry of a struct or a cell takes once loaded, even if it is empty

# From v5 on, the header ends in a mark of the byte order. Each variable then follows a tag, which
# is its type and its size in bytes.
BYTE_ORDER_OFFSET = 126
LITTLE_ENDIAN_MARK = b"IM"
COMPRESSED_TYPE = 15  # zlib has packed the variable, along with its own tag
PACKED_TAG_BYTES = 1024  # enough of that to unpack the tag from


class _Variable(NamedTuple):
    name: str
    shape: tuple[int, ...]
    matlab_class: str
    unpacked_bytes: int  # 0 in a file without structs or cells, where it is not needed


def contents(path: Path, max_gib: float, variable: str | None) -> Arrays:
    """The file's arrays. See `containers.Reader`.

    Structs and cells must be loaded to be listed, so their size is checked first.
    """
    variables = _list_variables(path)
    wanted = set(re.findall(r"\w+", variable or "")) & {each.name for each in variables}
    arrays = {}
    room_bytes = max_gib * GIB
    for name, shape, matlab_class, unpacked_bytes in variables:
        if matlab_class in NUMERIC_CLASSES:
            fetch = functools.partial(_load, path, name)
            arrays[name] = Stored(shape, np.dtype(matlab_class), fetch, sliceable=False)
        elif matlab_class in NESTING_CLASSES and (name in wanted or not wanted):
            needed_bytes = max(unpacked_bytes, POINTER_BYTES * math.prod(shape))
            if needed_bytes > room_bytes:
                arrays[name] = Stored.unreadable(
                    f"the header claims {needed_bytes / GIB:,.2g} GiB for the {matlab_class} "
                    f"{name}, which loads whole, over the limit of {max_gib:g} GiB; raise "
                    "--max-gib, or save with -v7.3"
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


def _list_variables(path: Path) -> list[_Variable]:
    with _opened(path) as file:
        listed = scipy.io.whosmat(file)
        has_nesting = any(matlab_class in NESTING_CLASSES for _, _, matlab_class in listed)
        sizes = list(_unpacked_sizes(file)) if has_nesting else [0] * len(listed)
    return [
        _Variable(name, shape, matlab_class, size)
        for (name, shape, matlab_class), size in zip(listed, sizes, strict=False)
    ]


def _unpacked_sizes(file: IO[bytes]) -> Iterator[int]:
    """The bytes of each variable, from its tag alone."""
    file.seek(BYTE_ORDER_OFFSET)
    is_little_endian = file.read(len(LITTLE_ENDIAN_MARK)) == LITTLE_ENDIAN_MARK
    tag_format = struct.Struct("<II" if is_little_endian else ">II")
    while True:
        tag = file.read(tag_format.size)
        if len(tag) < tag_format.size:
            return
        element_type, stored_bytes = tag_format.unpack(tag)
        next_tag_offset = file.tell() + stored_bytes
        if element_type == COMPRESSED_TYPE:
            tag = zlib.decompressobj().decompress(file.read(PACKED_TAG_BYTES), tag_format.size)
        _, unpacked_bytes = tag_format.unpack(tag)
        yield unpacked_bytes
        file.seek(next_tag_offset)


def _arrays_inside(name: str, value: object, max_gib: float) -> Arrays:
    """SciPy loads a struct as a record array, and a cell as an array of objects."""
    if not isinstance(value, np.ndarray) or not value.size:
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
