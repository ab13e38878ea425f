"""The projection with no parameter to tune."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Inexact

from jaxcov import linalg, rules
from jaxcov._autodiff.arithmetic import power_of_two, reciprocal
from jaxcov._core.covariance import Covariance
from jaxcov._core.sample import Known
from jaxcov._core.spectrum import WEAK, Spectrum
from jaxcov.estimators.base import Estimator, Parameter, power
from jaxcov.estimators.structured import FNE, floored

FEWEST = 12  # snapshots in which oversampling can be told from chance


class AutoFNE(Estimator):
    """`FNE` with its bounds chosen from the snapshots: the floor by cross-validation,
    and the ceiling at the top eigenvalue.

    Scaling the data scales the estimate. `sigma2`, if the noise power is known, is a lower bound
    on the floor. With nothing but zeros and no `sigma2`, the estimate is I. A matrix does not show
    repeated or oversampled snapshots, so give `from_matrix` the count of independent ones.
    """

    sigma2: Parameter | None = None

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        d = spectrum.values[..., -spectrum.vectors.shape[-2] :]
        d = jnp.where(d < 0, 0, d)
        empty = d[..., -1] == 0
        size = power_of_two(d[..., -1])
        d = jnp.where(empty[..., None], 1, d / size[..., None])
        least = float(jnp.finfo(d.dtype).eps) * (WEAK if spectrum.is_low_rank else 1)
        floor = size * rules.automatic_floor(d, *_freedom(spectrum), least)
        if self.sigma2 is None:
            return floored(spectrum, jnp.where(empty, 1, floor))
        floors = jnp.broadcast_arrays(jnp.where(empty, 0, floor), power(self, "sigma2", spectrum))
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
    count = spectrum.sample.count("AutoFNE")
    spectrum = jax.lax.stop_gradient(spectrum)
    sample, d = spectrum.sample, spectrum.values
    if sample.is_matrix:
        k = total = jax.lax.stop_gradient(count)
        n = (sample.data != 0).any(-2).sum(-1).astype(k.dtype)
    else:
        kept = sample.shares() > 0
        x = sample.data if sample.weights is None else jnp.where(kept[..., None], sample.data, 0)
        total, (k, n) = kept.sum(-1).astype(d.dtype), linalg.support(x)
    k, n = jnp.maximum(k, 1), jnp.maximum(n, 1)
    rank = jnp.minimum(k, n)
    # A few eigenvalues that are only rounding, well under the rest, are mixes. Many are
    # interference of low rank, in noise that is too weak to resolve.
    rounding = max(spectrum.resolution / 4, 1e-12) * d[..., -1:]
    if spectrum.is_low_rank:
        rounding = 1e-12 * d[..., -1:]
    clear, resolved = ((d > times * rounding).sum(-1).astype(k.dtype) for times in (8, 1))
    mixed = (clear == resolved) & (resolved < rank) & (rank - resolved <= (rank + 1) // 4)
    k, n = jnp.where(mixed & (k < n), resolved, k), jnp.where(mixed & (k >= n), resolved, n)
    can_be_few = spectrum.is_low_rank or sample.weights is not None
    if can_be_few and min(sample.data.shape[-2:]) >= FEWEST:
        few = (total >= FEWEST) & (total < d.shape[-1])
        k = jnp.where(few & _is_oversampled(spectrum, k, total), k // 2, k)
    if not isinstance(sample.tally, Known):  # unequal weights leave fewer
        k = jnp.maximum(k * count / jnp.maximum(total, 1), 1)
    return k, n


def _is_oversampled(spectrum: Spectrum, k: Array, total: Array) -> Bool[Array, "*batch"]:
    """Whether the stronger half of the components is smooth from one snapshot to the next, far
    beyond chance, while the weaker half falls away as no white noise does."""
    x, d, most = spectrum.snapshots, spectrum.values, spectrum.vectors.shape[-2] // 2
    series = linalg.inner(spectrum.normalised(x), spectrum.vectors[..., -most:, :])
    if (weights := spectrum.sample.weights) is not None:  # close the gaps that dropped ones leave
        series = jnp.take_along_axis(series, jnp.argsort(weights == 0)[..., None], -2)
    lagged = (series[..., 1:, :] * series[..., :-1, :].conj()).sum(-2)
    half = jnp.clip(total // 2, 1, most)[..., None]
    strong = jnp.broadcast_to(jnp.arange(most, 0, -1, dtype=d.dtype), lagged.shape) <= half
    shares = jnp.where(strong, reciprocal(d[..., -most:]) / half, 0)
    coherence = abs(linalg.scaled(lagged, shares).sum(-1))
    middle, low = (
        jnp.take_along_axis(d, d.shape[-1] + place.astype(jnp.int32), -1)[..., 0]
        for place in (-half, -(3 * half) // 2)
    )
    return (coherence > jnp.maximum(0.4, 5.5 / k)) & (middle > 3 * low)
