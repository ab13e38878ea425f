"""Estimators: `estimator(x)` takes snapshots (..., K, N) to a `Covariance`.

`base` has what they share, and each family has a module. A class that is exported here is also
offered by the command line and by `save_estimator`.
"""

from jaxcov.estimators.automatic import AutoFNE
from jaxcov.estimators.autoregressive import Autoregressive
from jaxcov.estimators.base import Estimator
from jaxcov.estimators.linear import OAS, SCM, DiagonalLoading, LedoitWolf
from jaxcov.estimators.low_rank import LRE
from jaxcov.estimators.nonlinear import NonlinearShrinkage
from jaxcov.estimators.structured import CML, FML, FNE, RCML, SNE, Projection
from jaxcov.estimators.tyler import FPE, NSCM, RegularizedTyler
from jaxcov.estimators.wrappers import KnowledgeAided, Persymmetric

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
    "Autoregressive",
    "DiagonalLoading",
    "Estimator",
    "KnowledgeAided",
    "LedoitWolf",
    "NonlinearShrinkage",
    "Persymmetric",
    "Projection",
    "RegularizedTyler",
]
