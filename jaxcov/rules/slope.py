"""The Frobenius and maximum-likelihood rules: one breakpoint search with two weights.

Above sigma2, the floor u is the lowest root of the non-decreasing, piecewise-linear slope

    sum (u - d_i)+  -  w sum (d_i - kappa u)+        w = kappa: Frobenius,  w = 1/kappa: likelihood

Under a rank bound the lowest eigenvalues are `pinned` to the floor, so their terms lose the +.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxcov import linalg
from jaxcov.rules.bounds import Clipped, Flag, Mask, Scalar, Vector, clip, times_kappa

Length = Int[Array, ""]

# Up to this N a GPU tries every breakpoint at once, which saves it a loop.
MAX_BREAKPOINTS_AT_ONCE = 256
# Stands for the count of clipped eigenvalues where there are none, so that 0 / 0 does not arise.
# Any number under 1, the least real count, would do.
MIN_CLIPPED_COUNT = 0.5


class _Sides(NamedTuple):
    at_floor: Mask
    at_ceiling: Mask
    lifted: Flag  # the floor is above sigma2


def balance(
    eigenvalues: Vector, sigma2: Scalar, kappa: Scalar, pinned_count: int, likelihood: bool
) -> Clipped:
    """The nearest eigenvalues in the Frobenius norm or, with `likelihood`, the likeliest."""
    fixed = jax.lax.stop_gradient((eigenvalues, sigma2, kappa))
    at_floor, at_ceiling, lifted = _find_sides(*fixed, pinned_count, likelihood)

    # With the clipped sets known, the slope is linear. The sums are over N, or they could overflow.
    dimension = len(eigenvalues)
    ones = jnp.ones_like(eigenvalues)
    parts = eigenvalues / dimension
    floor_count = jnp.where(at_floor, ones, 0).sum()
    ceiling_count = jnp.where(at_ceiling, ones, 0).sum()
    floor_sum = jnp.where(at_floor, parts, 0).sum()
    ceiling_sum = jnp.where(at_ceiling, parts, 0).sum()

    # Each root is written with 1 / kappa, as kappa^2 overflows and kappa may be infinite.
    inverse_kappa = 1 / jnp.where((ceiling_count > 0) & lifted, kappa, 1)
    if likelihood:
        total = floor_sum + inverse_kappa * ceiling_sum
        count = floor_count + ceiling_count
        floor = total * (dimension / jnp.maximum(count, MIN_CLIPPED_COUNT))
        ceiling = times_kappa(floor, kappa)
    else:
        total = ceiling_sum + inverse_kappa * floor_sum
        count = ceiling_count + inverse_kappa * inverse_kappa * floor_count
        ceiling = total * (dimension / jnp.maximum(count, MIN_CLIPPED_COUNT))
        floor = inverse_kappa * ceiling

    floor = jnp.where(lifted & (floor >= sigma2), floor, sigma2)
    ceiling = jnp.where(lifted, ceiling, times_kappa(sigma2, kappa))
    return clip(eigenvalues, floor, ceiling, at_floor, at_ceiling)


def _find_sides(
    eigenvalues: Vector, sigma2: Scalar, kappa: Scalar, pinned_count: int, likelihood: bool
) -> _Sides:
    """Which eigenvalues go to the floor, and which to the ceiling.

    Each is decided by the slope's sign at its own breakpoint, d_i or d_i / kappa. Comparing with
    the ceiling would not do: for large kappa that equals the top eigenvalue to rounding.
    """
    dimension = len(eigenvalues)
    index = jnp.arange(dimension, dtype=jnp.int32)
    pinned = index < pinned_count

    def slope(floor: Scalar, ceiling: Scalar) -> Scalar:
        raised = jnp.where(pinned, floor - eigenvalues, jnp.maximum(floor - eigenvalues, 0))
        lowered = jnp.where(pinned, 0, jnp.maximum(eigenvalues - ceiling, 0))
        # The `where` keeps 0 times an infinite kappa from being NaN.
        weighted = lowered / kappa if likelihood else lowered * jnp.where(lowered > 0, kappa, 0)
        return ((raised - weighted) / dimension).sum()

    def is_under_floor(value: Scalar) -> Flag:
        return slope(value, kappa * value) < 0

    def is_within_ceiling(value: Scalar) -> Flag:
        return slope(value / kappa, value) <= 0

    lifted = slope(sigma2, kappa * sigma2) < 0
    breakpoints = jnp.maximum(eigenvalues, sigma2)

    def all_at_once() -> tuple[Mask, Mask]:
        return jax.vmap(is_under_floor)(breakpoints), jax.vmap(is_within_ceiling)(breakpoints)

    def by_bisection() -> tuple[Mask, Mask]:
        """Each test holds on a prefix of the sorted breakpoints. This finds the two lengths."""
        step_count = dimension.bit_length()

        def halve(step: Int[Array, ""], lengths: tuple[Length, Length]) -> tuple[Length, Length]:
            under, within = lengths
            stride = jnp.int32(1 << (step_count - 1)) >> step
            floor_probe = breakpoints[jnp.minimum(under + stride, dimension) - 1]
            ceiling_probe = breakpoints[jnp.minimum(within + stride, dimension) - 1]
            is_under = is_under_floor(floor_probe)
            is_within = is_within_ceiling(ceiling_probe)
            return (
                jnp.where(is_under, under + stride, under),
                jnp.where(is_within, within + stride, within),
            )

        zero = jnp.zeros_like(lifted, dtype=jnp.int32)
        under, within = jax.lax.fori_loop(np.int32(0), np.int32(step_count), halve, (zero, zero))
        return index < under, index < within

    on_accelerator = all_at_once if dimension <= MAX_BREAKPOINTS_AT_ONCE else by_bisection
    under_floor, within_ceiling = linalg.per_platform(cpu=by_bisection, default=on_accelerator)
    at_floor = pinned | (eigenvalues < sigma2) | (lifted & under_floor)
    at_ceiling = ~at_floor & (eigenvalues > kappa * sigma2) & (~lifted | ~within_ceiling)
    return _Sides(at_floor, at_ceiling, lifted)
