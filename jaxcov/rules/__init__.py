"""Eigenvalue rules: vectors in, vectors out.

Every rule clips the ascending sample eigenvalues d to a floor and a ceiling. In units of sigma2,
lambda_i = min(kappa u, max(d_i, 1, u)), and the rules differ only in their choice of u. The floor
is `lifted` where u > 1, which puts it above sigma2.
"""

from jaxcov.rules.bounds import Clipped
from jaxcov.rules.dispatch import balanced, nearest
from jaxcov.rules.noise_floor import automatic_floor
from jaxcov.rules.norms import FROBENIUS, Gauge, KyFan, Norm, Schatten, canonical

__all__ = [
    "FROBENIUS",
    "Clipped",
    "Gauge",
    "KyFan",
    "Norm",
    "Schatten",
    "automatic_floor",
    "balanced",
    "canonical",
    "nearest",
]
