"""Estimators: `estimator(x)` takes snapshots (..., K, N) to a `Covariance`."""

from jaxcov.estimators.automatic import AutoFNE
from jaxcov.estimators.base import Estimator
from jaxcov.estimators.linear import OAS, SCM, DiagonalLoading, LedoitWolf
from jaxcov.estimators.low_rank import LRE
from jaxcov.estimators.structured import CML, FML, FNE, RCML, SNE, Projection
from jaxcov.estimators.tyler import FPE, NSCM, RegularizedTyler

__all__ = [
    "CML",
    "FML",
    "FNE",
    "FPE",
    "LRE",
    "NSCM",
    "OAS",
    "RCML",
    "SCM",
    "SNE",
    "AutoFNE",
    "DiagonalLoading",
    "Estimator",
    "LedoitWolf",
    "Projection",
    "RegularizedTyler",
]
