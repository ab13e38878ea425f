"""The projection of a covariance whose snapshots are weighted, mirrored and joined by a prior."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from jaxcov import linalg
from jaxcov._autodiff.arithmetic import divide, root
from jaxcov._core.covariance import Covariance, derived
from jaxcov._core.sample import Sample
from jaxcov._core.spectrum import Spectrum, decompose
from jaxcov.estimators.base import Estimator
from jaxcov.learning.learned import POINTS, LearnedFNE

MOST_KAPPA = 1e6  # of the prior


class WeightedFNE(Estimator):
    """`LearnedFNE` of (1 - r) ((1 - m) S + m J conj(S) J) + r t P.

    S weights each snapshot by q^-g, where q = x^H P^-1 x / N is its power against the prior P, and
    t is the weighted mean of q. J reverses a snapshot. Whatever the fields hold, the estimate is
    positive definite with a condition number of at most 1e7, and scaling the data scales it.

    Attributes:
        bounds: Sets the floor and the condition number for each cell.
        exponent: g, from the plain mean at 0 to Tyler's weights at 1, as a third of its logit.
        mirror: 2 m, in the same way; None where reversed snapshots are not alike.
        trust: r, in the same way.
        prior: Orthogonal rows whose x x^H sum to P, as real and imaginary parts; None for no prior.
    """

    bounds: LearnedFNE
    exponent: Float[Array, ""]
    mirror: Float[Array, ""] | None
    trust: Float[Array, ""] | None
    prior: Float[Array, "2 N N"] | None
    _reads = "each snapshot's power"

    @classmethod
    def initial(
        cls, key: PRNGKeyArray, pool: Complex[np.ndarray, "count N"] | None, mirrored: bool
    ) -> "WeightedFNE":
        """Untrained, with its floor in the noise. The prior is the `pool`'s shape."""
        bounds = LearnedFNE.initial(key, 8)
        bounds.weights["b2"] = bounds.weights["b2"].at[:POINTS].set(-np.arange(POINTS))
        zero, prior = jnp.zeros(()), None if pool is None else jnp.asarray(_shape(pool))
        return cls(bounds, zero, zero if mirrored else None, None if pool is None else zero, prior)

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        sample, real = spectrum.sample, spectrum.values.dtype
        x = sample.data if self.prior is None else sample.data + 0j

        def share(logit: Array) -> Array:
            return jax.nn.sigmoid(3 * jnp.asarray(logit, real))

        if self.prior is None:
            power = linalg.squared(x).mean(-1)
        else:
            prior = jax.lax.complex(*jax.lax.stop_gradient(jnp.asarray(self.prior, real)))
            sizes = linalg.squared(prior).sum(-1)
            power = linalg.power(x, prior, divide(jnp.ones_like(sizes), sizes)) / x.shape[-1]
        unit = jax.lax.stop_gradient(power.max(-1, keepdims=True))
        relative = jnp.maximum(divide(power, unit), 1e-12)
        weights = jnp.where(power == 0, 0, sample.shares() * relative ** -share(self.exponent))
        weights = divide(weights, weights.sum(-1, keepdims=True))
        level = (weights * power).sum(-1)
        if self.mirror is not None:
            m = share(self.mirror) / 2
            x = jnp.concatenate([x, x[..., ::-1].conj()], -2)
            weights = jnp.concatenate([(1 - m) * weights, m * weights], -1)
        if self.prior is not None and self.trust is not None:
            r, n = share(self.trust), x.shape[-1]
            rows = linalg.scaled(prior, root(n * level)[..., None, None])
            x = jnp.concatenate([x, rows], -2)
            weights = jnp.concatenate([(1 - r) * weights, jnp.full(rows.shape[:-1], r / n)], -1)
        # The weights go into the rows, so that the bounds see the snapshots' own count.
        x = linalg.scaled(x, root(x.shape[-2] * weights)[..., None])
        cov = self.bounds.from_spectrum(decompose(Sample(x, None, sample.tally)))
        return derived(cov, sample, cov.converged)


def _shape(x: Complex[np.ndarray, "count N"]) -> Float[np.ndarray, "2 N N"]:
    """Some rounds of Tyler's iteration, in which no spike and no target counts for much."""
    whitened = x = x[x.any(-1)] / np.linalg.norm(x[x.any(-1)], axis=-1, keepdims=True)
    for _ in range(10):
        d, u = np.linalg.eigh((x.T / (abs(whitened) ** 2).sum(-1)) @ x.conj())
        d = np.maximum(d / d.mean(), d[-1] / d.mean() / MOST_KAPPA)
        whitened = x @ u.conj() / np.sqrt(d)
    rows = (u * np.sqrt(d)).T
    return np.stack([rows.real, rows.imag])
