"""Training windows along range. With train = 3 and guard = 1:

in the middle   . . T T T g x g T T T . .
near an end     T g x g T T T T T . . . .
"""

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxcov import checks


def check_window(cells: int, train: int, guard: int) -> None:
    needed = 2 * (checks.as_count("train", train, 1) + checks.as_count("guard", guard, 0)) + 1
    if cells < needed:
        raise ValueError(
            f"too few range cells: train = {train} and guard = {guard} on each side need "
            f"{needed}, and there are {cells}; lower train or guard, or check the axis order"
        )


def training_cells(
    cell: Int[Array, " cells"], length: int, train: int, guard: int
) -> Int[Array, "cells 2*train"]:
    """The indices that each cell trains on, along an axis of `length` cells."""
    room_before, room_after = (jnp.maximum(a - guard, 0) for a in (cell, length - 1 - cell))
    before = jnp.minimum(jnp.maximum(train, 2 * train - room_after), room_before)[:, None]
    offset = jnp.arange(2 * train, dtype=cell.dtype)[None] - before
    return cell[:, None] + jnp.where(offset < 0, offset - guard, offset + guard + 1)
