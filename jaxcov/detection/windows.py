"""Which cells a cell under test trains on.

With train = 3 and guard = 1, for the cell under test x, guard cells g and training cells T:

    in the middle   . . T T T g x g T T T . .
    near an end     T g x g T T T T T . . . .
    stride = 2      T . T . T g x g T . T . T
"""

from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array, Int

from jaxcov import checks

Indices = TypeVar("Indices", Array, np.ndarray)


def check_window(cells: int, train: int, guard: int, stride: int = 1) -> None:
    """Raises a ValueError unless a cell, its guard cells and its training cells fit in `cells`."""
    train = checks.as_count("train", train, 1)
    guard = checks.as_count("guard", guard, 0)
    stride = checks.as_count("stride", stride, 1)
    needed = 2 * guard + 1 + 2 * train * stride - (stride - 1)
    with_stride = f", with stride = {stride}," if stride > 1 else ""
    if cells < needed:
        raise ValueError(
            f"too few range cells: train = {train} and guard = {guard} on each side"
            f"{with_stride} need {needed}, and there are {cells}; lower train or guard, or check "
            "the axis order"
        )


def training_cells(
    cell: Int[Indices, " cells"],
    length: int,
    train: int,
    guard: int,
    block: int = 1,
    stride: int = 1,
) -> Int[Indices, "cells 2*train"]:
    """The indices of each cell's 2 * train training cells, in ascending order.

    Args:
        cell: The indices of the cells under test, in NumPy or in JAX. The result is of that kind.
        length: The number of cells along the range axis.
        train: Training cells on each side. What one side has no room for goes to the other.
        guard: Cells left out on each side.
        block: How many cells, from `cell` on, share the training cells and are left out of them.
        stride: Past the guard cells, only every so many cells train.

    Examples:
        >>> training_cells(np.array([2, 6]), length=13, train=3, guard=1).tolist()
        [[0, 4, 5, 6, 7, 8], [2, 3, 4, 8, 9, 10]]
    """
    xp = cell.__array_namespace__()  # numpy or jax.numpy
    room_after = (xp.maximum(length - block - cell - guard, 0) + stride - 1) // stride
    room_before = (xp.maximum(cell - guard, 0) + stride - 1) // stride
    wanted_before = xp.maximum(train, 2 * train - room_after)
    count_before = xp.minimum(wanted_before, room_before)

    # Counted outward from the guard cells: -1, -2, ... before them, and 0, 1, ... after.
    place = xp.arange(2 * train, dtype=cell.dtype)[None] - count_before[:, None]
    offset = xp.where(place < 0, (place + 1) * stride - 1 - guard, place * stride + guard + block)
    return cell[:, None] + offset


class Side(NamedTuple):
    """A window's extent along one axis, on each side of the cell under test."""

    train: int
    guard: int
    stride: int

    @property
    def outer(self) -> Int[np.ndarray, " 2*train"]:
        """The offsets past the guard cells."""
        after = self.guard + 1 + self.stride * np.arange(self.train, dtype=np.int32)
        return np.concatenate([-after[::-1], after])

    @property
    def inner(self) -> Int[np.ndarray, " few"]:
        """Those among the guard cells that keep the stride, from each other and from the outer."""
        count = max((self.guard + 1) // self.stride - 1, 0)
        return self.stride * np.arange(-count, count + 1, dtype=np.int32)

    @property
    def reach(self) -> int:
        return int(self.outer.max(initial=self.inner.max()))


class Window(NamedTuple):
    """The training cells of `scan`: along range alone, or a rectangle less the guard rectangle."""

    along_range: Side
    along_doppler: Side | None

    @classmethod
    def of(cls, train: object, guard: object, stride: object) -> "Window":
        """Raises ValueError unless they are counts, or (Doppler, range) pairs of counts."""
        given: dict[str, Any] = {"train": train, "guard": guard, "stride": stride}
        pairs = {name for name, value in given.items() if np.ndim(value)}
        if not pairs:
            least = {"train": 1, "guard": 0, "stride": 1}
            return cls(Side(*(checks.as_count(k, given[k], least[k]) for k in given)), None)
        if not {"train", "guard"} <= pairs or any(np.shape(given[name]) != (2,) for name in pairs):
            raise ValueError(
                "for a window over Doppler and range, give both train and guard as (Doppler, "
                f"range) pairs; got train = {train} and guard = {guard}"
            )
        counts = [
            [
                checks.as_count(name, each, int(name == "stride"))
                for each in np.broadcast_to(value, 2)
            ]
            for name, value in given.items()
        ]
        doppler, range_ = (Side(*side) for side in zip(*counts, strict=True))
        if not (doppler.train or range_.train):
            raise ValueError("train must be at least 1 along Doppler or along range")
        return cls(range_, doppler)

    @property
    def axes(self) -> int:
        """How many of the cube's axes it spans."""
        return 1 if self.along_doppler is None else 2

    @property
    def size(self) -> int:
        """K."""
        side, rows = self
        if rows is None:
            return 2 * side.train
        return 2 * side.train * len(rows.inner) + 2 * rows.train * (
            2 * side.train + len(side.inner)
        )

    def check_fits(self, cells_shape: tuple[int, ...]) -> None:
        side, rows = self
        if side.train:
            check_window(cells_shape[-1], *side)
        if rows is None:
            return
        for axis, own, length in (
            ("Doppler", rows, cells_shape[-2]),
            ("range", side, cells_shape[-1]),
        ):
            if length <= 2 * own.reach:
                raise ValueError(
                    f"the window spans {2 * own.reach + 1} {axis} cells, and there are {length}; "
                    "lower train or guard, or check that the cube is (..., Doppler, range, N)"
                )

    def around(
        self, index: Int[Array, " cell"], cells_shape: tuple[int, ...]
    ) -> Int[Array, "cell K"]:
        """The training cells of these cells, both as places in the flattened cube."""
        side, rows = self
        length = cells_shape[-1]
        cell = index % length
        beside = training_cells(cell, length, side.train, side.guard, stride=side.stride)
        if rows is None:
            return (index - cell)[:, None] + beside

        row = index // length % cells_shape[-2]
        origin = index - cell - row * length
        # Past the guard rows the rectangle is whole. Near an end of the range it slides inward.
        middle = cell.clip(side.reach, length - 1 - side.reach)
        across = middle[:, None] + np.sort(np.concatenate([side.outer, side.inner]))[None].astype(
            index.dtype
        )

        def block(offsets: np.ndarray, columns: Array) -> Array:
            own_rows = (row[:, None] + offsets[None].astype(index.dtype)) % cells_shape[-2]
            places = (origin[:, None] + own_rows * length)[:, :, None] + columns[:, None]
            return places.reshape(len(index), len(offsets) * columns.shape[1])

        before, after = np.split(rows.outer, 2)
        parts = block(before, across), block(rows.inner, beside), block(after, across)
        return index.__array_namespace__().concatenate(parts, axis=1)
