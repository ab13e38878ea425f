"""Batched Hermitian decompositions and products: the only layer that knows of back ends."""

from jaxcov.linalg.backends import Backend, check_backend, describe_backends
from jaxcov.linalg.batching import in_chunks, over_shards
from jaxcov.linalg.decomposition import eigh, resolution
from jaxcov.linalg.products import (
    combine,
    gram,
    hermitian_part,
    inner,
    matmul,
    outer,
    power,
    scaled,
    squared,
)
from jaxcov.linalg.projection import Rule, frobenius_with_tangent, rebuild, shrink

__all__ = [
    "Backend",
    "Rule",
    "check_backend",
    "combine",
    "describe_backends",
    "eigh",
    "frobenius_with_tangent",
    "gram",
    "in_chunks",
    "inner",
    "outer",
    "over_shards",
    "power",
    "rebuild",
    "hermitian_part",
    "matmul",
    "resolution",
    "scaled",
    "shrink",
    "squared",
]
