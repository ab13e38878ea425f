"""Estimators that weight each snapshot, and so ignore how power varies from one to the next.

They estimate a shape, with trace N. All-zero snapshots are left out. Two sets of weights meet
here: the `shares` that the caller gave, and Tyler's `weights`, 1 / (x^H M^-1 x). `FPE` and
`RegularizedTyler` differ only in the update that they hand to `_tyler_weights`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jaxcov import linalg
from jaxcov._autodiff.arithmetic import divide, reciprocal, root
from jaxcov._core import powers
from jaxcov._core.covariance import Covariance, derived, estimate_of
from jaxcov._core.sample import Sample
from jaxcov._core.spectrum import Spectrum, decompose
from jaxcov.checks import FRACTION_RANGE
from jaxcov.estimators.base import (
    Estimator,
    Parameter,
    count_from,
    numeric_field,
    parameter,
    positive,
    static,
)
from jaxcov.estimators.fixed_point import Solution, fixed_point
from jaxcov.estimators.linear import blend, unloaded

Snapshots = Inexact[Array, "*batch K N"]
Weights = Float[Array, "*batch K"]

READS_DIRECTIONS = "each snapshot's direction"

# No weight may fall under this many machine epsilons of the largest, so that M stays invertible.
MIN_WEIGHT_EPSILONS = 1e3
# A weight within this factor of that limit has run down to it. A tolerance.
COLLAPSE_MARGIN = 1.5
# The power of `_hastening` that is applied. At 1, two snapshots could swap their weights for ever.
HASTE = 0.8
MIN_ROOM = 0.03  # under a leverage of 1, so that the factor does not magnify rounding errors much


class _Directions(NamedTuple):
    rows: Snapshots  # of unit length, or zero
    live: Weights  # 1 for each row that is not zero, else 0


class NSCM(Estimator):
    """The normalised sample covariance, M = (N / K) sum x x^H / (x^H x).

    It has trace N, and leaves out snapshots that are all zero. It needs each snapshot's direction,
    so it has no `from_matrix`.

    Examples:
        >>> eigenvalues = NSCM()(jnp.array([[2.0, 0.0], [0.0, 64.0]])).eigenvalues
        >>> [round(value, 3) for value in eigenvalues.tolist()]
        [1.0, 1.0]
    """

    _reads = READS_DIRECTIONS

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        directions, live = _directions(spectrum.sample.data)
        shares = live * spectrum.sample.shares()
        return derived(_shape(directions, shares), spectrum.sample, converged=shares.any(-1))


class FPE(Estimator):
    """Tyler's fixed-point estimator: the M of trace N with M = (N / K) sum x x^H / (x^H M^-1 x).

    With no more snapshots than their rank, as for K <= N, it is the `NSCM`. It does not exist
    where too many snapshots share a subspace; `converged` is then False and M stays finite.
    It needs each snapshot's direction, so it has no `from_matrix`.

    Args:
        tol: The bound on the estimated relative error of the snapshots' weights.
        max_iter: The most rounds. Where they run out, the estimate's `converged` is False.

    Raises:
        ValueError: If `tol` is not positive, or `max_iter` is not a whole number of at least 1.
    """

    tol: float = static(default=2e-5, kw_only=True, check=positive)
    max_iter: int = static(default=1000, kw_only=True, check=count_from(1))
    _reads = READS_DIRECTIONS

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        directions, live = _directions(spectrum.sample.data)
        shares = live * spectrum.sample.shares()

        # The weights are the same in any basis, so iterate in one that is well conditioned.
        kept = jnp.where(shares[..., None] != 0, directions, 0)
        start = decompose(jax.lax.stop_gradient(kept))
        amplitudes = jnp.sqrt(start.resolved())[..., -start.basis_size :]
        whitener = linalg.scaled(start.vectors, reciprocal(amplitudes)[..., None])
        whitened = linalg.inner(directions, whitener)
        whitened_energies = linalg.squared(whitened).sum(-1)
        whitened = _directions(whitened).rows

        # With no more snapshots than their rank, any weights are a fixed point. Keep equal ones.
        rank = (amplitudes > 0).sum(-1, live.dtype, keepdims=True)
        exceeds_rank = (shares > 0).sum(-1, live.dtype, keepdims=True) > rank

        def update(weights: Weights) -> Weights:
            quadratics = _own_quadratics(whitened, shares * weights, jnp.zeros((), live.dtype))
            leverages = rank * _fractions(shares * weights * quadratics)
            weights = reciprocal(quadratics) * _hastening(leverages, rank * _fractions(shares))
            weights = divide(weights, (shares * weights).sum(-1, keepdims=True))
            return jnp.where(exceeds_rank, weights, live)

        weights, converged = _tyler_weights(update, live, shares, self.tol, self.max_iter)
        weights = jnp.where(exceeds_rank, divide(weights, whitened_energies), live)
        cov = _shape(directions, shares * weights)
        return derived(cov, spectrum.sample, converged & shares.any(-1))


class RegularizedTyler(Estimator):
    """Tyler's iteration shrunk toward I, and scaled to trace N at each step (Chen, Wiesel, Hero).

        M ~ (1 - shrinkage) (N / K) sum x x^H / (x^H M^-1 x) + shrinkage I

    It needs each snapshot's direction, so it has no `from_matrix`.

    Args:
        shrinkage: The weight of I, from 0 to 1. Above 0, the estimate exists for any K.
        tol: The bound on the estimated relative error of the snapshots' weights.
        max_iter: The most rounds. Where they run out, the estimate's `converged` is False.

    Raises:
        ValueError: If `shrinkage` is not from 0 to 1, `tol` is not positive, or `max_iter` is not
            a whole number of at least 1.
    """

    shrinkage: Parameter = parameter(FRACTION_RANGE)
    tol: float = static(default=2e-5, kw_only=True, check=positive)
    max_iter: int = static(default=1000, kw_only=True, check=count_from(1))
    _reads = READS_DIRECTIONS

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        shrinkage = numeric_field(self, "shrinkage", spectrum)
        snapshots = spectrum.sample.data
        snapshots = jnp.broadcast_to(snapshots, shrinkage.shape + snapshots.shape[-2:])
        directions, live = _directions(snapshots)
        shares = live * jnp.broadcast_to(spectrum.sample.shares(), live.shape)

        def identity_share(weights: Weights) -> Float[Array, "*batch"]:
            # The formula's two terms have the traces N data_part and N shrinkage.
            data_part = (1 - shrinkage) * divide((shares * weights).sum(-1), shares.sum(-1))
            return divide(shrinkage, data_part + shrinkage)

        def update(weights: Weights) -> Weights:
            return reciprocal(
                _own_quadratics(directions, shares * weights, identity_share(weights))
            )

        weights, converged = _tyler_weights(update, live, shares, self.tol, self.max_iter)
        cov = _shape(directions, shares * weights, identity_share(weights))
        return derived(cov, spectrum.sample, converged)


@linalg.operation()
def _own_quadratics(
    directions: Snapshots, weights: Weights, identity_share: Float[Array, "*batch"]
) -> Weights:
    """x^H M^-1 x for each direction, where M is their own `_shape`."""
    batch = jnp.broadcast_shapes(directions.shape[:-2], weights.shape[:-1])
    directions = jnp.broadcast_to(directions, batch + directions.shape[-2:])
    weights = jnp.broadcast_to(weights, directions.shape[:-1])
    return powers.quadratic(estimate_of(_shape(directions, weights, identity_share)), directions)


def _hastening(leverages: Weights, wanted: Weights) -> Weights:
    """A factor on Tyler's step, which is 1 at the fixed point, and gets there far sooner.

    A snapshot's leverage h = w x^H (sum w x x^H)^-1 x is at most 1, and Tyler's step multiplies w
    by c / h, where c is the wanted leverage. That falls short, as the snapshot is itself part of
    the sum. With the others fixed, it takes (1 - h) / (1 - c) times as much. Each weight still
    rises with all the others, so the iteration converges from any start, as Tyler's does.
    """

    def room(leverages: Weights) -> Weights:
        return jnp.maximum(1 - leverages, 0) + MIN_ROOM

    return (room(leverages) / room(wanted)) ** HASTE


def _tyler_weights(
    update: Callable[[Weights], Weights], live: Weights, shares: Weights, tol: float, max_iter: int
) -> Solution:
    """Tyler's iteration: the fixed point of `update`, in logarithms, where errors are relative."""
    min_ratio = MIN_WEIGHT_EPSILONS * float(jnp.finfo(live.dtype).eps)

    def largest(weights: Weights) -> Float[Array, "*batch 1"]:
        return jnp.where(shares > 0, weights, 0).max(-1, keepdims=True)

    def step(log_weights: Weights) -> Weights:
        weights = update(live * jnp.exp(log_weights))
        min_weight = min_ratio * jnp.maximum(largest(weights), min_ratio)
        return live * jnp.log(jnp.maximum(weights, min_weight))

    log_weights, converged = fixed_point(step, jnp.zeros_like(live), tol, max_iter)
    weights = live * jnp.exp(log_weights)
    # Weights that run down to their limit are heading for a singular matrix, not a fixed point.
    is_collapsed = (shares > 0) & (weights < COLLAPSE_MARGIN * min_ratio * largest(weights))
    return Solution(weights, converged & ~is_collapsed.any(-1))


def _fractions(values: Weights) -> Weights:
    return divide(values, values.sum(-1, keepdims=True))


def _directions(snapshots: Snapshots) -> _Directions:
    snapshots = linalg.unit_scale(snapshots)
    lengths = root(linalg.squared(snapshots).sum(-1))
    return _Directions(
        rows=linalg.scaled(snapshots, reciprocal(lengths)[..., None]),
        live=(lengths != 0).astype(lengths.dtype),
    )


def _shape(
    directions: Snapshots, weights: Weights, identity_share: Float[Array, "*batch"] | None = None
) -> Covariance:
    """The weighted sum of x x^H over unit snapshots, at trace N, mixed with a share of I."""
    dimension = directions.shape[-1]
    spectrum = decompose(Sample.of_snapshots(directions * dimension**0.5, weights))
    if identity_share is None:
        return unloaded(spectrum)
    return blend(spectrum, gain=1 - identity_share, load=identity_share / spectrum.unit)
