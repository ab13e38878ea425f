"""Ledoit and Wolf's analytical nonlinear shrinkage."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcov import rounding
from jaxcov._autodiff.arithmetic import divide, reciprocal
from jaxcov._core.covariance import Covariance, derived
from jaxcov._core.spectrum import Spectrum
from jaxcov.estimators.base import Estimator
from jaxcov.estimators.independence import distinct_count

Values = Float[Array, " N"]

KERNEL_REACH = math.sqrt(5)  # of Epanechnikov's kernel, which then has unit variance
BANDWIDTH_EXPONENT = -1 / 3  # of K, for the kernel's width as a share of its eigenvalue
# Beyond this many reaches the Hilbert transform's closed form cancels, and a series takes over.
SERIES_FROM = 4


class NonlinearShrinkage(Estimator):
    """Moves each sample eigenvalue to an estimate of the true variance along its eigenvector.

    This is the analytical estimator of Ledoit and Wolf (Annals of Statistics, 2020). It smooths the
    eigenvalues with a kernel, and inverts the Marchenko-Pastur law by that density and its Hilbert
    transform. As N and K grow together, no rule on the eigenvalues serves the adaptive matched
    filter better (Robinson, Malinas and Hero, arXiv 2103.11830).

    It needs no parameter, and suits a spectrum that is spread over all N dimensions. **It is poor
    where K is near N,** and its authors do not offer it for K under 12. No mean is removed.
    `from_matrix` needs the `count` K.

    Examples:
        >>> x = np.random.default_rng(0).standard_normal((200, 20))  # white, so all should be 1
        >>> bool(abs(NonlinearShrinkage()(x).eigenvalues - 1).max() < 0.3)
        True
    """

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        sample = spectrum.sample
        if sample.is_matrix:
            return super().from_spectrum(spectrum)
        counted = dataclasses.replace(sample, tally=distinct_count(sample, "NonlinearShrinkage"))
        cov = super().from_spectrum(dataclasses.replace(spectrum, sample=counted))
        return derived(cov, sample, cov.converged)

    def from_eigenvalues(self, eigenvalues: Values, count: Float[Array, ""] | None) -> Values:
        if count is None:
            raise ValueError(
                "NonlinearShrinkage needs the number of snapshots: pass from_matrix(S, count=K)"
            )
        dimension = len(eigenvalues)
        is_live = eigenvalues > 0
        rank = is_live.sum().astype(eigenvalues.dtype)
        # With too few snapshots, any that depend on the others lower the rank, and do not count.
        count = jnp.where(count < dimension, rank, count).clip(min=1)
        bandwidth = count**BANDWIDTH_EXPONENT
        # The rule is free of scale, so this needs no derivative, which in watts would overflow.
        scale = jax.lax.stop_gradient(jnp.where(is_live[-1], eigenvalues[-1], 1))
        values = eigenvalues / scale

        # Row i holds each live eigenvalue's kernel, at eigenvalue i, times that eigenvalue.
        heights = values[:, None] * reciprocal(bandwidth * values)[None]
        distances = heights - 1 / bandwidth
        density = (heights * _kernel(distances)).sum(-1) / count
        transform = (heights * _hilbert_transform(distances)).sum(-1) / count
        squared = (1 - rank / count - math.pi * transform) ** 2 + (math.pi * density) ** 2

        at_zero = _hilbert_transform(-1 / bandwidth) * reciprocal(bandwidth * values).sum() / count
        null = divide(count, math.pi * (dimension - rank) * at_zero)
        shrunk = divide(values, squared)
        # With more snapshots than their rank, the null space is that of dead channels.
        least = jnp.where(is_live, shrunk, shrunk[-1]).min()
        return scale * jnp.where(is_live, shrunk, jnp.where(count > rank, least, null))


def _kernel(x: Array) -> Array:
    inside = jnp.minimum(abs(x) / KERNEL_REACH, 1)
    return 3 / (4 * KERNEL_REACH) * (1 - inside * inside)


def _hilbert_transform(x: Array) -> Array:
    """Of the kernel."""
    u = x / KERNEL_REACH
    is_far = abs(u) > SERIES_FROM
    near = jnp.where(is_far, 0, u)
    inner = jnp.where(abs(near) == 1, 0, near)  # the logarithm's factor is 0 there
    closed = (1 - near * near) * jnp.log(abs((1 - inner) / (1 + inner))) / 4 - near / 2

    inverse = 1 / jnp.where(is_far, u, SERIES_FROM)
    terms = math.ceil(-math.log(rounding.epsilon(x.dtype), SERIES_FROM**2))
    odd = np.arange(2 * terms - 1, 0, -2)
    series = -inverse * jnp.polyval((1 / (odd * (odd + 2))).astype(x.dtype), inverse * inverse)
    return 3 / (math.pi * KERNEL_REACH) * jnp.where(is_far, series, closed)
