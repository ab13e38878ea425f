"""Picking from many values without storing them all: a best match, a count, an order statistic."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from jaxcov.linalg import backends, batching, products, simd


def strongest(
    a: Inexact[Array, "... A N"], b: Inexact[Array, "... B N"], weights: Float[Array, "... B"]
) -> Int[Array, "... A"]:
    """For each row a_i, the first j with the largest weights_j |b_j^H a_i|^2."""

    def xla(a: Array, b: Array, weights: Array) -> Array:
        table = products.squared(products.XLA["inner"](a, b)) * weights
        return table.argmax(-1)[:, None].astype(weights.dtype)

    def kernel(*operands: Array) -> Array:
        return simd.call("strongest", [jax.eval_shape(xla, *operands)], *operands)[0]

    def flat(a: Array, b: Array, weights: Array) -> Array:
        fits = max(a.shape[1], b.shape[1]) * a.shape[2] <= products.LARGEST_IN_LANES
        return backends.choose(fits and backends.lanes(a) > 0, kernel, xla, a, b, weights)

    operands = jax.lax.stop_gradient((a, b.astype(a.dtype), weights[..., None, :]))
    return batching.flat_batch(flat, *operands)[..., 0, :].astype(jnp.int32)


def support(x: Inexact[Array, "... K N"]) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """How many rows are distinct, up to sign, and not zero; and how many columns are not zero.

    Rows are told apart by one generic combination of their entries.
    """
    (k, n), real = x.shape[-2:], jnp.finfo(x.dtype).dtype
    generic = np.sin(np.arange(1, n + 1) ** 1.5).astype(real)[None, None]

    def xla(x: Array) -> Array:
        marks = abs(((x.real + 0.618 * x.imag) * generic).sum(-1))
        if k <= 128:  # comparing all pairs beats XLA's sort
            repeated = (np.tri(k, k, -1, bool)[None] & (marks[..., None] == marks[:, None])).any(-1)
            rows = ((marks > 0) & ~repeated).sum(-1)
        else:
            rows = (jnp.diff(jnp.sort(marks), prepend=0.0) > 0).sum(-1)
        return jnp.stack([rows, (x != 0).any(-2).sum(-1)], -1)[:, None].astype(real)

    def kernel(x: Array) -> Array:
        counts = jax.ShapeDtypeStruct((len(x), 1, 2), real)
        return simd.call("support", [counts], x, jnp.asarray(generic))[0]

    def flat(x: Array) -> Array:
        fits = k <= 1024 and k * n <= products.LARGEST_IN_LANES
        return backends.choose(fits and backends.lanes(x) > 0, kernel, xla, x)

    counts = batching.flat_batch(flat, jax.lax.stop_gradient(x))
    return counts[..., 0, 0], counts[..., 0, 1]


def slide_in_lanes(
    general: Callable[[Array], Array], train: int, guard: int, rank: int, x: Float[Array, "... R"]
) -> Float[Array, "... R"]:
    """`general`, the value of a given rank in each cell's training window, by the kernel's copy.

    The kernel keeps the window sorted as it slides. `general` takes rows (batch, R).
    It is not differentiable.
    """

    def kernel(x: Array) -> Array:
        sizes = jnp.asarray(np.array([[[train, guard, rank]]], x.dtype))
        return simd.call("slide", [jax.ShapeDtypeStruct(x.shape, x.dtype)], x, sizes)[0]

    def flat(x: Array) -> Array:
        return backends.choose(
            backends.lanes(x) > 0, kernel, lambda x: general(x[:, 0])[:, None], x
        )

    return batching.flat_batch(flat, x[..., None, :])[..., 0, :]
