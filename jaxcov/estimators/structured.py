"""Estimators that clip the sample eigenvalues to a floor and a ceiling."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxcov import checks, rules
from jaxcov._core.covariance import Covariance, projected
from jaxcov._core.spectrum import Spectrum
from jaxcov.estimators.base import Estimator, Parameter, number, power, static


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
        if rules.canonical(self.norm) == rules.Schatten(2) and self.rank is None:
            return _balanced(self, spectrum, likelihood=False)
        return _nearest(self, spectrum, self.norm, self.rank)


class FNE(Estimator):
    """The Frobenius-norm estimator: the nearest M with M >= sigma2 I and cond(M) <= kappa.

    Aubry, De Maio and Pallotta, Section III-A.

    Examples:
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
        floor = power(self, "sigma2", spectrum)
        unbounded = jnp.full_like(floor, jnp.inf)
        return projected(spectrum, lambda d, floor, _: _raised(d, floor), floor, unbounded, False)


class RCML(Estimator):
    """Rank-constrained maximum likelihood with the noise power known.

    The `rank` largest eigenvalues become max(d, sigma2), and all the others sigma2.
    """

    sigma2: Parameter
    rank: int = static()

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        rank = checks.as_count("rank", self.rank, 0)
        return floored(spectrum, power(self, "sigma2", spectrum), rank)


def floored(spectrum: Spectrum, floor: Array, rank: int | None = None) -> Covariance:
    return Covariance.from_spectrum(spectrum, *_raised(spectrum.values, floor, rank))


def _raised(d: Array, floor: Array, rank: int | None = None) -> rules.Clipped:
    d, floor = jnp.broadcast_arrays(d, floor[..., None])
    free = d >= floor
    if rank is not None:
        free = free.at[..., : max(d.shape[-1] - rank, 0)].set(False)
    values = jnp.where(jnp.isnan(d[..., -1:]), jnp.nan, jnp.where(free, d, floor))
    return rules.Clipped(values, free)


def _bounds(estimator: Estimator, spectrum: Spectrum) -> tuple[Array, Array]:
    return power(estimator, "sigma2", spectrum), number(estimator, "kappa", spectrum)


def _balanced(estimator: Estimator, spectrum: Spectrum, likelihood: bool) -> Covariance:
    def rule(*point: Array) -> rules.Clipped:
        return rules.balanced(*point, likelihood)

    return projected(spectrum, rule, *_bounds(estimator, spectrum), likelihood)


def _nearest(
    estimator: Estimator, spectrum: Spectrum, norm: rules.Norm, rank: int | None = None
) -> Covariance:
    (sigma2, kappa), gauge = _bounds(estimator, spectrum), rules.canonical(norm)
    clipped = rules.nearest(spectrum.values, sigma2, kappa, gauge, rank, spectrum.resolution)
    return Covariance.from_spectrum(spectrum, *clipped)
