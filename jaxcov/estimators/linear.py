"""Estimators of the form a S + b I."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxcov import linalg
from jaxcov._autodiff.arithmetic import divide
from jaxcov._core.covariance import Covariance
from jaxcov._core.spectrum import Spectrum
from jaxcov.estimators.base import Estimator, Parameter, power


def blend(spectrum: Spectrum, a: Array | float, b: Array | float) -> Covariance:
    """a S + b I, with b in the spectrum's unit."""
    a, b, _ = (
        c[..., None].astype(spectrum.unit.dtype) for c in jnp.broadcast_arrays(a, b, spectrum.unit)
    )
    a, b, d, resolved = jnp.broadcast_arrays(a, b, spectrum.values, spectrum.resolved())
    negative = d < -spectrum.resolution * d[..., -1:]  # only in a matrix that was given so
    d = jnp.where(b > 0, d - jax.lax.stop_gradient(jnp.minimum(d, 0)), resolved)
    slopes = jnp.where(negative, 0, a)
    return Covariance.from_spectrum(spectrum, slopes * d + b, slopes)


class SCM(Estimator):
    """The sample covariance. Where it is singular, as for K < N, its pseudo-inverse is used."""

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        return blend(spectrum, 1.0, 0.0)


class DiagonalLoading(Estimator):
    """S + load I, with `load` a linear power."""

    load: Parameter

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        return blend(spectrum, 1.0, power(self, "load", spectrum))


class LedoitWolf(Estimator):
    """(1 - rho) S + rho m I, with m = tr(S) / N and Ledoit and Wolf's distribution-free weight

    rho = (mean |x|^4 - tr S^2) / (K ||S - m I||^2),  at most 1.
    """

    _reads = "each snapshot's power"

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        sample, d = spectrum.sample, spectrum.values
        k = jnp.where((k := sample.count("LedoitWolf")) > 0, k, 1)
        energies = linalg.squared(spectrum.normalised(sample.data)).sum(-1)
        energies, shares = (divide(a, d.sum(-1, keepdims=True)) for a in (energies, d))
        fourth = (sample.shares() * energies * energies).sum(-1) * energies.shape[-1]
        variance = (fourth - (shares**2).sum(-1)) / k
        return _toward_identity(
            spectrum, jnp.where(variance > spectrum.resolution / k, variance, 0)
        )


class OAS(Estimator):
    """Oracle-approximating shrinkage: like `LedoitWolf`, with the weight for Gaussian data.

    Real:     rho = (tr^2 S + tr S^2) / ((K + 1) ||S - m I||^2)
    Complex:  rho = (tr^2 S - tr S^2 / N) / ((K - 1/N) ||S - m I||^2)

    The real form is scikit-learn's. The complex one is the same iteration's limit under the
    fourth moments of circular data.
    """

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        d, n = spectrum.values, spectrum.values.shape[-1]
        k = jnp.where((k := spectrum.sample.count("OAS")) == 0, 1, k)
        squares = (divide(d, d.sum(-1, keepdims=True)) ** 2).sum(-1)
        if jnp.iscomplexobj(spectrum.vectors) and n > 1:
            return _toward_identity(spectrum, (1 - squares / n) / (k - 1 / n))
        return _toward_identity(spectrum, (1 + squares) / (k + 1))


def _toward_identity(spectrum: Spectrum, variance: Array) -> Covariance:
    """Shrinks by `variance` over ||S - m I||^2, both relative to tr^2 S."""
    d = spectrum.values
    spread = ((divide(d, d.sum(-1, keepdims=True)) - 1 / d.shape[-1]) ** 2).sum(-1)
    whole = variance >= spread
    rho = jnp.where(whole, 1, variance / jnp.where(whole, 1, spread))
    return blend(spectrum, 1 - rho, rho * d.mean(-1))
