"""Batched Hermitian decompositions and products: the only layer that knows of back ends.

There are two. XLA runs everywhere, and defines each operation. On a CPU the C++ `kernel` has a
faster copy of many of them, which holds one matrix in each lane of a SIMD register; "in lanes"
means by that kernel. Vectors are rows throughout.
"""

from jaxcov.linalg.backends import Backend, check_backend, describe_backends, if_needed
from jaxcov.linalg.batching import in_chunks, in_ranges, over_shards
from jaxcov.linalg.beam_search import Beams, best_beam, matched
from jaxcov.linalg.decomposition import Eigenpairs, eigh, principal
from jaxcov.linalg.draws import normal_in_lanes
from jaxcov.linalg.eigenvalue_rules import differentiable_clip, floor_in_lanes
from jaxcov.linalg.platforms import by_platform, chunk_length, exporting, per_platform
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
from jaxcov.linalg.projection import (
    ProjectionInputs,
    Rule,
    clip_in_lanes,
    frobenius_with_tangent,
    rebuild,
    shrink,
)
from jaxcov.linalg.selection import slide_in_lanes, support, take_rows
from jaxcov.linalg.solvers import solve
from jaxcov.linalg.transposes import Derivative, linear_map
from jaxcov.linalg.windowed import window_outer, windows

__all__ = [
    "Backend",
    "Beams",
    "Derivative",
    "Eigenpairs",
    "ProjectionInputs",
    "Rule",
    "best_beam",
    "by_platform",
    "check_backend",
    "chunk_length",
    "clip_in_lanes",
    "combine",
    "describe_backends",
    "differentiable_clip",
    "eigh",
    "exporting",
    "filtered",
    "floor_in_lanes",
    "frobenius_with_tangent",
    "gram",
    "hermitian_part",
    "if_needed",
    "in_chunks",
    "in_ranges",
    "inner",
    "linear_map",
    "matched",
    "matmul",
    "normal_in_lanes",
    "outer",
    "over_shards",
    "per_platform",
    "polar_factor",
    "power",
    "principal",
    "rebuild",
    "scaled",
    "shrink",
    "slide_in_lanes",
    "solve",
    "squared",
    "support",
    "take_rows",
    "unit_scale",
    "window_outer",
    "windows",
]
