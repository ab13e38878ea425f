"""Training windows along range. With train = 3 and guard = 1:

in the middle   . . T T T g x g T T T . .
near an end     T g x g T T T T T . . . .
"""

from typing import TypeVar

import numpy as np
from jaxtyping import Array, Int

from jaxcov import checks

Indices = TypeVar("Indices", Array, np.ndarray)


def check_window(cells: int, train: int, guard: int) -> None:
    needed = 2 * (checks.as_count("train", train, 1) + checks.as_count("guard", guard, 0)) + 1
    if cells < needed:
        raise ValueError(
            f"too few range cells: train = {train} and guard = {guard} on each side need "
            f"{needed}, and there are {cells}; lower train or guard, or check the axis order"
        )


def training_cells(
    cell: Int[Indices, " cells"], length: int, train: int, guard: int, block: int = 1
) -> Int[Indices, "cells 2*train"]:
    """The indices that each cell trains on, along an axis of `length` cells.

    With `block`, that many cells from `cell` on share the window, which leaves them all out.
    """
    xp = cell.__array_namespace__()
    room_before, room_after = (xp.maximum(a - guard, 0) for a in (cell, length - block - cell))
    before = xp.minimum(xp.maximum(train, 2 * train - room_after), room_before)[:, None]
    offset = xp.arange(2 * train, dtype=cell.dtype)[None] - before
    return cell[:, None] + xp.where(offset < 0, offset - guard, offset + guard + block)
