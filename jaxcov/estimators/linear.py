"""Estimators of the form a S + b I, where S is the sample covariance."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcov import linalg
from jaxcov._autodiff.arithmetic import divide, nan_where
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


class SCM(Estimator):
    """The sample covariance, S = (1 / K) sum x x^H.

    Where it is singular, as for K < N, its pseudo-inverse is used.

    Examples:
        >>> SCM()(jnp.array([[2.0, 0.0], [0.0, 4.0]])).eigenvalues.tolist()
        [2.0, 8.0]
    """

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        return unloaded(spectrum)


class DiagonalLoading(Estimator):
    """The loaded sample covariance, S + load I.

    Args:
        load: The power added to each channel, in linear units.

    Raises:
        ValueError: If `load` is not positive and finite.

    Examples:
        >>> DiagonalLoading(load=1.0)(jnp.array([[3.0, 0.0]])).eigenvalues.tolist()
        [1.0, 10.0]
    """

    load: Parameter = parameter(POWER_RANGE)

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        return blend(spectrum, gain=1.0, load=power_field(self, "load", spectrum))


class LedoitWolf(Estimator):
    """Shrinkage toward a multiple of I, with Ledoit and Wolf's distribution-free weight.

        M = (1 - rho) S + rho m I,   m = tr(S) / N
        rho = (mean |x|^4 - tr S^2) / (K ||S - m I||^2),   at most 1

    It needs each snapshot's power, so it has no `from_matrix`.
    """

    _reads = "each snapshot's power"

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        sample = spectrum.sample
        count = sample.count("LedoitWolf")
        count = jnp.where(count > 0, count, 1)

        # Everything is relative to the trace, so that no fourth power overflows.
        energies = linalg.squared(spectrum.normalised(sample.data)).sum(-1)
        energies = _over_trace(energies, spectrum)
        eigenvalues = _over_trace(spectrum.values, spectrum)
        fourth_moment = (sample.shares() * energies * energies).sum(-1) * energies.shape[-1]
        variance = (fourth_moment - (eigenvalues**2).sum(-1)) / count
        is_resolved = variance > spectrum.resolution / count
        return _shrunk(spectrum, jnp.where(is_resolved, variance, 0))


class OAS(Estimator):
    """Oracle-approximating shrinkage: like `LedoitWolf`, with the weight for Gaussian data.

        M = (1 - rho) S + rho m I,   m = tr(S) / N
        Real:     rho = (tr^2 S + tr S^2) / ((K + 1) ||S - m I||^2),   at most 1
        Complex:  rho = (tr^2 S - tr S^2 / N) / ((K - 1/N) ||S - m I||^2),   at most 1

    The real form is scikit-learn's. The complex one is the same iteration's limit under the
    fourth moments of circular data. `from_matrix` needs the `count` K.
    """

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        dimension = spectrum.values.shape[-1]
        count = spectrum.sample.count("OAS")
        count = jnp.where(count == 0, 1, count)
        trace_of_square = (_over_trace(spectrum.values, spectrum) ** 2).sum(-1)
        if jnp.iscomplexobj(spectrum.vectors) and dimension > 1:
            variance = (1 - trace_of_square / dimension) / (count - 1 / dimension)
        else:
            variance = (1 + trace_of_square) / (count + 1)
        return _shrunk(spectrum, variance)


def unloaded(spectrum: Spectrum) -> Covariance:
    """S itself, with exact zeros for the pseudo-inverse where it is singular, and nowhere else."""
    slopes = ~_is_negative(spectrum)
    return Covariance.from_spectrum(spectrum, measured_values(spectrum), slopes)


def blend(
    spectrum: Spectrum, gain: Float[Array, "*#batch"] | float, load: Float[Array, "*#batch"] | float
) -> Covariance:
    """gain S + load I, with `load` in the spectrum's unit."""
    gains, loads, _ = jnp.broadcast_arrays(gain, load, spectrum.unit)
    gains = gains[..., None].astype(spectrum.unit.dtype)
    loads = loads[..., None].astype(spectrum.unit.dtype)
    gains, loads, eigenvalues, resolved = jnp.broadcast_arrays(
        gains, loads, spectrum.values, spectrum.resolved()
    )
    is_negative = jnp.broadcast_to(_is_negative(spectrum), eigenvalues.shape)
    # With a load, an eigenvalue that rounding took below zero is put back, and keeps its tangent.
    # Without one, rounding errors must be exact zeros for the pseudo-inverse.
    is_loaded = loads != 0
    non_negative = eigenvalues - jax.lax.stop_gradient(jnp.minimum(eigenvalues, 0))
    eigenvalues = jnp.where(is_loaded, non_negative, resolved)
    slopes = jnp.where(is_negative, 0, gains)
    eigenvalues = nan_where(jnp.isnan(loads), eigenvalues)  # for the derivative in the data
    return Covariance.from_spectrum(spectrum, slopes * eigenvalues + loads, slopes)


def _is_negative(spectrum: Spectrum) -> Bool[Array, "*batch N"]:
    """Only a matrix that was given so has an eigenvalue that is negative beyond rounding."""
    return spectrum.values < -spectrum.zero_level


def _shrunk(spectrum: Spectrum, variance: Float[Array, "*batch"]) -> Covariance:
    """Shrinks by rho = variance / ||S - m I||^2, where both are relative to tr^2 S."""
    dimension = spectrum.values.shape[-1]
    spread = ((_over_trace(spectrum.values, spectrum) - 1 / dimension) ** 2).sum(-1)
    is_total = variance >= spread
    rho = jnp.where(is_total, 1, variance / jnp.where(is_total, 1, spread))
    return blend(spectrum, gain=1 - rho, load=rho * spectrum.values.mean(-1))


def _over_trace(powers: Float[Array, "*batch A"], spectrum: Spectrum) -> Float[Array, "*batch A"]:
    return divide(powers, spectrum.values.sum(-1, keepdims=True))
