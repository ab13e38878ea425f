"""Estimators that weight each snapshot, and so ignore how power varies from one to the next.

They estimate a shape, with trace N. All-zero snapshots are left out.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from jaxcov import linalg
from jaxcov._autodiff.arithmetic import divide, reciprocal, root
from jaxcov._core.covariance import Covariance, derived
from jaxcov._core.sample import Sample
from jaxcov._core.spectrum import Spectrum, decompose
from jaxcov.estimators.base import Estimator, Parameter, number, static
from jaxcov.estimators.fixed_point import fixed_point
from jaxcov.estimators.linear import blend

Snapshots = Inexact[Array, "*batch K N"]
Weights = Float[Array, "*batch K"]
READS = "each snapshot's direction"


class NSCM(Estimator):
    """The normalised sample covariance, (N / K) sum x x^H / (x^H x)."""

    _reads = READS

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        x, live = _directions(spectrum.sample.data)
        given = live * spectrum.sample.shares()
        return derived(_shape(x, given), spectrum.sample, given.any(-1))


class FPE(Estimator):
    """Tyler's fixed-point estimator: M = (N / K) sum x x^H / (x^H M^-1 x).

    With no more snapshots than their rank, as for K <= N, it is the `NSCM`. It does not exist
    where too many snapshots share a subspace; `converged` is then False and M stays finite.
    `tol` bounds the estimated relative error of the weights.
    """

    tol: float = static(default=2e-5, kw_only=True)
    max_iter: int = static(default=1000, kw_only=True)
    _reads = READS

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        x, live = _directions(spectrum.sample.data)
        given = live * spectrum.sample.shares()
        # The weights are the same in any basis, so iterate in one that is well conditioned.
        start = decompose(jax.lax.stop_gradient(jnp.where(given[..., None] != 0, x, 0)))
        sizes = jnp.sqrt(start.resolved())[..., -start.vectors.shape[-2] :]
        z = linalg.inner(x, linalg.scaled(start.vectors, reciprocal(sizes)[..., None]))
        lengths = linalg.squared(z).sum(-1)
        z, _ = _directions(z)
        open_ended = ((given > 0).sum(-1) > (sizes > 0).sum(-1))[..., None]

        def update(weights: Weights) -> Weights:
            new = reciprocal(_shape(z, given * weights).quadratic(z))
            return jnp.where(open_ended, divide(new, (given * new).sum(-1, keepdims=True)), live)

        weights, converged = _iterate(update, live, given, self.tol, self.max_iter)
        weights = jnp.where(open_ended, divide(weights, lengths), live)
        return derived(_shape(x, given * weights), spectrum.sample, converged & given.any(-1))


class RegularizedTyler(Estimator):
    """Tyler's iteration shrunk toward I, and scaled to trace N at each step (Chen, Wiesel, Hero):

    M ~ (1 - shrinkage) (N / K) sum x x^H / (x^H M^-1 x) + shrinkage I

    It exists for any K when `shrinkage` is above 0.
    """

    shrinkage: Parameter
    tol: float = static(default=2e-5, kw_only=True)
    max_iter: int = static(default=1000, kw_only=True)
    _reads = READS

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        rho = number(self, "shrinkage", spectrum)
        x = spectrum.sample.data
        x, live = _directions(jnp.broadcast_to(x, rho.shape + x.shape[-2:]))
        given = live * jnp.broadcast_to(spectrum.sample.shares(), live.shape)

        def estimate(weights: Weights) -> Covariance:
            data = (1 - rho) * divide((given * weights).sum(-1), given.sum(-1))
            return _shape(x, given * weights, divide(rho, data + rho))

        weights, converged = _iterate(
            lambda weights: reciprocal(estimate(weights).quadratic(x)),
            live,
            given,
            self.tol,
            self.max_iter,
        )
        return derived(estimate(weights), spectrum.sample, converged)


def _directions(x: Snapshots) -> tuple[Snapshots, Weights]:
    """Snapshots of unit length, and 1 for each that is not zero."""
    x = linalg.unit_scale(x)
    lengths = root(linalg.squared(x).sum(-1))
    return linalg.scaled(x, reciprocal(lengths)[..., None]), (lengths != 0).astype(lengths.dtype)


def _shape(x: Snapshots, weights: Weights, identity: Array | float = 0.0) -> Covariance:
    """The weighted sum of x x^H over unit snapshots, at trace N, mixed with a share of I."""
    spectrum = decompose(Sample.of_snapshots(x * x.shape[-1] ** 0.5, weights))
    return blend(spectrum, 1 - identity, identity / spectrum.unit)


def _iterate(
    update: Callable[[Weights], Weights], live: Weights, given: Weights, tol: float, max_iter: int
) -> tuple[Weights, Bool[Array, "*batch"]]:
    """The fixed point of `update`, found in logarithms, where errors are relative."""
    least = 1e3 * float(jnp.finfo(live.dtype).eps)

    def largest(weights: Weights) -> Array:
        return jnp.where(given > 0, weights, 0).max(-1, keepdims=True)

    def step(logs: Weights) -> Weights:
        new = update(live * jnp.exp(logs))
        return live * jnp.log(jnp.maximum(new, least * jnp.maximum(largest(new), least)))

    logs, converged = fixed_point(step, jnp.zeros_like(live), tol, max_iter)
    # Weights that run down to their limit are heading for a singular matrix, not a fixed point.
    weights = live * jnp.exp(logs)
    collapsed = (given > 0) & (weights < 1.5 * least * largest(weights))
    return weights, converged & ~collapsed.any(-1)
