"""HDF5: the datasets of numbers in a tree of groups and links."""

import collections
import dataclasses
import functools
from collections.abc import Hashable
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from jaxcov.files.errors import parsing
from jaxcov.files.formats import hdf5_faults
from jaxcov.files.formats.dtypes import as_numbers, numeric_dtype
from jaxcov.files.formats.matlab import gathered
from jaxcov.files.formats.matlab_headers import NUMERIC_CLASSES
from jaxcov.files.formats.stored import Arrays, Index, Stored, contiguous_grain

# These bound the work on a file that is malformed, or was never meant as a recording.
MAX_DEPTH = 32
MAX_VISITS_PER_GROUP = 4  # by different links; with no limit a walk could take exponential time
MAX_CELL_ENTRIES = 2**22

MATLAB_HIDDEN_PREFIX = "#"  # of the groups where MATLAB keeps what its cells refer to


class _Place(NamedTuple):
    """Where a walk of the file has come to."""

    name: str  # the path so far, from the root or from the entry of a cell
    key: str | h5py.Reference  # opens the item again
    ancestors: tuple[Hashable, ...]  # the ids of the items that lead to it


def contents(path: Path, max_gib: float, variable: str | None) -> Arrays:
    """The file's datasets, by their paths. See `containers.Reader`."""
    return datasets(path, max_gib, matlab=False)


def datasets(path: Path, max_gib: float, *, matlab: bool) -> Arrays:
    """The datasets of numbers in an HDF5 file, or with `matlab` in a v7.3 file."""
    with parsing("HDF5"), h5py.File(path, "r") as file:
        walk = _Walk(path, file, max_gib, matlab)
        arrays = walk.arrays_in(file["/"], _Place(name="", key="/", ancestors=()))
    return {name.removeprefix("/"): stored for name, stored in arrays.items()}


@dataclasses.dataclass
class _Walk:
    path: Path
    file: h5py.File
    max_gib: float
    matlab: bool
    visits: collections.Counter[Hashable] = dataclasses.field(default_factory=collections.Counter)

    def arrays_in(self, item: h5py.HLObject, place: _Place) -> Arrays:
        is_circular = item.id in place.ancestors
        if is_circular or len(place.ancestors) > MAX_DEPTH:
            return {}
        place = place._replace(ancestors=(*place.ancestors, item.id))
        if isinstance(item, h5py.Dataset):
            return self._in_dataset(item, place)
        if isinstance(item, h5py.Group) and self.visits[item.id] < MAX_VISITS_PER_GROUP:
            self.visits[item.id] += 1
            return self._in_group(item, place)
        return {}

    def _in_group(self, group: h5py.Group, place: _Place) -> Arrays:
        arrays = {}
        for child_name in group:
            if self.matlab and str(child_name).startswith(MATLAB_HIDDEN_PREFIX):
                continue
            name = f"{place.name}/{child_name}"
            link = group.get(child_name, getlink=True)
            is_hard_link = isinstance(link, h5py.HardLink)
            try:
                child = group[child_name]
            except (KeyError, RuntimeError, OSError):
                if is_hard_link:  # the file itself is damaged
                    raise
                fault = hdf5_faults.broken_link(name.removeprefix("/"), link)
                arrays[name] = Stored.unreadable(fault)
                continue
            # Below a reference, the name is no path in the file.
            key = name if isinstance(place.key, str) else child.ref
            below = self.arrays_in(child, _Place(name, key, place.ancestors))
            for inner_name, stored in below.items():
                arrays[inner_name] = stored if is_hard_link else stored._replace(linked=True)
        return arrays

    def _in_dataset(self, dataset: h5py.Dataset, place: _Place) -> Arrays:
        if not dataset.shape or "MATLAB_empty" in dataset.attrs:
            return {}
        # MATLAB stores text and objects as integers.
        holds_numbers = _matlab_class(dataset) in NUMERIC_CLASSES.values()
        is_cell = self.matlab and h5py.check_ref_dtype(dataset.dtype)  # or a struct array's field
        if is_cell and dataset.size <= MAX_CELL_ENTRIES:
            return self._in_cell(dataset, place)
        dtype = numeric_dtype(dataset.dtype) if holds_numbers else None
        if dtype is None:
            return {}

        shape = dataset.shape
        grain = dataset.chunks or contiguous_grain(shape, dataset.dtype.itemsize)
        stored = Stored(
            shape=shape[::-1] if self.matlab else shape,
            dtype=dtype,
            fetch=functools.partial(_fetch, self.path, place.key, self.matlab),
            grain=grain[::-1] if self.matlab else grain,
            identity=hash(dataset.id),
            matlab=self.matlab,
            fault=hdf5_faults.missing_source(dataset) or hdf5_faults.never_written(dataset),
        )
        return {place.name: stored}

    def _in_cell(self, references: h5py.Dataset, place: _Place) -> Arrays:
        entries = [
            self.arrays_in(self.file[reference], _Place("", reference, place.ancestors))
            for reference in references[...].ravel()
            if reference
        ]
        return gathered(place.name, entries, self.max_gib)


def _matlab_class(dataset: h5py.Dataset) -> str:
    """A dataset that MATLAB did not write counts as double, so that its own dtype decides."""
    stated = dataset.attrs.get("MATLAB_class", b"double")
    return stated.decode() if isinstance(stated, bytes) else str(stated)


def _fetch(path: Path, key: str | h5py.Reference, matlab: bool, index: Index) -> np.ndarray:
    with parsing("HDF5"), h5py.File(path, "r") as file:
        dataset = file[key]
        filter_fault = hdf5_faults.missing_filter(dataset)
        try:  # even with a filter missing, as it may never have been applied
            if matlab:
                return as_numbers(dataset[(..., *reversed(index))]).T
            return as_numbers(dataset[index])
        except OSError:
            if not filter_fault:
                raise
    raise ValueError(filter_fault)  # outside `parsing`, which would call the file damaged
