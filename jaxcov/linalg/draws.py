"""The kernel's copy of the simulation's Gaussian numbers."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, UInt32

from jaxcov.linalg import backends, batching, products, simd

Key = UInt32[Array, "2"]
Trials = UInt32[Array, "*trials"]
Root = Complex[Array, "*#trials N N"]
Draws = Complex[Array, "*trials K N"]
General = Callable[[Key, UInt32[Array, ""]], Complex[Array, "K N"]]

# Up to this N the kernel colours the numbers as it draws them. It affects only speed.
MAX_FUSED_DIMENSION = 64


def normal_in_lanes(
    general: General, key: Key, trials: Trials, shape: tuple[int, int], root: Root | None = None
) -> Draws:
    """Complex Gaussian snapshots for each trial, by the kernel where there is one.

    Args:
        general: The definition that the kernel copies. `general(key, trial)` gives one trial's
            white snapshots, in complex64.
        key: The two words of the seed.
        trials: The number of each trial.
        shape: (K, N).
        root: If given, the white rows are multiplied by it. The result is differentiable in it.

    Returns:
        K rows for each trial.
    """
    if root is None:
        return _draw(general, shape, key, trials)
    if root.dtype == jnp.complex64 and root.shape[-1] <= MAX_FUSED_DIMENSION:
        return _draw(general, shape, key, trials, root)
    return products.combine(_draw(general, shape, key, trials), root)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _draw(
    general: General, shape: tuple[int, int], key: Key, trials: Trials, *optional_root: Root
) -> Draws:
    def kernel(*operands: Array) -> Draws:
        result_type = jax.ShapeDtypeStruct((batching.batch_size(operands), *shape), jnp.complex64)
        return simd.call_for_one("normal", result_type, *operands)

    def xla(trials: Array, keys: Array, *optional_root: Root) -> Draws:
        white = jnp.vectorize(general, signature="(w),()->(k,n)")(keys[:, 0], trials[:, 0, 0])
        return products.matmul(white, *optional_root) if optional_root else white

    def flat(*operands: Array) -> Draws:
        fits = math.prod(shape) <= backends.MAX_ENTRIES_IN_LANES
        return backends.choose(fits and backends.has_kernel(), kernel, xla, *operands)

    return batching.flat_batch(flat, trials[..., None, None], key[None], *optional_root)


@_draw.defjvp
def _draw_jvp(
    general: General,
    shape: tuple[int, int],
    primals: tuple[Key, Trials, Root],
    tangents: tuple[Key, Trials, Root],
) -> tuple[Draws, Draws]:
    """Only a root can have a tangent, as the key and the trials are integers."""
    key, trials, root = primals
    _, _, root_tangent = tangents
    white = _draw(general, shape, key, trials)
    return jax.jvp(functools.partial(products.combine, white), (root,), (root_tangent,))
