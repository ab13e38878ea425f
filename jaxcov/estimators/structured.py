"""Estimators that clip the sample eigenvalues to a floor and a ceiling."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxcov import checks, rules
from jaxcov.covariance import Covariance
from jaxcov.estimators.base import Estimator, Parameter, static
from jaxcov.spectrum import Spectrum


class Projection(Estimator):
    """The sample covariance through `jaxcov.project`, in any norm with an optional rank bound."""

    sigma2: Parameter
    kappa: Parameter
    norm: rules.Norm = static(default="frobenius")
    rank: int | None = static(default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        rules.canonical(self.norm)

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        return _nearest(self, spectrum, self.norm, self.rank)


class FNE(Estimator):
    """The Frobenius-norm estimator: the nearest M with M >= sigma2 I and cond(M) <= kappa.

    Aubry, De Maio and Pallotta, Section III-A.

    Example:
        >>> FNE(sigma2=1.0, kappa=100.0)(jnp.array([[3.0, 0.0]])).eigenvalues.tolist()
        [1.0, 9.0]
    """

    sigma2: Parameter
    kappa: Parameter

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        return _balanced(self, spectrum, likelihood=False)


class SNE(Estimator):
    """The spectral-norm estimator. Aubry, De Maio and Pallotta, Section III-B."""

    sigma2: Parameter
    kappa: Parameter

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        return _nearest(self, spectrum, "spectral")


class CML(Estimator):
    """Constrained maximum likelihood: the likeliest M with M >= sigma2 I and cond(M) <= kappa."""

    sigma2: Parameter
    kappa: Parameter

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        return _balanced(self, spectrum, likelihood=True)


class FML(Estimator):
    """Fast maximum likelihood: each eigenvalue becomes max(d, sigma2)."""

    sigma2: Parameter

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        return floored(spectrum, self._power("sigma2", spectrum))


class RCML(Estimator):
    """Rank-constrained maximum likelihood with the noise power known.

    The `rank` largest eigenvalues become max(d, sigma2), and all the others sigma2.
    """

    sigma2: Parameter
    rank: int = static()

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        rank = checks.as_count("rank", self.rank, 0)
        return floored(spectrum, self._power("sigma2", spectrum), rank)


def floored(spectrum: Spectrum, floor: Array, rank: int | None = None) -> Covariance:
    d, floor = jnp.broadcast_arrays(spectrum.values, floor[..., None])
    free = d >= floor
    if rank is not None:
        free = free.at[..., : max(d.shape[-1] - rank, 0)].set(False)
    values = jnp.where(jnp.isnan(d[..., -1:]), jnp.nan, jnp.where(free, d, floor))
    return Covariance.from_spectrum(spectrum, values, free)


def _bounds(estimator: Estimator, spectrum: Spectrum) -> tuple[Array, Array]:
    return estimator._power("sigma2", spectrum), estimator._number("kappa", spectrum)


def _balanced(estimator: Estimator, spectrum: Spectrum, likelihood: bool) -> Covariance:
    clipped = rules.balanced(spectrum.values, *_bounds(estimator, spectrum), likelihood)
    return Covariance.from_spectrum(spectrum, *clipped)


def _nearest(
    estimator: Estimator, spectrum: Spectrum, norm: rules.Norm, rank: int | None = None
) -> Covariance:
    (sigma2, kappa), gauge = _bounds(estimator, spectrum), rules.canonical(norm)
    clipped = rules.nearest(spectrum.values, sigma2, kappa, gauge, rank, spectrum.resolution)
    return Covariance.from_spectrum(spectrum, *clipped)
