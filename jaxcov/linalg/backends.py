"""Chooses between the CPU kernel and XLA."""

from collections.abc import Callable
from typing import Literal, TypeVar, get_args

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from jaxcov.linalg import simd

Backend = Literal["auto", "xla", "simd"]
Result = TypeVar("Result")

# Beyond this many bytes per row, a group of lanes falls out of cache and blocked LAPACK wins.
LONGEST_ROW_BYTES = 1024
# Up to this size the kernel beats LAPACK even with one lane filled.
ALWAYS_LANES = 8


def check_backend(backend: str) -> None:
    if backend not in get_args(Backend):
        raise ValueError(f'backend must be "auto", "xla" or "simd", got {backend!r}')
    if backend == "simd" and simd.status().instruction_set is None:
        raise ValueError(f'no SIMD kernel: {simd.status().reason}. backend="auto" runs without it')


def lanes(like: Array | jax.ShapeDtypeStruct) -> int:
    """How many matrices of this dtype the kernel takes at once; 0 where there is no kernel."""
    vector_bytes = simd.VECTOR_BYTES.get(simd.status().instruction_set or "", 0)
    return vector_bytes // jnp.finfo(like.dtype).dtype.itemsize


def decomposes_in_lanes(
    a: Inexact[Array, "batch N N"] | jax.ShapeDtypeStruct, backend: Backend
) -> bool:
    if backend != "auto":
        return backend == "simd"
    batch, n, _ = a.shape
    width = lanes(a)
    if not width or n * a.dtype.itemsize > LONGEST_ROW_BYTES * min(width, 8) // 8:
        return False
    return n <= ALWAYS_LANES or batch >= (width // 2 if n <= 32 else 2 * width)


def choose(
    use_kernel: bool, kernel: Callable[..., Result], xla: Callable[..., Result], *args: Array
) -> Result:
    """Runs `kernel` on a CPU if `use_kernel`. Programs for other platforms hold no trace of it."""
    if not use_kernel or any(0 in arg.shape for arg in args):
        return xla(*args)
    return jax.lax.platform_dependent(*args, cpu=kernel, default=xla)


def describe_backends() -> list[str]:
    """Says which path is in use, and why."""
    name, reason = simd.status()
    platform = jax.default_backend()
    if platform != "cpu":
        path = f"xla, as the default device is a {platform.upper()}"
    elif name is None:
        path = "xla, as there is no kernel"
    else:
        path = "simd for batches of small matrices; xla for large or lone ones, where it is faster"
    return [f"kernel: {name or 'none'}: {reason}", f"backend: {path}"]
