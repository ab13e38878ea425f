"""The projection with no parameter to tune."""

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Inexact

from jaxcov import rules
from jaxcov._autodiff.arithmetic import power_of_two
from jaxcov._core.covariance import Covariance
from jaxcov._core.gram import WEAK_RATIO
from jaxcov._core.spectrum import Spectrum
from jaxcov.estimators.base import Estimator, Parameter, power_field
from jaxcov.estimators.independence import independent_counts
from jaxcov.estimators.structured import FNE, floored


class AutoFNE(Estimator):
    """`FNE` with its bounds chosen from the snapshots.

    Each sample eigenvalue d becomes max(d, floor), so the ceiling is the top eigenvalue. The floor
    is the one under which a held-out snapshot is likeliest, by generalised cross-validation, raised
    by the spread of the noise eigenvalues. Scaling the data scales the estimate.

    Snapshots and channels that depend on the others are not counted. A matrix does not show
    repeated or oversampled snapshots, so give `from_matrix` the count of independent ones.

    Args:
        sigma2: The noise power in linear units, if it is known: a lower bound on the floor.
            Without it, snapshots that are all zero give I.

    Raises:
        ValueError: If `sigma2` is not positive and finite.

    Examples:
        >>> AutoFNE()(jnp.zeros((2, 3))).eigenvalues.tolist()
        [1.0, 1.0, 1.0]
    """

    sigma2: Parameter | None = None

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        eigenvalues = spectrum.values[..., -spectrum.basis_size :]
        eigenvalues = jnp.where(eigenvalues < 0, 0, eigenvalues)
        is_empty = eigenvalues[..., -1] == 0
        scale = power_of_two(eigenvalues[..., -1])
        eigenvalues = jnp.where(is_empty[..., None], 1, eigenvalues / scale[..., None])

        # Search as far down as the decomposition resolves, which for K < N is further.
        min_share = float(jnp.finfo(eigenvalues.dtype).eps)
        if spectrum.is_low_rank:
            min_share *= WEAK_RATIO
        counts = independent_counts(spectrum)
        floor = scale * rules.automatic_floor(
            eigenvalues, counts.snapshots, counts.channels, min_share
        )

        if self.sigma2 is None:
            return floored(spectrum, jnp.where(is_empty, 1, floor))
        floor = jnp.where(is_empty, 0, floor)
        floor, noise_power = jnp.broadcast_arrays(floor, power_field(self, "sigma2", spectrum))
        return floored(spectrum, jnp.maximum(floor, noise_power))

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
