"""An array in a file, whose shape is known before any of it is loaded."""

import contextlib
import functools
import math
import os
import struct
import tokenize
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

Index = tuple[slice, ...]
NUMERIC = "iufc"
COMPLEX_FIELDS = [("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q")]
RUN_BYTES = 2**12  # reading less than this from one place costs as much as reading this
BLOCK_BYTES = 2**28  # the most that is read ahead merely for that


class Stored(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    fetch: Callable[[Index], np.ndarray]
    sliceable: bool = True  # False where reading any part loads the whole
    grain: tuple[int, ...] = ()  # along each axis, how many entries cost no more than one
    series: bool = False  # the first axis counts arrays that are stored apart
    linked: bool = False  # reached through a link
    identity: Any = None  # the same for two names of one array
    matlab: bool = False
    fault: str = ""  # why it cannot be read

    @classmethod
    def of(cls, array: np.ndarray) -> "Stored":
        return cls(array.shape, array.dtype, array.__getitem__)

    @classmethod
    def unreadable(cls, fault: str, shape: tuple[int, ...] = ()) -> "Stored":
        return cls.of(np.empty(0))._replace(shape=shape, fault=fault)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def read(self, max_gib: float, axis: int = 0, part: slice = slice(None)) -> np.ndarray:
        """Loads `part` of one axis, if that is within the size limit."""
        if self.fault:
            raise ValueError(self.fault)
        shape = list(self.shape)
        if self.sliceable:
            shape[axis] = len(range(shape[axis])[part])
        if (size := math.prod(shape) * self.dtype.itemsize / 2**30) > max_gib:
            raise ValueError(
                f"the header claims {size:,.1f} GiB to load at once, shape {tuple(shape)}, over "
                f"the limit of {max_gib:g} GiB; raise --max-gib, or name a frame axis to stream"
            )
        array = self.fetch((slice(None),) * axis + (part,))
        return array.astype(array.dtype.newbyteorder("="), copy=False)

    def loaded(self, max_gib: float) -> "Stored":
        if self.sliceable:
            return self.buffered(max_gib)
        return Stored.of(self.read(max_gib))._replace(series=self.series, matlab=self.matlab)

    def buffered(self, max_gib: float) -> "Stored":
        """Reads whole grains and keeps the last, so that one pass along an axis is linear."""

        @functools.lru_cache(1)
        def block(axis: int, start: int, stop: int) -> np.ndarray:
            block.cache_clear()
            return self.fetch((slice(None),) * axis + (slice(start, stop),))

        def fetch(index: Index) -> np.ndarray:
            axis, length = len(index) - 1, self.shape[len(index) - 1]
            start, stop, _ = index[-1].indices(length)
            affordable = min(max_gib * 2**30 / (self.size // length * self.dtype.itemsize), length)
            grain = max(min(self.grain[axis], int(affordable)), 1)
            first = start // grain * grain
            held = block(axis, first, min(-(-stop // grain) * grain, length))
            part = held[(*index[:-1], slice(start - first, stop - first))]
            return part if stop - start == length > 1 else part.copy()

        return self._replace(fetch=fetch, grain=()) if self.grain and self.size else self

    def reshaped(self, shape: Sequence[int], max_gib: float) -> "Stored":
        """In row-major order, with at most one -1. Slices of the new first axis stay cheap."""
        if not (new := resolve_shape(self.size, shape)):
            raise ValueError(
                f"{self.size:,} values, stored as {self.shape}, do not fill --shape "
                f"{','.join(map(str, shape))}; the file is truncated, or the shape is wrong"
            )
        old_step, new_step = self.size // self.shape[0], self.size // new[0]

        def fetch(index: Index) -> np.ndarray:
            start, stop = (new_step * end for end in index[0].indices(new[0])[:2])
            first = start // old_step
            rows = self.read(max_gib, 0, slice(first, -(-stop // old_step)))
            flat = rows.reshape(-1)[start - first * old_step :][: stop - start]
            return flat.reshape(-1, *new[1:])[(slice(None), *index[1:])]

        return Stored(new, self.dtype, fetch, grain=(1, *new[1:])).buffered(max_gib)

    def padded(self, count: int) -> "Stored":
        """With so many more axes of length 1 at the end."""

        def fetch(index: Index) -> np.ndarray:
            return self.fetch(index[: len(self.shape)])[(..., *[None] * count)]

        return self._replace(shape=self.shape + (1,) * count, fetch=fetch)


def stacked(members: dict[str, Stored], max_gib: float) -> Stored:
    """Arrays that are stored apart, along a new first axis."""
    (name, first), items = next(iter(members.items())), list(members.values())
    for other, item in members.items():
        if item.fault or item.shape != first.shape:
            differs = f"{other} has the shape {item.shape}, and {name} has {first.shape}"
            fault = item.fault or f"{differs}; save frames of one shape"
            return Stored.unreadable(fault, (len(items), *first.shape))._replace(series=True)
    dtype = np.result_type(*{item.dtype for item in items})

    def fetch(index: Index) -> np.ndarray:
        chosen = [item.read(max_gib) for item in items[index[0]]]
        return np.stack(chosen, dtype=dtype)[(slice(None), *index[1:])]

    shape = len(items), *first.shape
    return Stored(shape, dtype, fetch, grain=(1, *first.shape), series=True, matlab=first.matlab)


def paired(i: Stored, q: Stored) -> Stored:
    """Complex numbers from two arrays."""
    if fault := i.fault or q.fault:
        raise ValueError(fault)
    if i.shape != q.shape or "c" in (i.dtype.kind, q.dtype.kind):
        raise ValueError(
            f"I and Q must be real arrays of one shape, got {i.dtype} {i.shape} and "
            f"{q.dtype} {q.shape}; check --variable"
        )
    return i._replace(
        dtype=np.result_type(i.dtype, q.dtype, np.complex64),
        fetch=lambda index: i.fetch(index) + np.complex64(1j) * q.fetch(index),
    )


def contiguous_grain(shape: Sequence[int], itemsize: int) -> tuple[int, ...]:
    """For row-major storage, where a slice of a late axis is scattered over the whole file."""
    size = max(math.prod(shape) * itemsize, 1)
    runs = [max(itemsize * math.prod(shape[axis + 1 :]), 1) for axis in range(len(shape))]
    return tuple(
        min(RUN_BYTES // run, BLOCK_BYTES * n // size) for run, n in zip(runs, shape, strict=True)
    )


def resolve_shape(size: int, shape: Sequence[int]) -> tuple[int, ...] | None:
    """`shape` with its -1 filled in, or None if `size` values do not fill it."""
    if not shape or list(shape).count(-1) > 1 or any(n < 1 and n != -1 for n in shape):
        raise ValueError(f"--shape takes positive lengths and at most one -1, got {tuple(shape)}")
    filled = tuple(size // abs(math.prod(shape)) if n == -1 else n for n in shape)
    return filled if math.prod(filled) == size else None


def numeric(dtype: np.dtype) -> np.dtype | None:
    """The type that `joined` gives, or None if these are not numbers."""
    names = tuple(name.lower() for name in dtype.names or ())
    if names in COMPLEX_FIELDS and dtype[0].kind in "iuf" and dtype[1].kind in "iuf":
        return np.result_type(dtype[0], dtype[1], np.complex64)
    return dtype if dtype.kind in NUMERIC else None


def joined(array: np.ndarray) -> np.ndarray:
    """Complex numbers from a record of two parts."""
    if not array.dtype.names:
        return array
    real, imaginary = array.dtype.names
    return array[real] + np.complex64(1j) * array[imaginary]


@contextlib.contextmanager
def blamed(path: str | os.PathLike[str]) -> Iterator[None]:
    """Puts the file's name in front of an error."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


@contextlib.contextmanager
def parsing(kind: str, *own: type[Exception]) -> Iterator[None]:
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
