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
from jaxcov.estimators.base import Estimator, Parameter, power_field
from jaxcov.estimators.independence import Counts, independent_counts
from jaxcov.estimators.structured import FNE, floored

Scalars = Float[Array, "*batch"]

# With K < N, a floor this far over a known noise power is taken for interference: first in part,
# and then wholly. Being wrong about that costs a few dB, where a floor over jammers costs tens.
DOUBTFUL_FLOOR_DB = 18, 26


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
            the noise; and to detect at low false-alarm rates with K near N. Without it,
            snapshots that are all zero give I.

    Raises:
        ValueError: If `sigma2` is not positive and finite.

    Examples:
        >>> AutoFNE()(jnp.zeros((2, 3))).eigenvalues.tolist()
        [1.0, 1.0, 1.0]
    """

    sigma2: Parameter | None = None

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
        floor = scale * rules.automatic_floor(eigenvalues, counts.snapshots, counts.channels)

        if self.sigma2 is None:
            return floored(spectrum, jnp.where(is_empty, 1, floor))
        floor = jnp.where(is_empty, 0, floor)
        floor, noise_power = jnp.broadcast_arrays(floor, power_field(self, "sigma2", spectrum))
        return floored(spectrum, _with_known_noise(floor, noise_power, counts))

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


def _with_known_noise(floor: Scalars, noise_power: Scalars, counts: Counts) -> Scalars:
    """K snapshots of K jammers look like white noise, and only the known power shows otherwise."""
    floor = jnp.maximum(floor, noise_power)
    log_ratio = jnp.log(floor) - jnp.log(noise_power)
    start_db, end_db = DOUBTFUL_FLOOR_DB
    doubt = jnp.clip((10 / math.log(10) * log_ratio - start_db) / (end_db - start_db), 0, 1)
    has_null_space = jnp.clip(counts.channels - counts.snapshots, 0, 1)
    doubt *= jnp.broadcast_to(has_null_space, doubt.shape)
    return jnp.where(doubt == 1, noise_power, floor * jnp.exp(-doubt * log_ratio))
