"""The projection with no parameter to tune."""

import math

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

from jaxcov import rounding, rules
from jaxcov._autodiff.arithmetic import power_of_two
from jaxcov._core.covariance import Covariance
from jaxcov._core.faint import measured_values
from jaxcov._core.spectrum import Spectrum
from jaxcov.checks import POWER_RANGE
from jaxcov.estimators.base import (
    Estimator,
    Parameter,
    parameter,
    power_field,
)
from jaxcov.estimators.independence import Counts, independent_counts
from jaxcov.estimators.structured import FNE, floored

Scalars = Float[Array, "*batch"]

# With few snapshots, a floor far over a known noise power is taken for interference. Being wrong
# about that costs a few dB, where a floor over jammers costs tens. A floor is believed this far
# over the noise, and as far again for each eigenvalue that it rests on, up to a limit.
BELIEVED_DB_PER_EIGENVALUE = 4
MAX_BELIEVED_DB = 26
# Past that it falls to the noise power, over this many dB, so that it never jumps.
DOUBT_WIDTH_DB = 6
# From this many more snapshots than channels, one quiet direction shows without that help.
AMPLE_SPARE_SNAPSHOTS = 3
# And the least eigenvalue must show a quiet direction: wholly up to the first ratio to the noise
# power, and not at all from the second.
QUIET_RATIOS = 10, 100


class AutoFNE(Estimator):
    """`FNE` with its bounds chosen from the snapshots.

    Each sample eigenvalue d becomes max(d, floor), so the ceiling is the top eigenvalue. The floor
    is the level of the largest group of low eigenvalues that white noise could explain, raised by
    their spread. Scaling the data scales the estimate.

    Snapshots and channels that depend on the others are not counted. A matrix does not show
    repeated or oversampled snapshots, so give `from_matrix` the count of independent ones.

    Args:
        sigma2: The noise power in linear units, if it is known: the floor is never under it.
            Give it where K is no more than the interference's rank, so that no eigenvalue shows
            the noise; and where K is near N, so that chance blurs it. Without it,
            snapshots that are all zero give I.

    Raises:
        ValueError: If `sigma2` is not positive and finite.

    Examples:
        >>> AutoFNE()(jnp.zeros((2, 3))).eigenvalues.tolist()
        [1.0, 1.0, 1.0]
    """

    sigma2: Parameter | None = parameter(POWER_RANGE, default=None)

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        measured = measured_values(spectrum)
        counts = independent_counts(spectrum, measured)
        is_empty = measured[..., -1] == 0
        scale = power_of_two(measured[..., -1])
        eigenvalues = measured[..., -spectrum.basis_size :] / scale[..., None]

        # Noise that is too weak to resolve is taken to lie just under what is.
        least = jnp.maximum(
            spectrum.zero_level / scale[..., None] / spectrum.basis_size,
            rounding.epsilon(jnp.float32) ** 2 * eigenvalues[..., -1:],
        )
        eigenvalues = jnp.where(is_empty[..., None], 1, jnp.maximum(eigenvalues, least))
        relative_floor = rules.automatic_floor(
            eigenvalues, counts.snapshots, counts.channels, spectrum.is_low_rank
        )
        floor = scale * relative_floor

        if self.sigma2 is None:
            return floored(spectrum, jnp.where(is_empty, 1, floor))
        is_live = measured[..., -spectrum.basis_size :] > 0
        support = _count_near(jnp.where(is_live, eigenvalues / relative_floor[..., None], 0))
        floor = jnp.where(is_empty, 0, floor)
        floor, noise_power = jnp.broadcast_arrays(floor, power_field(self, "sigma2", spectrum))
        may_hide = _may_hide_noise(measured[..., 0], noise_power, counts)
        return floored(spectrum, _with_known_noise(floor, noise_power, support, may_hide))

    def choose(self, x: Inexact[ArrayLike, "*batch K N"]) -> FNE:
        """The bounds that this estimator chooses for some snapshots.

        Args:
            x: The snapshots, as rows.

        Returns:
            The `FNE` that gives the same estimate for `x`, with one `sigma2` and one `kappa` for
            each batch element.

        Raises:
            ValueError: If `x` does not have the shape (..., K, N), or is not finite.
        """
        eigenvalues = self(x).eigenvalues
        return FNE(sigma2=eigenvalues[..., 0], kappa=eigenvalues[..., -1] / eigenvalues[..., 0])


def _count_near(over_floor: Float[Array, "*batch R"]) -> Scalars:
    """A smooth count of the non-zero eigenvalues that are under twice the floor."""
    return jnp.where(over_floor > 0, 1 / (1 + (over_floor / 2) ** 2), 0).sum(-1)


def _may_hide_noise(least: Scalars, noise_power: Scalars, counts: Counts) -> Scalars:
    """From 0 to 1: whether chance could pass off a direction with only noise as interference."""
    is_few = jnp.clip(counts.channels + AMPLE_SPARE_SNAPSHOTS - counts.snapshots, 0, 1)
    least, noise_power, is_few = jnp.broadcast_arrays(least, noise_power, is_few)
    quiet, loud = QUIET_RATIOS
    log_excess = jnp.log(jnp.maximum(least, quiet * noise_power)) - jnp.log(quiet * noise_power)
    return is_few * jnp.maximum(1 - log_excess / math.log(loud / quiet), 0)


def _with_known_noise(
    floor: Scalars, noise_power: Scalars, support: Scalars, may_hide: Scalars
) -> Scalars:
    """K snapshots of K jammers look like white noise, and only the known power shows otherwise."""
    floor = jnp.maximum(floor, noise_power)
    log_ratio = jnp.log(floor) - jnp.log(noise_power)
    believed_db = jnp.minimum(BELIEVED_DB_PER_EIGENVALUE * (1 + support), MAX_BELIEVED_DB)
    excess_db = 10 / math.log(10) * log_ratio - jnp.broadcast_to(believed_db, floor.shape)
    doubt = may_hide * jnp.clip(excess_db / DOUBT_WIDTH_DB, 0, 1)
    return jnp.where(doubt == 1, noise_power, floor * jnp.exp(-doubt * log_ratio))
