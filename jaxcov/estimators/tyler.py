"""Estimators that weight each snapshot, and so ignore how power varies from one to the next.

They estimate a shape, with trace N. All-zero snapshots are left out.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from jaxcov import linalg
from jaxcov.autodiff import divide, reciprocal, root
from jaxcov.covariance import Covariance
from jaxcov.estimators.base import Estimator, Parameter, static
from jaxcov.estimators.fixed_point import fixed_point
from jaxcov.estimators.linear import blend
from jaxcov.spectrum import Spectrum, decompose

Snapshots = Inexact[Array, "*batch K N"]
Weights = Float[Array, "*batch K"]


class NSCM(Estimator):
    """The normalised sample covariance, (N / K) sum x x^H / (x^H x)."""

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        x, live = _directions(spectrum.snapshots)
        return _flag(_shape(x, live), live.any(-1))


class FPE(Estimator):
    """Tyler's fixed-point estimator: M = (N / K) sum x x^H / (x^H M^-1 x).

    With no more snapshots than their rank, as for K <= N, it is the `NSCM`. It does not exist
    where too many snapshots share a subspace; `converged` is then False and M stays finite.
    `tol` bounds the estimated relative error of the weights.
    """

    tol: float = static(default=2e-5, kw_only=True)
    max_iter: int = static(default=1000, kw_only=True)

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        x, live = _directions(spectrum.snapshots)
        # The weights are the same in any basis, so iterate in one that is well conditioned.
        start = decompose(jax.lax.stop_gradient(x))
        sizes = jnp.sqrt(start.resolved())[..., -start.vectors.shape[-2] :]
        z = linalg.inner(x, linalg.scaled(start.vectors, reciprocal(sizes)[..., None]))
        lengths = linalg.squared(z).sum(-1)
        z, _ = _directions(z)
        open_ended = ((live > 0).sum(-1) > (sizes > 0).sum(-1))[..., None]

        def update(weights: Weights) -> Weights:
            new = reciprocal(_shape(z, weights).quadratic(z))
            return jnp.where(open_ended, divide(new, new.sum(-1, keepdims=True)), live)

        weights, converged = _iterate(update, live, self.tol, self.max_iter)
        weights = jnp.where(open_ended, divide(weights, lengths), live)
        return _flag(_shape(x, weights), converged & live.any(-1))


class RegularizedTyler(Estimator):
    """Tyler's iteration shrunk toward I, and scaled to trace N at each step (Chen, Wiesel, Hero):

    M ~ (1 - shrinkage) (N / K) sum x x^H / (x^H M^-1 x) + shrinkage I

    It exists for any K when `shrinkage` is above 0.
    """

    shrinkage: Parameter
    tol: float = static(default=2e-5, kw_only=True)
    max_iter: int = static(default=1000, kw_only=True)

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        rho = self._number("shrinkage", spectrum)
        x = spectrum.snapshots
        x, live = _directions(jnp.broadcast_to(x, rho.shape + x.shape[-2:]))

        def estimate(weights: Weights) -> Covariance:
            data = (1 - rho) * divide(weights.sum(-1), live.sum(-1))
            return _shape(x, weights, divide(rho, data + rho))

        weights, converged = _iterate(
            lambda weights: reciprocal(estimate(weights).quadratic(x)),
            live,
            self.tol,
            self.max_iter,
        )
        return _flag(estimate(weights), converged)


def _directions(x: Snapshots) -> tuple[Snapshots, Weights]:
    """Snapshots of unit length, and 1 for each that is not zero."""
    x = linalg.unit_scale(x)
    lengths = root(linalg.squared(x).sum(-1))
    return linalg.scaled(x, reciprocal(lengths)[..., None]), (lengths != 0).astype(lengths.dtype)


def _shape(x: Snapshots, weights: Weights, identity: Array | float = 0.0) -> Covariance:
    """The weighted sum of x x^H over unit snapshots, at trace N, mixed with a share of I."""
    k, n = x.shape[-2:]
    amplitudes = root(k * n * divide(weights, weights.sum(-1, keepdims=True)))
    spectrum = decompose(linalg.scaled(x, amplitudes[..., None]))
    return blend(spectrum, 1 - identity, identity / spectrum.unit)


def _flag(cov: Covariance, converged: Bool[Array, "*batch"]) -> Covariance:
    return dataclasses.replace(cov, converged=cov.converged & converged)


def _iterate(
    update: Callable[[Weights], Weights], live: Weights, tol: float, max_iter: int
) -> tuple[Weights, Bool[Array, "*batch"]]:
    """The fixed point of `update`, found in logarithms, where errors are relative."""
    least = 1e3 * float(jnp.finfo(live.dtype).eps)

    def step(logs: Weights) -> Weights:
        new = update(live * jnp.exp(logs))
        return live * jnp.log(
            jnp.maximum(new, least * jnp.maximum(new.max(-1, keepdims=True), least))
        )

    logs, converged = fixed_point(step, jnp.zeros_like(live), tol, max_iter)
    # Weights that run down to their limit are heading for a singular matrix, not a fixed point.
    weights = live * jnp.exp(logs)
    collapsed = (live > 0) & (weights < 1.5 * least * weights.max(-1, keepdims=True))
    return weights, converged & ~collapsed.any(-1)
