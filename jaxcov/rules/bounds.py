"""What the rules share. Each works on one ascending vector d; dispatch.py maps it over a batch."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

Vector = Float[Array, " N"]
Scalar = Float[Array, ""]


class Clipped(NamedTuple):
    values: Float[Array, "*batch N"]
    free: Bool[Array, "*batch N"]  # values[i] is d[i], and moves with it


def clip(
    d: Vector, floor: Scalar, ceiling: Scalar, low: Bool[Array, " N"], high: Bool[Array, " N"]
) -> Clipped:
    return Clipped(jnp.where(low, floor, jnp.where(high, ceiling, d)), ~(low | high))


def times_kappa(x: Array, kappa: Scalar) -> Array:
    """kappa x for x > 0. Where that is infinite its derivative is zero, not NaN."""
    finite = jnp.isfinite(kappa * x)
    return jnp.where(finite, jnp.where(finite, kappa, 1) * x, jnp.inf)


def share_ties(d: Vector, resolution: float) -> Vector:
    """d itself, but eigenvalues tied to within `resolution` all get their mean tangent.

    A bound that follows one of several tied eigenvalues has no derivative. The mean is the
    subgradient that does not depend on the basis chosen in their eigenspace.
    """
    fixed = jax.lax.stop_gradient(d)
    apart = jnp.diff(fixed, prepend=fixed[:1]) > 2 * resolution * abs(fixed).max()
    cluster = jnp.cumsum(apart.astype(jnp.int32))
    sums = jax.ops.segment_sum(jnp.stack([d - fixed, jnp.ones_like(d)], -1), cluster, len(d))
    return fixed + sums[cluster, 0] / sums[cluster, 1]


def exceeds(d: Vector, ceiling: Scalar) -> Bool[Array, " N"]:
    """An eigenvalue that sets the ceiling stays free, with any that tie with it to rounding."""
    return d > ceiling * (1 + 16 * float(jnp.finfo(d.dtype).eps))
