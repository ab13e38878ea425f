"""Chooses between the CPU kernel and XLA. The limits here are measured, and affect only speed."""

from collections.abc import Callable
from typing import Literal, TypeVar, get_args

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxcov.linalg import platforms, simd

Backend = Literal["auto", "xla", "simd"]
Result = TypeVar("Result")
Shaped = Array | jax.ShapeDtypeStruct

# Beyond this N, a group of lanes falls out of cache and blocked LAPACK catches up.
MAX_DIMENSION_IN_LANES = {"portable": 128, "avx2": 256, "avx512": 256}
# Above this many entries in one operand, a group of lanes leaves the cache and XLA takes over.
MAX_ENTRIES_IN_LANES = 2**17
# Up to this N the kernel beats LAPACK even with one lane filled. Each multiple of it needs another
# lane filled, out of every LANES_PER_GROUP.
MAX_DIMENSION_FOR_ONE_LANE = 32
LANES_PER_GROUP = 8


def check_backend(backend: str) -> None:
    """Checks the name of a back end.

    Args:
        backend: What the user asked for.

    Raises:
        ValueError: If it is not "auto", "xla" or "simd", or is "simd" and there is no kernel.
    """
    if backend not in get_args(Backend):
        raise ValueError(f'backend must be "auto", "xla" or "simd", got {backend!r}')
    if backend == "simd" and simd.status().instruction_set is None:
        raise ValueError(f'no SIMD kernel: {simd.status().reason}. backend="auto" runs without it')


def has_kernel() -> bool:
    """Whether the program that is being traced may call the kernel."""
    return not platforms.exporting.value and simd.status().instruction_set is not None


def lane_count(like: Shaped) -> int:
    """How many matrices of this dtype the kernel takes at once; 0 where there is no kernel."""
    instruction_set = simd.status().instruction_set
    if instruction_set is None:
        return 0
    return simd.VECTOR_BYTES[instruction_set] // jnp.finfo(like.dtype).dtype.itemsize


def fills_lanes(batch_size: int, like: Shaped) -> bool:
    """Whether there is a kernel, and the batch fills at least half of its lanes."""
    return has_kernel() and 2 * batch_size >= lane_count(like)


def decomposes_in_lanes(matrices: Shaped, backend: Backend) -> bool:
    """Whether the kernel is to decompose these matrices, of shape (batch, N, N)."""
    if not has_kernel():
        return False
    if backend != "auto":
        return backend == "simd"
    instruction_set = simd.status().instruction_set
    batch_size, dimension, _ = matrices.shape
    if instruction_set is None or dimension > MAX_DIMENSION_IN_LANES[instruction_set]:
        return False
    if dimension <= MAX_DIMENSION_FOR_ONE_LANE:
        return True
    group_count = max(lane_count(matrices) // LANES_PER_GROUP, 1)
    return batch_size * MAX_DIMENSION_FOR_ONE_LANE >= dimension * group_count


def choose(
    use_kernel: bool, kernel: Callable[..., Result], xla: Callable[..., Result], *operands: Array
) -> Result:
    """Runs `kernel` on a CPU if `use_kernel`. Programs for other platforms hold no trace of it."""
    is_empty = any(0 in operand.shape for operand in operands)
    if is_empty or not use_kernel:
        return xla(*operands)
    return platforms.per_platform(*operands, cpu=kernel, default=xla)


def if_needed(
    needed: Bool[Array, ""], step: Callable[..., Result], state: Result, *operands: Array
) -> Result:
    """Runs a step that a CPU skips if it is not needed.

    Other devices always run it, as a branch would make the host wait.

    Args:
        needed: Whether the step would change anything.
        step: A function that returns `state` as it was unless it is `needed`.
        state: The step's first argument.
        *operands: Its other arguments.

    Returns:
        `step(state, *operands)`.
    """

    def always() -> Result:
        return step(state, *operands)

    def only_if_needed() -> Result:
        return jax.lax.cond(needed, always, lambda: state)

    return platforms.per_platform(cpu=only_if_needed, default=always)


def describe_backends() -> list[str]:
    """Says which path is in use, and why.

    Returns:
        Two lines for the user: one on the kernel, and one on the back end that "auto" takes.
    """
    instruction_set, reason = simd.status()
    platform = jax.default_backend()
    if platform != "cpu":
        path = f"xla, as the default device is a {platform.upper()}"
    elif platforms.runs_as_gpu():
        path = "xla, with a GPU's branches and chunk sizes, as JAXCOV_AS_GPU=1 is set"
    elif instruction_set is None:
        path = "xla, as there is no kernel"
    else:
        limit = MAX_DIMENSION_IN_LANES[instruction_set]
        path = f"simd up to N = {limit}; xla for larger or lone matrices, where it wins"
    return [f"kernel: {instruction_set or 'none'}: {reason}", f"backend: {path}"]
