"""Which range cells a cell under test trains on.

With train = 3 and guard = 1, for the cell under test x, guard cells g and training cells T:

    in the middle   . . T T T g x g T T T . .
    near an end     T g x g T T T T T . . . .
    stride = 2      T . T . T g x g T . T . T
"""

from typing import TypeVar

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
