"""Interference covariance estimation from few snapshots, in JAX.

An estimator, such as `AutoFNE`, takes snapshots to a `Covariance`. A beamformer or a detector, such
as `mvdr` or `amf`, takes that with steering vectors, and `scan` does both along the range axis.
`project` is the projection alone, from matrix to matrix. `export` turns any of them into a program
that runs without jaxcov.

The receiver, the simulations and the training are in `jaxcov.pipeline`, `jaxcov.simulation` and
`jaxcov.learning`, which are imported by name.
"""

from jaxcov._core.covariance import Covariance
from jaxcov._core.projection import project, project_eigenvalues, sample_covariance
from jaxcov._export import export
from jaxcov.detection import (
    ace,
    amf,
    array_steering,
    capon,
    doppler_steering,
    forward_backward,
    kelly,
    line_steering,
    m_of_n,
    mvdr,
    normalise,
    peaks,
    scan,
    scm_threshold,
    sinr,
    space_time_steering,
    spatial_smoothing,
)
from jaxcov.estimators import (
    CML,
    FML,
    FNE,
    FPE,
    LRE,
    NSCM,
    OAS,
    RCML,
    SCM,
    SNE,
    AutoFNE,
    Autoregressive,
    DiagonalLoading,
    Estimator,
    KnowledgeAided,
    LedoitWolf,
    NonlinearShrinkage,
    Persymmetric,
    Projection,
    RegularizedTyler,
)
from jaxcov.estimators.base import parameter, static
from jaxcov.rules import KyFan, Schatten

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
    "Covariance",
    "DiagonalLoading",
    "Estimator",
    "KnowledgeAided",
    "KyFan",
    "LedoitWolf",
    "NonlinearShrinkage",
    "Persymmetric",
    "Projection",
    "RegularizedTyler",
    "Schatten",
    "ace",
    "amf",
    "array_steering",
    "capon",
    "doppler_steering",
    "export",
    "forward_backward",
    "kelly",
    "line_steering",
    "m_of_n",
    "mvdr",
    "normalise",
    "parameter",
    "peaks",
    "project",
    "project_eigenvalues",
    "sample_covariance",
    "scan",
    "scm_threshold",
    "sinr",
    "space_time_steering",
    "spatial_smoothing",
    "static",
]
