"""Estimators that clip the sample eigenvalues to a floor and a ceiling."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcov import checks, rules
from jaxcov._autodiff.arithmetic import nan_where
from jaxcov._core.covariance import Covariance, projected
from jaxcov._core.powers import Bounds
from jaxcov._core.spectrum import Spectrum
from jaxcov.checks import CONDITION_RANGE, POWER_RANGE
from jaxcov.estimators.base import (
    Estimator,
    Parameter,
    count_from,
    numeric_field,
    parameter,
    power_field,
    static,
)

Eigenvalues = Float[Array, "*batch N"]
Scalars = Float[Array, "*batch"]


class Projection(Estimator):
    """The sample covariance S through `jaxcov.project`, in any norm, with an optional rank bound.

        minimise ||M - S||   subject to   M >= sigma2 I,   cond(M) <= kappa

    Args:
        sigma2: The least noise power, in linear units.
        kappa: The greatest condition number, from 1 to infinity.
        norm: "frobenius", "spectral", "nuclear", `KyFan(k)`, `Schatten(p)` or a gauge function.
        rank: If given, M must be a multiple of I plus a matrix of at most this rank.

    Raises:
        ValueError: If `sigma2`, `kappa` or `rank` is out of range, or the norm is unknown.
    """

    sigma2: Parameter = parameter(POWER_RANGE)
    kappa: Parameter = parameter(CONDITION_RANGE)
    norm: rules.Norm = static(default="frobenius")
    rank: int | None = static(default=None, check=count_from(0))

    def __post_init__(self) -> None:
        super().__post_init__()
        rules.canonical(self.norm)  # raises for an unknown norm

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        if rules.canonical(self.norm) == rules.FROBENIUS and self.rank is None:
            return _balanced(self, spectrum, likelihood=False)
        return _nearest(self, spectrum, self.norm, self.rank)


class FNE(Estimator):
    """The Frobenius-norm estimator. Aubry, De Maio and Pallotta, Section III-A.

        minimise ||M - S||_F   subject to   M >= sigma2 I,   cond(M) <= kappa

    Args:
        sigma2: The least noise power, in linear units.
        kappa: The greatest condition number, from 1 to infinity.

    Raises:
        ValueError: If `sigma2` is not positive and finite, or `kappa` is under 1.

    Examples:
        >>> FNE(sigma2=1.0, kappa=100.0)(jnp.array([[3.0, 0.0]])).eigenvalues.tolist()
        [1.0, 9.0]
    """

    sigma2: Parameter = parameter(POWER_RANGE)
    kappa: Parameter = parameter(CONDITION_RANGE)

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        return _balanced(self, spectrum, likelihood=False)


class SNE(Estimator):
    """The spectral-norm estimator. Aubry, De Maio and Pallotta, Section III-B.

        minimise ||M - S||_2   subject to   M >= sigma2 I,   cond(M) <= kappa

    Of the matrices that are as near, this is the paper's, with the lowest ceiling. So the top
    eigenvalue comes down by as much as the bottom one goes up, even for an infinite `kappa`.

    Args:
        sigma2: The least noise power, in linear units.
        kappa: The greatest condition number, from 1 to infinity.

    Raises:
        ValueError: If `sigma2` is not positive and finite, or `kappa` is under 1.

    Examples:
        >>> SNE(sigma2=1.0, kappa=100.0)(jnp.array([[3.0, 0.0]])).eigenvalues.tolist()
        [1.0, 8.0]
    """

    sigma2: Parameter = parameter(POWER_RANGE)
    kappa: Parameter = parameter(CONDITION_RANGE)

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        return _nearest(self, spectrum, "spectral")


class CML(Estimator):
    """Constrained maximum likelihood, for Gaussian snapshots.

        minimise tr(M^-1 S) + log det M   subject to   M >= sigma2 I,   cond(M) <= kappa

    Args:
        sigma2: The least noise power, in linear units.
        kappa: The greatest condition number, from 1 to infinity.

    Raises:
        ValueError: If `sigma2` is not positive and finite, or `kappa` is under 1.
    """

    sigma2: Parameter = parameter(POWER_RANGE)
    kappa: Parameter = parameter(CONDITION_RANGE)

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        return _balanced(self, spectrum, likelihood=True)


class FML(Estimator):
    """Fast maximum likelihood: each sample eigenvalue d becomes max(d, sigma2).

    Args:
        sigma2: The least noise power, in linear units.

    Raises:
        ValueError: If `sigma2` is not positive and finite.
    """

    sigma2: Parameter = parameter(POWER_RANGE)

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        def rule(eigenvalues: Eigenvalues, sigma2: Scalars, kappa: Scalars) -> rules.Clipped:
            return _raised(eigenvalues, sigma2)

        # It is the Frobenius projection with no bound on kappa, and so has its second derivatives.
        sigma2 = power_field(self, "sigma2", spectrum)
        bounds = Bounds(sigma2, kappa=jnp.full_like(sigma2, jnp.inf))
        return projected(spectrum, rule, bounds, likelihood=False)


class RCML(Estimator):
    """Rank-constrained maximum likelihood, with the noise power known.

    The `rank` largest sample eigenvalues d become max(d, sigma2), and all the others sigma2.

    Args:
        sigma2: The noise power, in linear units.
        rank: The interference's rank, 0 or more.

    Raises:
        ValueError: If `sigma2` is not positive and finite, or `rank` is negative or not whole.
    """

    sigma2: Parameter = parameter(POWER_RANGE)
    rank: int = static(check=count_from(0))

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        rank = checks.as_count("rank", self.rank, 0)
        return floored(spectrum, power_field(self, "sigma2", spectrum), rank)


def floored(spectrum: Spectrum, floor: Scalars, rank: int | None = None) -> Covariance:
    """The estimate whose eigenvalues are raised to `floor`, which is in the spectrum's unit.

    With a `rank`, all but that many are set to the floor.
    """
    clipped = _raised(spectrum.values, floor, rank)
    return Covariance.from_spectrum(spectrum, clipped.values, slopes=clipped.free)


def _raised(eigenvalues: Eigenvalues, floor: Scalars, rank: int | None = None) -> rules.Clipped:
    eigenvalues, floor = jnp.broadcast_arrays(eigenvalues, floor[..., None])
    # Neither may hide the other's NaN, in the result or in its derivatives.
    is_bad = jnp.isnan(eigenvalues[..., -1:] + floor)
    eigenvalues = nan_where(is_bad, eigenvalues)
    floor = nan_where(is_bad, floor)
    free = eigenvalues >= floor
    if rank is not None:
        noise_count = max(eigenvalues.shape[-1] - rank, 0)
        free = free.at[..., :noise_count].set(False)
    return rules.Clipped(jnp.where(free, eigenvalues, floor), free)


def _bounds(estimator: Estimator, spectrum: Spectrum) -> Bounds:
    return Bounds(
        sigma2=power_field(estimator, "sigma2", spectrum),
        kappa=numeric_field(estimator, "kappa", spectrum),
    )


def _balanced(estimator: Estimator, spectrum: Spectrum, likelihood: bool) -> Covariance:
    """FNE or, with `likelihood`, CML: the two rules that have second derivatives."""

    def rule(eigenvalues: Eigenvalues, sigma2: Scalars, kappa: Scalars) -> rules.Clipped:
        return rules.balanced(eigenvalues, sigma2, kappa, likelihood=likelihood)

    return projected(spectrum, rule, _bounds(estimator, spectrum), likelihood)


def _nearest(
    estimator: Estimator, spectrum: Spectrum, norm: rules.Norm, rank: int | None = None
) -> Covariance:
    """The projection in any norm, with first derivatives only."""
    sigma2, kappa = _bounds(estimator, spectrum)
    gauge = rules.canonical(norm)
    clipped = rules.nearest(spectrum.values, sigma2, kappa, gauge, rank, spectrum.resolution)
    return Covariance.from_spectrum(spectrum, clipped.values, slopes=clipped.free)
