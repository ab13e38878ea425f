"""An array in a file, whose shape is known before any of it is loaded."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

Index = tuple[slice, ...]


class Stored(NamedTuple):
    shape: tuple[int, ...]
    itemsize: int
    fetch: Callable[[Index], np.ndarray]
    sliceable: bool = True  # False where reading any part loads the whole

    def read(self, max_gib: float, axis: int = 0, part: slice = slice(None)) -> np.ndarray:
        """Loads `part` of one axis, if that is within the size limit."""
        shape = list(self.shape)
        if self.sliceable:
            shape[axis] = len(range(shape[axis])[part])
        if (size := math.prod(shape) * self.itemsize / 2**30) > max_gib:
            raise ValueError(
                f"the header claims {size:,.1f} GiB to load at once, shape {tuple(shape)}, over "
                f"the limit of {max_gib:g} GiB; raise --max-gib, or name a frame axis to stream"
            )
        array = self.fetch((slice(None),) * axis + (part,))
        return array.astype(array.dtype.newbyteorder("="), copy=False)

    def loaded(self, max_gib: float) -> "Stored":
        array = self.read(max_gib)
        return Stored(array.shape, array.itemsize, array.__getitem__)

    def reshaped(self, shape: Sequence[int], max_gib: float) -> "Stored":
        """In row-major order, with at most one -1. Slices of the new first axis stay cheap."""
        size = math.prod(self.shape)
        if not (new := resolve_shape(size, shape)):
            raise ValueError(
                f"{size:,} values, stored as {self.shape}, do not fill --shape "
                f"{','.join(map(str, shape))}; the file is truncated, or the shape is wrong"
            )
        old_step, new_step = size // self.shape[0], size // new[0]

        def fetch(index: Index) -> np.ndarray:
            start, stop = (new_step * end for end in index[0].indices(new[0])[:2])
            first = start // old_step
            rows = self.read(max_gib, 0, slice(first, -(-stop // old_step)))
            flat = rows.reshape(-1)[start - first * old_step :][: stop - start]
            return flat.reshape(-1, *new[1:])[(slice(None), *index[1:])]

        return Stored(new, self.itemsize, fetch, self.sliceable)


def resolve_shape(size: int, shape: Sequence[int]) -> tuple[int, ...] | None:
    """`shape` with its -1 filled in, or None if `size` values do not fill it."""
    if not shape or list(shape).count(-1) > 1 or any(n < 1 and n != -1 for n in shape):
        raise ValueError(f"--shape takes positive lengths and at most one -1, got {tuple(shape)}")
    filled = tuple(size // abs(math.prod(shape)) if n == -1 else n for n in shape)
    return filled if math.prod(filled) == size else None
