"""A batched fixed-point iteration, differentiated at its limit and not through its steps."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

Point = Float[Array, "*batch K"]
Map = Callable[[Point], Point]

# A step of fewer machine epsilons than this is only rounding, whatever `tol` asks. A tolerance.
MIN_STEP_EPSILONS = 32


class Solution(NamedTuple):
    point: Point
    converged: Bool[Array, "*batch"]


class _Progress(NamedTuple):
    rounds: Int[Array, ""] | int
    point: Point
    last_step: Float[Array, "*batch"]  # its largest entry, in magnitude
    is_done: Bool[Array, "*batch"]


def fixed_point(step: Map, start: Point, tol: float, max_iter: int) -> Solution:
    """The x with step(x) = x, and whether each batch element came within `tol` of it."""

    def find_root(residual: Map, guess: Point) -> tuple[Point, Float[Array, "*batch"]]:
        solution = _iterate(residual, guess, tol, max_iter)
        # custom_root gives its extra result a tangent, so the flags travel as numbers.
        return solution.point, solution.converged.astype(solution.point.dtype)

    def invert(linear: Map, target: Point) -> Point:
        """The x with linear(x) = target, by the same iteration, at unit scale for `tol`."""
        size = abs(target).max(-1, keepdims=True)
        target = target / jnp.where(size > 0, size, 1)
        solution = _iterate(lambda x: linear(x) - target, jnp.zeros_like(target), tol, max_iter)
        return size * solution.point

    def solve_tangent(linear: Map, target: Point) -> Point:
        return jax.lax.custom_linear_solve(linear, target, solve=invert, transpose_solve=invert)

    point, converged = jax.lax.custom_root(
        lambda x: step(x) - x, start, find_root, solve_tangent, has_aux=True
    )
    return Solution(point, converged > 0)


def _iterate(residual: Map, start: Point, tol: float, max_iter: int) -> Solution:
    """Adds the residual until the steps still to come, taken as a geometric series, sum to `tol`.

    An element stops on its own test, so its result does not depend on the rest of the batch.
    """
    rounding = MIN_STEP_EPSILONS * float(jnp.finfo(start.dtype).eps)

    def is_unfinished(progress: _Progress) -> Bool[Array, ""]:
        return (progress.rounds < max_iter) & ~progress.is_done.all()

    def advance(progress: _Progress) -> _Progress:
        change = jnp.where(progress.is_done[..., None], 0, residual(progress.point))
        step = abs(change).max(-1)
        decay = step / progress.last_step
        is_moving = step > jnp.maximum(tol * (1 - decay), rounding)  # False for NaN
        return _Progress(
            rounds=progress.rounds + 1,
            point=progress.point + change,
            last_step=step,
            is_done=progress.is_done | ~is_moving,
        )

    first_step = jnp.full_like(start[..., 0], tol)
    none_done = first_step < 0  # made from `start`, so that it is sharded in the same way
    final = jax.lax.while_loop(is_unfinished, advance, _Progress(0, start, first_step, none_done))
    return Solution(final.point, final.is_done)
