"""The projection of a covariance whose snapshots are weighted, mirrored and joined by a prior."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Complex, Float, Inexact, PRNGKeyArray

from jaxcov import linalg
from jaxcov._autodiff.arithmetic import divide, reciprocal, root
from jaxcov._core.covariance import Covariance, derived
from jaxcov._core.sample import Sample
from jaxcov._core.spectrum import Spectrum, decompose
from jaxcov.estimators.base import Estimator
from jaxcov.learning.learned import LearnedFNE, with_floor_in_noise

# A share is sigmoid(LOGIT_SCALE * field), so an optimiser's step moves it that much faster.
# Saved estimators were trained with this number.
LOGIT_SCALE = 3
# The bounds of d. The misfit is within 0.05 of 0 by chance at K = 3 N, and from 0.3 up on another
# sea. So whatever is learned, that sea cuts the odds on the prior twentyfold, and chance does not.
MIN_DOUBT = 10
MAX_DOUBT = 30
MIN_RELATIVE_POWER = 1e-12  # a guard, which keeps a faint snapshot's weight finite

# Choices for the untrained estimator.
HIDDEN_WIDTH = 8
PRIOR_ROUNDS = 10
MAX_PRIOR_KAPPA = 1e6  # single precision resolves about 65 dB, and the prior is inverted in it

Prior = Complex[Array, "N N"]  # orthogonal rows, whose x x^H sum to P


class WeightedRows(NamedTuple):
    """Stands for the matrix sum w x x^H."""

    rows: Inexact[Array, "*batch rows N"]
    weights: Float[Array, "*batch rows"]  # they sum to 1


class WeightedFNE(Estimator):
    """`LearnedFNE` of (1 - r) ((1 - m) S + m J conj(S) J) + r t P.

    S weights each snapshot by q^-g, where q = x^H P^-1 x / N is its power against the prior P, and
    t is the weighted mean of q. J reverses a snapshot. The prior is trusted only as far as it
    explains these snapshots: logit(r) = logit(r0) - d e, where the misfit e measures how far from
    white P leaves them, and is about 0 if P is their covariance.

    Whatever the fields hold, the estimate is positive definite with a condition number of at most
    1e7, and scaling the data scales it. Start from `WeightedFNE.initial`.

    Attributes:
        bounds: Sets the floor and the condition number for each cell.
        exponent: g, from the plain mean at 0 to Tyler's weights at 1, as a third of its logit.
        mirror: 2 m, in the same way; None where reversed snapshots are not alike.
        trust: r0, in the same way; None for no prior.
        prior: Orthogonal rows whose x x^H sum to P, as real and imaginary parts. It is not
            trained. None gives P = I and r = 0.
        doubt: Where d lies between 10 and 30, in the same way. None gives d = 0, so that the
            prior is never checked.
    """

    bounds: LearnedFNE
    exponent: Float[Array, ""]
    mirror: Float[Array, ""] | None
    trust: Float[Array, ""] | None
    prior: Float[Array, "2 N N"] | None
    doubt: Float[Array, ""] | None = None
    _reads = "each snapshot's power"

    @classmethod
    def initial(
        cls, key: PRNGKeyArray, pool: Complex[np.ndarray, "count N"] | None, mirrored: bool
    ) -> "WeightedFNE":
        """An untrained estimator, with its floor in the noise and each share at half its range.

        Args:
            key: For the network's random weights.
            pool: Snapshots from the whole recording, whose shape becomes the prior; None for no
                prior.
            mirrored: Whether a snapshot, reversed and conjugated, is as good as another. It is
                over evenly spaced pulses of stationary interference.

        Returns:
            An estimator for `train` or `train_receiver`.
        """
        half = jnp.zeros(())  # the logit of 1/2
        return cls(
            bounds=with_floor_in_noise(LearnedFNE.initial(key, HIDDEN_WIDTH)),
            exponent=half,
            mirror=half if mirrored else None,
            trust=None if pool is None else half,
            prior=None if pool is None else jnp.asarray(_prior_from(pool)),
            doubt=None if pool is None else jnp.zeros(()),
        )

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        """The estimate from the snapshots behind a decomposition.

        Args:
            spectrum: Of the sample covariance. Only its snapshots and their weights are used.

        Returns:
            The projection of the weighted, mirrored and blended covariance.

        Raises:
            ValueError: If the spectrum is that of a matrix, and so has no snapshots.
        """
        sample = spectrum.sample
        real_dtype = spectrum.values.dtype
        if self.prior is None:
            prior = None
            snapshots = sample.data
            power = linalg.squared(snapshots).mean(-1)
        else:
            prior = jax.lax.complex(*jax.lax.stop_gradient(jnp.asarray(self.prior, real_dtype)))
            snapshots = sample.data + 0j
            power = _power_against(prior, snapshots)

        weights = _discounted(sample.shares(), power, _share(self.exponent, real_dtype))
        mean_power = (weights * power).sum(-1)
        blend = WeightedRows(snapshots, weights)
        if self.mirror is not None:
            blend = _with_mirror_images(blend, _share(self.mirror, real_dtype) / 2)
        if prior is not None and self.trust is not None:
            logit = LOGIT_SCALE * jnp.asarray(self.trust, real_dtype)
            if self.doubt is not None:
                slope = MIN_DOUBT + (MAX_DOUBT - MIN_DOUBT) * _share(self.doubt, real_dtype)
                logit -= slope * _misfit(prior, snapshots, power, sample.shares())
            blend = _with_prior(blend, prior, mean_power, jax.nn.sigmoid(logit))

        # The weights go into the rows, so that the bounds see the snapshots' own count.
        row_count = blend.rows.shape[-2]
        rows = linalg.scaled(blend.rows, root(row_count * blend.weights)[..., None])
        cov = self.bounds.from_spectrum(decompose(Sample(rows, None, sample.tally)))
        return derived(cov, sample, cov.converged)


def _share(field: Float[Array, ""], dtype: DTypeLike) -> Float[Array, ""]:
    return jax.nn.sigmoid(LOGIT_SCALE * jnp.asarray(field, dtype))


def _power_against(
    prior: Prior, snapshots: Complex[Array, "*batch K N"]
) -> Float[Array, "*batch K"]:
    """x^H P^-1 x / N. The prior's rows are its eigenvectors, times their eigenvalues' roots."""
    eigenvalues = linalg.squared(prior).sum(-1)
    inverses = divide(jnp.ones_like(eigenvalues), eigenvalues)
    return linalg.power(snapshots, prior, inverses) / snapshots.shape[-1]


def _misfit(
    prior: Prior,
    snapshots: Complex[Array, "*batch K N"],
    power: Float[Array, "*batch K"],
    given: Float[Array, "*batch K"],
) -> Float[Array, "*batch"]:
    """How far from white the prior leaves the snapshots: about 0 if it is their covariance.

    Each is whitened and given unit power, so that neither texture nor a lone target counts. For
    their covariance W, the likelihood ratio test of whiteness is log(mean eigenvalue) - mean(log
    eigenvalue). That splits into the same for W's diagonal, and a term in its correlations C. For
    the second, log(|C|^2 / N) stands in, less its value by chance: it needs no decomposition, and
    is finite for K < N.
    """
    dimension = snapshots.shape[-1]
    eigenvalues = linalg.squared(prior).sum(-1, keepdims=True)
    whitened = linalg.inner(snapshots, linalg.scaled(prior, reciprocal(eigenvalues)))
    weights = jnp.where(power == 0, 0, given)
    weights = divide(weights, weights.sum(-1, keepdims=True))
    rows = linalg.scaled(whitened, divide(root(weights), root(power))[..., None])
    covariance = linalg.outer(rows)

    diagonal = linalg.squared(rows).sum(-2) + 1 / MAX_PRIOR_KAPPA
    unevenness = jnp.log(diagonal.mean(-1)) - jnp.log(diagonal).mean(-1)
    correlations = linalg.squared(covariance) / (diagonal[..., None] * diagonal[..., None, :])
    between = jnp.where(np.eye(dimension, dtype=bool), 0, correlations).sum((-2, -1)) / dimension
    by_chance = (dimension - 1) * (weights * weights).sum(-1)
    return unevenness + jnp.log1p(between) - jnp.log1p(by_chance)


def _discounted(
    given: Float[Array, "*batch K"], power: Float[Array, "*batch K"], exponent: Float[Array, ""]
) -> Float[Array, "*batch K"]:
    """The given weights times power^-exponent, scaled to sum to 1. A snapshot of zeros gets 0."""
    strongest = jax.lax.stop_gradient(power.max(-1, keepdims=True))
    relative_power = jnp.maximum(divide(power, strongest), MIN_RELATIVE_POWER)
    weights = jnp.where(power == 0, 0, given * relative_power**-exponent)
    return divide(weights, weights.sum(-1, keepdims=True))


def _with_mirror_images(blend: WeightedRows, share: Float[Array, ""]) -> WeightedRows:
    """(1 - share) S + share J conj(S) J."""
    mirrored = blend.rows[..., ::-1].conj()
    return WeightedRows(
        rows=jnp.concatenate([blend.rows, mirrored], -2),
        weights=jnp.concatenate([(1 - share) * blend.weights, share * blend.weights], -1),
    )


def _with_prior(
    blend: WeightedRows, prior: Prior, mean_power: Float[Array, "*batch"], share: Float[Array, ""]
) -> WeightedRows:
    """(1 - share) S + share mean_power P."""
    dimension = blend.rows.shape[-1]
    prior_rows = linalg.scaled(prior, root(dimension * mean_power)[..., None, None])
    share = jnp.broadcast_to(share, mean_power.shape)[..., None]
    prior_weights = jnp.broadcast_to(share / dimension, prior_rows.shape[:-1])
    return WeightedRows(
        rows=jnp.concatenate([blend.rows, prior_rows], -2),
        weights=jnp.concatenate([(1 - share) * blend.weights, prior_weights], -1),
    )


def _prior_from(pool: Complex[np.ndarray, "count N"]) -> Float[np.ndarray, "2 N N"]:
    """The pool's shape by Tyler's iteration, in which no spike and no target counts for much.

    `FPE` cannot stand in: this bounds the condition number in every round, so a prior that can be
    inverted exists even for a pool with no fixed point, as with a dead channel.
    """
    live = pool[pool.any(-1)]
    directions = live / np.linalg.norm(live, axis=-1, keepdims=True)
    whitened = directions
    for _ in range(PRIOR_ROUNDS):
        whitened_power = (abs(whitened) ** 2).sum(-1)
        values, vectors = np.linalg.eigh((directions.T / whitened_power) @ directions.conj())
        values = values / values.mean()
        values = np.maximum(values, values[-1] / MAX_PRIOR_KAPPA)
        whitened = directions @ vectors.conj() / np.sqrt(values)
    rows = (vectors * np.sqrt(values)).T
    return np.stack([rows.real, rows.imag])
