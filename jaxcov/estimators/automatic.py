"""The projection with no parameter to tune."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Inexact

from jaxcov import linalg, rules
from jaxcov.autodiff import power_of_two, reciprocal
from jaxcov.covariance import Covariance
from jaxcov.estimators.base import Estimator, Parameter
from jaxcov.estimators.structured import FNE, floored
from jaxcov.spectrum import WEAK, Spectrum


class AutoFNE(Estimator):
    """`FNE` with its bounds chosen from the snapshots: the floor by cross-validation,
    and the ceiling at the top eigenvalue.

    Scaling the data scales the estimate. `sigma2`, if the noise power is known, is a lower bound
    on the floor. With nothing but zeros and no `sigma2`, the estimate is I.
    """

    sigma2: Parameter | None = None

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        d = spectrum.values[..., -spectrum.vectors.shape[-2] :]
        empty = d[..., -1] == 0
        size = power_of_two(d[..., -1])
        d = jnp.where(empty[..., None], 1, d / size[..., None])
        least = float(jnp.finfo(d.dtype).eps) * (WEAK if spectrum.is_low_rank else 1)
        floor = size * rules.automatic_floor(d, *_freedom(jax.lax.stop_gradient(spectrum)), least)
        if self.sigma2 is None:
            return floored(spectrum, jnp.where(empty, 1, floor))
        floors = jnp.broadcast_arrays(jnp.where(empty, 0, floor), self._power("sigma2", spectrum))
        return floored(spectrum, jnp.maximum(*floors))

    def choose(self, x: Inexact[ArrayLike, "*batch K N"]) -> FNE:
        """The `FNE` that gives the same estimate for `x`: its sigma2 and kappa are the choice."""
        eigenvalues = self(x).eigenvalues
        return FNE(eigenvalues[..., 0], eigenvalues[..., -1] / eigenvalues[..., 0])


def _freedom(spectrum: Spectrum) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
    """How many independent snapshots, and how many independent channels, there are.

    Whatever depends on the rest is predicted perfectly when held out, which would sink the floor:
    a repeat, a dead channel, a channel that is a mix of others, a neighbour in oversampled data.
    """
    k, n = (jnp.maximum(count, 1) for count in linalg.support(spectrum.snapshots))
    d, rank = spectrum.values, jnp.minimum(k, n)
    # A few eigenvalues that are only rounding, well under the rest, are mixes. Many are
    # interference of low rank, in noise that is too weak to resolve.
    rounding = max(spectrum.resolution / 4, 1e-12) * d[..., -1:]
    if spectrum.is_low_rank:
        rounding = 1e-12 * d[..., -1:]
    clear, resolved = ((d > times * rounding).sum(-1).astype(k.dtype) for times in (8, 1))
    mixed = (clear == resolved) & (resolved < rank) & (rank - resolved <= (rank + 1) // 4)
    k, n = jnp.where(mixed & (k < n), resolved, k), jnp.where(mixed & (k >= n), resolved, n)
    if spectrum.is_low_rank and spectrum.snapshots.shape[-2] >= 12:
        k = jnp.where(_is_oversampled(spectrum, k), k // 2, k)
    return k, n


def _is_oversampled(spectrum: Spectrum, k: Float[Array, "*batch"]) -> Bool[Array, "*batch"]:
    """Whether the stronger half of the components is smooth from one snapshot to the next, far
    beyond chance, while the weaker half falls away as no white noise does."""
    half = spectrum.snapshots.shape[-2] // 2
    series = linalg.inner(spectrum.normalised(spectrum.snapshots), spectrum.vectors[..., -half:, :])
    lagged = (series[..., 1:, :] * series[..., :-1, :].conj()).sum(-2)
    coherence = abs(linalg.scaled(lagged, reciprocal(spectrum.values[..., -half:])).mean(-1))
    d = spectrum.values
    return (coherence > jnp.maximum(0.4, 5.5 / k)) & (d[..., -half] > 3 * d[..., -(3 * half) // 2])
