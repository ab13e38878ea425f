"""Picks the rule for a norm, and maps it over a batch of ascending eigenvalues."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcov import linalg
from jaxcov._autodiff.arithmetic import nan_where
from jaxcov.checks import in_range
from jaxcov.rules.bounds import Clipped, Scalar, Vector
from jaxcov.rules.gauge import minimise
from jaxcov.rules.norms import FROBENIUS, SPECTRAL, Gauge
from jaxcov.rules.slope import balance
from jaxcov.rules.spectral import spectral

Eigenvalues = Float[Array, "*batch N"]
Scalars = Float[Array, "*#batch"]
VectorRule = Callable[[Vector, Scalar, Scalar], Clipped]


def nearest(
    eigenvalues: Eigenvalues,
    sigma2: Scalars,
    kappa: Scalars,
    gauge: Gauge,
    rank: int | None = None,
    resolution: float = 0,
) -> Clipped:
    """The nearest eigenvalues, in any norm, that keep a floor and a condition number.

    Args:
        eigenvalues: The sample eigenvalues, ascending.
        sigma2: The least floor.
        kappa: The greatest ratio of the ceiling to the floor.
        gauge: The norm, as `canonical` gives it.
        rank: If given, all but this many eigenvalues must equal the floor.
        resolution: Gaps under this fraction of the largest eigenvalue count as ties.

    Returns:
        The clipped eigenvalues, which are NaN for a batch element with any bad input.

    Raises:
        ValueError: If the gauge does not map a vector to one number.
    """
    dimension = eigenvalues.shape[-1]
    # One eigenvalue is always the lowest, so a rank of N - 1 binds nothing.
    pinned_count = 0 if rank is None or rank >= dimension - 1 else dimension - rank

    if gauge == FROBENIUS and pinned_count == 0:
        return balanced(eigenvalues, sigma2, kappa, likelihood=False)
    if gauge == FROBENIUS:
        rule = functools.partial(balance, pinned_count=pinned_count, likelihood=False)
    elif gauge == SPECTRAL and pinned_count == 0:
        rule = functools.partial(spectral, resolution=resolution)
    else:
        rule = functools.partial(minimise, gauge, pinned_count=pinned_count, resolution=resolution)
    return _over_batch(rule, eigenvalues, sigma2, kappa)


@linalg.operation(tangents=3)
def balanced(
    eigenvalues: Eigenvalues, sigma2: Scalars, kappa: Scalars, *, likelihood: bool
) -> Clipped:
    """The rule of FNE or of CML, which slope.py defines.

    Args:
        eigenvalues: The sample eigenvalues, ascending.
        sigma2: The least floor.
        kappa: The greatest ratio of the ceiling to the floor.
        likelihood: True for the likeliest eigenvalues; False for the nearest in the Frobenius norm.

    Returns:
        The clipped eigenvalues, which are NaN for a batch element with any bad input.
    """
    rule = functools.partial(balance, pinned_count=0, likelihood=likelihood)
    return _over_batch(rule, eigenvalues, sigma2, kappa)


def _over_batch(
    rule: VectorRule, eigenvalues: Eigenvalues, sigma2: Scalars, kappa: Scalars
) -> Clipped:
    def guarded(eigenvalues: Vector, sigma2: Scalar, kappa: Scalar) -> Clipped:
        is_finite = jnp.isfinite(eigenvalues).all()
        is_bad = ~(is_finite & in_range("sigma2", sigma2) & in_range("kappa", kappa))
        # The inputs too, or one that the rule passes over would get a derivative of zero.
        clipped = rule(*(nan_where(is_bad, each) for each in (eigenvalues, sigma2, kappa)))
        return Clipped(nan_where(is_bad, clipped.values), clipped.free)

    batch = jnp.broadcast_shapes(eigenvalues.shape[:-1], sigma2.shape, kappa.shape)
    mapped: VectorRule = guarded
    for _ in batch:
        mapped = jax.vmap(mapped)
    return mapped(
        jnp.broadcast_to(eigenvalues, (*batch, eigenvalues.shape[-1])),
        jnp.broadcast_to(sigma2, batch),
        jnp.broadcast_to(kappa, batch),
    )
