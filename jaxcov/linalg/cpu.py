"""The SIMD back end: which calls go to the CPU kernel.

The kernel holds one batch element in each lane of a vector register. kernel/operation_list.h is the
list of what it implements. The limits here are measured, and affect only speed.
"""

import re
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxcov.linalg import backends, batching, simd
from jaxcov.linalg.backends import Call
from jaxcov.linalg.beam_search import Beams
from jaxcov.linalg.dispatch import OPERATIONS
from jaxcov.linalg.operations import Arrays

# Beyond this N, a group of lanes falls out of cache and blocked LAPACK catches up.
MAX_DIMENSION = {"portable": 128, "avx2": 256, "avx512": 256}
# Above this many entries in one operand, a group of lanes leaves the cache and XLA takes over.
MAX_ENTRIES = 2**17
# Up to this N the kernel beats LAPACK even with one lane filled. Each multiple of it needs another
# lane filled, out of every LANES_PER_GROUP.
MAX_DIMENSION_FOR_ONE_LANE = 32
LANES_PER_GROUP = 8
# These two take a time that is quadratic in the length, where XLA bisects or sorts.
MAX_EIGENVALUES_TO_CLIP = 512
MAX_ROWS_TO_PAIR = 1024
# Up to this N it pays to colour Gaussian numbers as they are drawn.
MAX_DIMENSION_TO_COLOUR = 64


def _lane_count(call: Call) -> int:
    return simd.VECTOR_BYTES[str(simd.status().instruction_set)] // (np.finfo(call.dtype).bits // 8)


def _fits(call: Call) -> bool:
    return call.entries <= MAX_ENTRIES


def _fills_lanes(call: Call) -> bool:
    return _fits(call) and 2 * call.batch_size >= _lane_count(call)


def _beats_lapack(call: Call) -> bool:
    dimension = call.lengths["N"]
    if dimension <= MAX_DIMENSION_FOR_ONE_LANE:
        return True
    group_count = max(_lane_count(call) // LANES_PER_GROUP, 1)
    is_filled = call.batch_size * MAX_DIMENSION_FOR_ONE_LANE >= dimension * group_count
    return is_filled and dimension <= MAX_DIMENSION[str(simd.status().instruction_set)]


def _can_clip(call: Call) -> bool:
    return call.lengths["N"] <= MAX_EIGENVALUES_TO_CLIP


# When each operation is faster in the kernel. For any other, that is when it fills the lanes.
IS_FASTER = {
    "eigh": _beats_lapack,
    "principal": lambda call: _fills_lanes(call) and _beats_lapack(call),
    "frobenius_projection": _beats_lapack,
    "frobenius_eigenpairs": _beats_lapack,
    "frobenius_change": _beats_lapack,
    "frobenius_change_transpose": _beats_lapack,
    "balanced": _can_clip,
    "balanced_tangent_transpose": lambda call: _fills_lanes(call) and _can_clip(call),
    "white_floor": _fits,
    "refined_floor": _fits,
    "best_beam": _fits,
    "network": _fits,
    # With fewer snapshots, the definition decomposes the smaller Gram matrix.
    "own_quadratics": lambda call: (
        _fits(call) and _beats_lapack(call) and call.lengths["K"] >= call.lengths["N"]
    ),
    "normal": _fits,
    "coloured_normal": lambda call: _fits(call) and call.lengths["N"] <= MAX_DIMENSION_TO_COLOUR,
    "support": lambda call: _fits(call) and call.lengths["K"] <= MAX_ROWS_TO_PAIR,
    "order_statistic": lambda call: True,
}


# These hold an eigendecomposition, and so give way where another back end has taken over `eigh`.
DECOMPOSING = "principal", "frobenius_projection", "frobenius_eigenpairs"


def _yields_eigh(call: Call) -> bool:
    chosen = backends.choose(call._replace(operation=OPERATIONS["eigh"]), "cpu")
    return chosen is not None and chosen.backend != "simd"


def _accepts(call: Call) -> bool:
    if simd.status().instruction_set is None:
        return False
    if call.is_forced:
        return True
    if call.operation.name in DECOMPOSING and _yields_eigh(call):
        return False
    return IS_FASTER.get(call.operation.name, _fills_lanes)(call)


def _run(call: Call, operands: Arrays, tables: Arrays = (), skipped_settings: int = 0) -> Arrays:
    types = call.operation.result_types(operands, call.settings)
    varying_types = batching.typed_like([jax.typeof(operands[0])], types)
    settings = list(call.settings.values())[skipped_settings:]
    return simd.call(call.operation.name, varying_types, [*operands, *tables], settings)


def _run_beam_search(call: Call, operands: Arrays) -> Arrays:
    """Its first setting holds tables, which the kernel takes as operands."""
    tables = cast(Beams, call.settings["beams"]).as_tables(call.dtype)
    return _run(call, operands, [jnp.asarray(table[None]) for table in tables], skipped_settings=1)


def implemented() -> list[str]:
    """The names in the kernel's own list."""
    listing = (simd.FOLDER_OF_SOURCES / "operation_list.h").read_text(encoding="utf-8")
    return re.findall(r"^OPERATION\((\w+),", listing, re.MULTILINE)


def _obstacle() -> str | None:
    instruction_set, reason = simd.status()
    return None if instruction_set else f"no SIMD kernel: {reason}"


def describe() -> str:
    """For the user: where "auto" takes the kernel on a CPU."""
    instruction_set, _ = simd.status()
    if instruction_set is None:
        return "xla, as there is no kernel"
    limit = MAX_DIMENSION[instruction_set]
    return f"simd up to N = {limit}; xla for larger or lone matrices, where it wins"


backends.OBSTACLES["simd"] = _obstacle
for _name in implemented():
    _runner: Callable[[Call, Arrays], Arrays] = _run_beam_search if _name == "best_beam" else _run
    backends.implement(_name, backends.Implementation("simd", "cpu", _accepts, _runner))
