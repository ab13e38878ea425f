"""Batched Hermitian decompositions and products: the only layer that knows of back ends.

An `operation` is defined in JAX, which runs everywhere. A back end, `cpu` or `cuda`, registers
faster copies of some, and `dispatch` chooses among them. Vectors are rows throughout.
"""

from jaxcov.linalg.backends import Backend, check_backend, using
from jaxcov.linalg.batching import in_chunks, in_ranges, over_shards
from jaxcov.linalg.beam_search import Beams, best_beam, matched
from jaxcov.linalg.decomposition import Eigenpairs, eigh, one_calls_worth, principal, rebuild
from jaxcov.linalg.description import describe_backends
from jaxcov.linalg.dispatch import operation
from jaxcov.linalg.platforms import by_platform, chunk_length, exporting, if_needed, per_platform
from jaxcov.linalg.polar import polar_factor
from jaxcov.linalg.products import (
    combine,
    filtered,
    gram,
    hermitian_part,
    inner,
    matmul,
    outer,
    power,
    scaled,
    squared,
    unit_scale,
)
from jaxcov.linalg.selection import support
from jaxcov.linalg.solvers import solve
from jaxcov.linalg.windowed import window_outer, windows

__all__ = [
    "Backend",
    "Beams",
    "Eigenpairs",
    "best_beam",
    "by_platform",
    "check_backend",
    "chunk_length",
    "combine",
    "describe_backends",
    "eigh",
    "exporting",
    "filtered",
    "gram",
    "hermitian_part",
    "if_needed",
    "in_chunks",
    "in_ranges",
    "inner",
    "matched",
    "matmul",
    "one_calls_worth",
    "operation",
    "outer",
    "over_shards",
    "per_platform",
    "polar_factor",
    "power",
    "principal",
    "rebuild",
    "scaled",
    "solve",
    "squared",
    "support",
    "unit_scale",
    "using",
    "window_outer",
    "windows",
]
