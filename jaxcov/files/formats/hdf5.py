"""The arrays of an HDF5 file, or of MATLAB's v7.3, which is one."""

import collections
import contextlib
import functools
import importlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from jaxcov.files.formats.matlab import CLASSES, gathered
from jaxcov.files.formats.stored import Index, Stored, contiguous_grain, joined, numeric, parsing

DEEPEST = 32
MOST_VISITS = 4  # to one group, by different links; more could take exponential time
# The registered filters that the hdf5plugin package brings.
PLUGINS = {307: "bzip2", 32001: "Blosc", 32004: "LZ4", 32008: "bitshuffle", 32013: "ZFP"}
PLUGINS |= {32015: "Zstandard", 32017: "SZ", 32018: "FCIDECOMP", 32024: "SZ3", 32026: "Blosc2"}


def contents(path: Path, max_gib: float, matlab: bool) -> dict[str, Stored]:
    """MATLAB stores its axes in reverse, and they are turned back."""
    step = -1 if matlab else 1
    visits: collections.Counter[Any] = collections.Counter()

    def fetch(key: Any, index: Index) -> np.ndarray:
        with parsing("HDF5"), h5py.File(path, "r") as file:
            lacking = _missing_filter(dataset := file[key])
            with contextlib.suppress(*[OSError] * bool(lacking)):  # it may never have been applied
                array = joined(dataset[(..., *index[::-1]) if matlab else index])
                return array.T if matlab else array
        raise ValueError(lacking)

    def walk(name: str, item: Any, key: Any, above: tuple[Any, ...]) -> Iterator[Any]:
        """`key` opens the item again: its path, or a reference to it."""
        if item.id in above or len(above) > DEEPEST:
            return
        if isinstance(item, h5py.Dataset):
            yield from leaf(name, item, key, (*above, item.id))
        elif isinstance(item, h5py.Group) and visits[item.id] < MOST_VISITS:
            visits[item.id] += 1
            for child in (c for c in item if not (matlab and str(c).startswith("#"))):
                link, inner = item.get(child, getlink=True), f"{name}/{child}"
                if (target := _followed(item, child)) is None:
                    yield inner, Stored.unreadable(_broken(inner[1:], link))
                    continue
                by_path = isinstance(key, str)
                found = walk(inner, target, inner if by_path else target.ref, (*above, item.id))
                for path_, stored in found:
                    soft = stored.linked or not isinstance(link, h5py.HardLink)
                    yield path_, stored._replace(linked=soft)

    def leaf(name: str, item: Any, key: Any, above: tuple[Any, ...]) -> Iterator[Any]:
        if not item.shape or "MATLAB_empty" in item.attrs:
            return
        kind = item.attrs.get("MATLAB_class", b"double")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        if matlab and h5py.check_ref_dtype(item.dtype) and item.size <= 2**22:  # a cell, or structs
            references = [reference for reference in item[...].ravel() if reference]
            entries = [dict(walk("", file[each], each, above)) for each in references]
            yield from gathered(name, entries, max_gib)
        elif kind in CLASSES and (dtype := numeric(item.dtype)) is not None:
            grain = (item.chunks or contiguous_grain(item.shape, item.dtype.itemsize))[::step]
            stored = Stored(item.shape[::step], dtype, functools.partial(fetch, key), True, grain)
            fault = _missing_source(item, DEEPEST)
            yield name, stored._replace(identity=hash(item.id), matlab=matlab, fault=fault)

    with parsing("HDF5"), h5py.File(path, "r") as file:
        return {name[1:]: stored for name, stored in walk("", file["/"], "/", ())}


def _followed(group: Any, name: str) -> Any:
    """None for a link that leads nowhere, or round in a circle."""
    try:
        return group[name]
    except (KeyError, RuntimeError, OSError):
        if isinstance(group.get(name, getlink=True), h5py.HardLink):
            raise
        return None


def _broken(name: str, link: Any) -> str:
    if isinstance(link, h5py.ExternalLink):
        return (
            f"{name} links to {link.path} in {link.filename}, which is missing; put that file "
            "beside this one"
        )
    return f"{name} links to {link.path}, which is missing; save the file again"


def _missing_filter(dataset: Any) -> str:
    properties = dataset.id.get_create_plist()
    for code, _, _, label in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            with contextlib.suppress(ImportError):
                importlib.import_module("hdf5plugin")  # which registers its filters
        if not h5py.h5z.filter_avail(code):
            name = PLUGINS.get(code) or label.decode(errors="replace")[:40] or "an unknown method"
            return (
                f"it is compressed with {name} (HDF5 filter {code}), which is not installed; "
                f"`pip install hdf5plugin` has {'it' if code in PLUGINS else 'most such filters'}"
            )
    return ""


def _missing_source(dataset: Any, depth: int) -> str:
    """HDF5 reads the absent parts of a virtual dataset as its fill value, without a word."""
    if not (dataset.is_virtual and depth):
        return ""
    own = Path(dataset.file.filename)
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(own.parent))
    folders = [*filter(None, prefixes.split(os.pathsep)), str(own.parent), "."]
    for name, inner in dict.fromkeys(source[1:3] for source in dataset.virtual_sources()):
        if "%b" in name + inner:  # a pattern, which ends where its files do
            continue
        short = Path(name).name if Path(name).is_absolute() else name
        places = [Path(folder, each) for each in (name, short) for folder in folders]
        fault = (
            f"the virtual dataset {dataset.name} draws on {inner} in {name}, which is missing; "
            "put that file beside this one"
        )
        with contextlib.suppress(StopIteration, OSError, KeyError):
            found = own if name == "." else next(place for place in places if place.is_file())
            with h5py.File(found, "r") as file:
                fault = _missing_source(file[inner], depth // 2)
        if fault:
            return fault
    return ""
