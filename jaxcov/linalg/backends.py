"""Chooses between the CPU kernel and XLA."""

from collections.abc import Callable
from typing import Any, Literal, TypeVar, get_args

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from jaxcov.linalg import simd

Backend = Literal["auto", "xla", "simd"]
Result = TypeVar("Result")

# Beyond this size, a group of lanes falls out of cache and blocked LAPACK catches up.
LARGEST = {"portable": 128, "avx2": 256, "avx512": 256}
# Up to this size the kernel beats LAPACK even with one lane filled. Each multiple needs another.
ONE_LANE = 32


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
    fits = n <= LARGEST.get(simd.status().instruction_set or "", 0)
    return fits and (n <= ONE_LANE or batch * ONE_LANE >= n * max(lanes(a) // 8, 1))


def choose(
    use_kernel: bool, kernel: Callable[..., Result], xla: Callable[..., Result], *args: Array
) -> Result:
    """Runs `kernel` on a CPU if `use_kernel`. Programs for other platforms hold no trace of it."""
    if not use_kernel or any(0 in arg.shape for arg in args):
        return xla(*args)
    return jax.lax.platform_dependent(*args, cpu=kernel, default=xla)


def if_needed(needed: Array, step: Callable[..., Result], state: Any, *rest: Array) -> Result:
    """`step(*state, *rest)`, which returns `state` as it was unless it is `needed`.

    A CPU skips it then. Other devices always run it, as a branch would make the host wait.
    """
    return jax.lax.platform_dependent(
        cpu=lambda: jax.lax.cond(needed, lambda: step(*state, *rest), lambda: state),
        default=lambda: step(*state, *rest),
    )


def describe_backends() -> list[str]:
    """Says which path is in use, and why."""
    name, reason = simd.status()
    platform = jax.default_backend()
    if platform != "cpu":
        path = f"xla, as the default device is a {platform.upper()}"
    elif name is None:
        path = "xla, as there is no kernel"
    else:
        path = f"simd up to N = {LARGEST[name]}; xla for larger or lone matrices, where it wins"
    return [f"kernel: {name or 'none'}: {reason}", f"backend: {path}"]
