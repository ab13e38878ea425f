"""What the rules share. Each works on one ascending vector; dispatch.py maps it over a batch."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

Vector = Float[Array, " N"]
Mask = Bool[Array, " N"]
Scalar = Float[Array, ""]
Flag = Bool[Array, ""]

# An eigenvalue within this many machine epsilons of the ceiling ties with it. A tolerance.
CEILING_TIE_EPSILONS = 16


class Clipped(NamedTuple):
    """What a rule makes of the sample eigenvalues.

    Attributes:
        values: The new eigenvalues, in the same order.
        free: True where a value is its own sample eigenvalue, and moves with it.
    """

    values: Float[Array, "*batch N"]
    free: Bool[Array, "*batch N"]


def clip(
    eigenvalues: Vector, floor: Scalar, ceiling: Scalar, at_floor: Mask, at_ceiling: Mask
) -> Clipped:
    values = jnp.where(at_floor, floor, jnp.where(at_ceiling, ceiling, eigenvalues))
    return Clipped(values, free=~(at_floor | at_ceiling))


def times_kappa(floor: Scalar, kappa: Scalar) -> Scalar:
    """The ceiling over a positive floor. Where it is infinite its derivative is zero, not NaN."""
    is_bounded = jnp.isfinite(kappa)  # tested first, as an unused floor may be 0
    is_finite = is_bounded & jnp.isfinite(jnp.where(is_bounded, kappa, 1) * floor)
    return jnp.where(is_finite, jnp.where(is_finite, kappa, 1) * floor, jnp.inf)


def share_ties(eigenvalues: Vector, resolution: float) -> Vector:
    """The same eigenvalues, but those tied to within `resolution` all get their mean tangent.

    A bound that follows one of several tied eigenvalues has no derivative. The mean is the
    subgradient that does not depend on the basis chosen in their eigenspace.
    """
    fixed = jax.lax.stop_gradient(eigenvalues)
    gaps = jnp.diff(fixed, prepend=fixed[:1])
    starts_cluster = gaps > 2 * resolution * abs(fixed).max()  # each of the two has that error
    cluster = jnp.cumsum(starts_cluster.astype(jnp.int32))

    moved = eigenvalues - fixed  # zero, with each eigenvalue's own tangent
    moved_and_ones = jnp.stack([moved, jnp.ones_like(eigenvalues)], -1)
    totals = jax.ops.segment_sum(moved_and_ones, cluster, len(eigenvalues))
    cluster_moved = totals[cluster, 0]
    cluster_size = totals[cluster, 1]
    return fixed + cluster_moved / cluster_size


def exceeds(eigenvalues: Vector, ceiling: Scalar) -> Mask:
    """An eigenvalue that sets the ceiling stays free, with any that tie with it to rounding."""
    margin = CEILING_TIE_EPSILONS * float(jnp.finfo(eigenvalues.dtype).eps)
    return eigenvalues > ceiling * (1 + margin)
