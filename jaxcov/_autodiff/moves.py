"""Forward derivatives in only those arguments that move, so that no work is spent on zeros."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import ad
from jaxtyping import Array

Result = TypeVar("Result")
Moves = dict[int, Array]  # the tangents that are not zero, by their argument's position


def nonzero_moves(tangents: Sequence[Array | SymbolicZero | ad.Zero]) -> Moves:
    """Leaves out JAX's symbols for a zero tangent, in a `custom_jvp` or in a primitive's rule."""
    return {
        position: tangent
        for position, tangent in enumerate(tangents)
        if not isinstance(tangent, SymbolicZero | ad.Zero)
    }


def jvp_along(
    function: Callable[[Sequence[Array]], Result], point: Sequence[Array], moves: Moves
) -> tuple[Result, Result]:
    """`function(point)` and its tangent, with the arrays that have no move held constant."""

    def of_moving(moving: Moves) -> Result:
        return function([moving.get(position, array) for position, array in enumerate(point)])

    return jax.jvp(of_moving, ({position: point[position] for position in moves},), (moves,))
