"""The arrays of a MATLAB file up to v7, with those inside structs and cells."""

import functools
import math
import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io

from jaxcov.files.formats.stored import NUMERIC, Index, Stored, parsing, stacked

CLASSES = {"double", "single"} | {f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)}
COMPRESSED = 15  # the type of an element that zlib has packed


def contents(path: Path, max_gib: float, variable: str | None) -> dict[str, Stored]:
    """Structs and cells must be loaded to be listed, so their size is checked first."""

    def load(name: str, index: Index = ()) -> Any:
        with parsing("MATLAB", scipy.io.matlab.MatReadError), path.open("rb") as file:
            return scipy.io.loadmat(file, variable_names=[name])[name][index]

    with parsing("MATLAB", scipy.io.matlab.MatReadError), path.open("rb") as file:
        variables = scipy.io.whosmat(file)
        nested = any(kind in ("struct", "cell") for *_, kind in variables)
        sizes = list(_unpacked_sizes(file)) if nested else [0] * len(variables)
    named = set(re.findall(r"\w+", variable or "")) & {name for name, *_ in variables}
    found, room = {}, max_gib * 2**30
    for (name, shape, kind), size in zip(variables, sizes, strict=False):
        if kind in CLASSES:
            found[name] = Stored(shape, np.dtype(kind), functools.partial(load, name), False)
        elif kind in ("struct", "cell") and (name in named or not named):
            if (size := max(size, 8 * math.prod(shape))) > room:
                found[name] = Stored.unreadable(
                    f"the header claims {size / 2**30:,.2g} GiB for the {kind} {name}, which loads "
                    f"whole, over the limit of {max_gib:g} GiB; raise --max-gib, or save with -v7.3"
                )
            else:
                room -= size
                found.update(_inside(name, load(name), max_gib))
    return {name: stored._replace(matlab=True) for name, stored in found.items()}


def _unpacked_sizes(file: IO[bytes]) -> Iterator[int]:
    """The bytes of each variable, from its tag alone."""
    file.seek(126)
    tag = struct.Struct("<II" if file.read(2) == b"IM" else ">II")
    while len(start := file.read(8)) == 8:
        (kind, size), here = tag.unpack(start), file.tell()
        inner = zlib.decompressobj().decompress(file.read(1024), 8) if kind == COMPRESSED else start
        yield tag.unpack(inner)[1]
        file.seek(here + size)


def _inside(name: str, value: Any, max_gib: float) -> Iterator[tuple[str, Stored]]:
    if not isinstance(value, np.ndarray) or not value.size:
        return
    if value.dtype.kind in NUMERIC:
        yield name, Stored.of(value)
    elif value.dtype.names:
        for field in value.dtype.names:
            yield from _inside(f"{name}/{field}", value[field], max_gib)
    elif value.dtype == object:
        entries = [dict(_inside("", entry, max_gib)) for entry in value.ravel("F")]
        yield from gathered(name, entries, max_gib)


def gathered(
    name: str, entries: list[dict[str, Stored]], max_gib: float
) -> Iterator[tuple[str, Stored]]:
    """Stacks what the entries of a cell or struct array share, each by its path inside an entry.

    Empty entries at the end are room that was set aside and never filled.
    """
    for inner in dict.fromkeys(key for entry in entries for key in entry):
        last = max(i for i, entry in enumerate(entries) if inner in entry)
        empty = Stored.of(np.empty((0, 0)))
        members = {f"{name}{{{i + 1}}}{inner}": e.get(inner, empty) for i, e in enumerate(entries)}
        members = dict(list(members.items())[: last + 1])
        yield name + inner, stacked(members, max_gib) if len(entries) > 1 else entries[0][inner]
