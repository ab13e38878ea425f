"""A batched fixed-point iteration, differentiated at its limit and not through its steps."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

State = Float[Array, "*batch K"]


def fixed_point(
    step: Callable[[State], State], start: State, tol: float, max_iter: int
) -> tuple[State, Bool[Array, "*batch"]]:
    """The x with step(x) = x, and whether each batch element came within `tol` of it."""

    def solve(residual: Callable[[State], State], x: State) -> tuple[State, Array]:
        x, done = _repeat(residual, x, tol, max_iter)
        return x, done.astype(x.dtype)

    def invert(linear: Callable[[State], State], b: State) -> State:
        size = abs(b).max(-1, keepdims=True)
        b = b / jnp.where(size > 0, size, 1)
        return size * _repeat(lambda x: linear(x) - b, jnp.zeros_like(b), tol, max_iter)[0]

    x, done = jax.lax.custom_root(
        lambda x: step(x) - x,
        start,
        solve,
        lambda linear, b: jax.lax.custom_linear_solve(linear, b, invert, invert),
        has_aux=True,
    )
    return x, done > 0


def _repeat(
    residual: Callable[[State], State], x: State, tol: float, max_iter: int
) -> tuple[State, Bool[Array, "*batch"]]:
    """Adds the residual until the steps still to come, taken as a geometric series, sum to `tol`.

    An element stops on its own test, so its result does not depend on the rest of the batch.
    """
    rounding = 32 * float(jnp.finfo(x.dtype).eps)

    def advance(state: Any) -> Any:
        count, x, last, done = state
        change = jnp.where(done[..., None], 0, residual(x))
        size = abs(change).max(-1)
        moving = size > jnp.maximum(tol * (1 - size / last), rounding)  # False for NaN
        return count + 1, x + change, size, done | ~moving

    last = jnp.full_like(x[..., 0], tol)
    state = (0, x, last, last < 0)
    _, x, _, done = jax.lax.while_loop(lambda s: (s[0] < max_iter) & ~s[3].all(), advance, state)
    return x, done
