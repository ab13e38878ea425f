"""The kernel's copy of the simulation's Gaussian numbers."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, UInt32

from jaxcov.linalg import backends, batching, products, simd

General = Callable[[Array, Array], Array]


def normal_in_lanes(
    general: General,
    key: UInt32[Array, "2"],
    trials: UInt32[Array, "*trials"],
    shape: tuple[int, int],
    root: Complex[Array, "*#trials N N"] | None = None,
) -> Complex[Array, "*trials K N"]:
    """For each trial, the complex64 rows `general(key, trial)`, combined with `root` if given."""
    if root is None:
        return _draw(general, shape, key, trials)
    if root.dtype == jnp.complex64 and root.shape[-1] <= 64:
        return _draw(general, shape, key, trials, root)
    return products.combine(_draw(general, shape, key, trials), root)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _draw(general: General, shape: tuple[int, int], key: Array, trials: Array, *root: Array) -> Any:
    def kernel(*operands: Array) -> Array:
        rows = jax.ShapeDtypeStruct((max(map(len, operands)), *shape), jnp.complex64)
        return simd.call("normal", [rows], *operands)[0]

    def xla(trials: Array, keys: Array, *root: Array) -> Array:
        rows = jnp.vectorize(general, signature="(w),()->(k,n)")(keys[:, 0], trials[:, 0, 0])
        return functools.reduce(products.matmul, root, rows)

    def flat(*operands: Array) -> Array:
        fits = shape[0] * shape[1] <= products.LARGEST_IN_LANES
        return backends.choose(fits and bool(simd.status().instruction_set), kernel, xla, *operands)

    return batching.flat_batch(flat, trials[..., None, None], key[None], *root)


@_draw.defjvp
def _(general: General, shape: tuple[int, int], primals: Any, tangents: Any) -> Any:
    white = _draw(general, shape, *primals[:2])
    return jax.jvp(lambda root: products.combine(white, root), primals[2:], tangents[2:])
