"""Interference covariance estimation from few snapshots, in JAX."""

from jaxcov.projection import project, project_eigenvalues, sample_covariance
from jaxcov.rules import KyFan, Schatten

__all__ = ["KyFan", "Schatten", "project", "project_eigenvalues", "sample_covariance"]
