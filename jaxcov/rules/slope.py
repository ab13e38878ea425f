"""The Frobenius and maximum-likelihood rules: one breakpoint search with two weights.

Above sigma2, the floor u is the lowest root of the non-decreasing, piecewise-linear slope

    sum (u - d_i)+  -  w sum (d_i - kappa u)+        w = kappa: Frobenius,  w = 1/kappa: likelihood

The `pinned` lowest eigenvalues must equal the floor, so their terms lose the +.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcov.rules.bounds import Clipped, Scalar, Vector, clip, times_kappa

ALL_AT_ONCE = 256  # up to this N a GPU tries every breakpoint at once, which saves it a loop


def balance(d: Vector, sigma2: Scalar, kappa: Scalar, pinned: int, likelihood: bool) -> Clipped:
    low, high, lifted = _search(*jax.lax.stop_gradient((d, sigma2, kappa)), pinned, likelihood)
    # With the clipped sets known the slope is linear. Means, as sums could overflow.
    n = len(d)
    lows, highs, low_sum, high_sum = (
        jnp.where(side, term, 0).sum() for term in (jnp.ones_like(d), d / n) for side in (low, high)
    )
    step = 1 / jnp.where((highs > 0) & lifted, kappa, 1)
    if likelihood:
        floor = (low_sum + step * high_sum) * (n / jnp.maximum(lows + highs, 0.5))
        ceiling = times_kappa(floor, kappa)
    else:
        ceiling = (high_sum + step * low_sum) * (n / jnp.maximum(highs + step * step * lows, 0.5))
        floor = step * ceiling
    return clip(
        d,
        jnp.where(lifted & (floor >= sigma2), floor, sigma2),
        jnp.where(lifted, ceiling, times_kappa(sigma2, kappa)),
        low,
        high,
    )


def _search(
    d: Vector, sigma2: Scalar, kappa: Scalar, pinned: int, likelihood: bool
) -> tuple[Array, Array, Array]:
    """Which go to the floor, which to the ceiling, and whether the floor is above sigma2.

    Each is decided by the slope's sign at its own breakpoint, d_i or d_i / kappa. Comparing with
    the ceiling would not do: for large kappa that equals the top eigenvalue to rounding.
    """
    n = len(d)
    index = jnp.arange(n, dtype=jnp.int32)
    bound = index < pinned

    def slope(floor: Scalar, ceiling: Scalar) -> Scalar:
        raised = jnp.where(bound, floor - d, jnp.maximum(floor - d, 0))
        lowered = jnp.where(bound, 0, jnp.maximum(d - ceiling, 0))
        weighted = lowered / kappa if likelihood else jnp.where(lowered > 0, lowered * kappa, 0)
        return ((raised - weighted) / n).sum()

    def signs(a: Scalar, b: Scalar) -> tuple[Array, Array]:
        """Whether the floor lies above a, and whether the ceiling reaches b."""
        return slope(a, kappa * a) < 0, slope(b / kappa, b) <= 0

    # Two binary searches side by side, each for the length of a prefix of the sorted list.
    def halve(step: Array, counts: tuple[Array, ...]) -> tuple[Array, ...]:
        stride = jnp.int32(1 << (n.bit_length() - 1)) >> step
        found = signs(*(points[jnp.minimum(count + stride, n) - 1] for count in counts))
        return tuple(jnp.where(f, c + stride, c) for f, c in zip(found, counts, strict=True))

    def by_halving() -> tuple[Array, ...]:
        none = (jnp.zeros_like(lifted, dtype=jnp.int32),) * 2
        counts = jax.lax.fori_loop(np.int32(0), np.int32(n.bit_length()), halve, none)
        return tuple(index < count for count in counts)

    lifted, points = slope(sigma2, kappa * sigma2) < 0, jnp.maximum(d, sigma2)
    at_once = (lambda: jax.vmap(signs)(points, points)) if n <= ALL_AT_ONCE else by_halving
    raised, kept = jax.lax.platform_dependent(cpu=by_halving, default=at_once)
    low = bound | (d < sigma2) | (lifted & raised)
    high = ~low & (d > kappa * sigma2) & (~lifted | ~kept)
    return low, high, lifted
