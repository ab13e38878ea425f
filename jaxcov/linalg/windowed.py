"""Windows of pulses, in rows that hold pulse after pulse of C channels each."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from jaxcov.linalg import backends, batching, products, simd


def windows(
    rows: Inexact[Array, "... A N"], channels: int, length: int
) -> Inexact[Array, "... AW LC"]:
    """Every run of some pulses in each row.

    Args:
        rows: With N = P C entries.
        channels: C.
        length: L, the pulses in a window.

    Returns:
        The W = P - L + 1 windows of the first row, then those of the second, and so on.
    """
    *batch, row_count, dimension = rows.shape
    pulses = rows.reshape(*batch, row_count, dimension // channels, channels)
    count = dimension // channels - length + 1
    parts = jnp.concatenate([pulses[..., lag : lag + count, :] for lag in range(length)], -1)
    return parts.reshape(*batch, row_count * count, length * channels)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def window_outer(
    rows: Inexact[Array, "... K N"], channels: int, length: int
) -> Inexact[Array, "... LC LC"]:
    """`outer(windows(...))`. The kernel forms no window, and multiplies two pulses only once.

    Args:
        rows: Snapshots.
        channels: C.
        length: L, the pulses in a window.

    Returns:
        The sum of w w^H over all their windows w.
    """

    def xla(rows: Array) -> Array:
        return products.XLA["outer"](windows(rows, channels, length))

    def kernel(rows: Array) -> Array:
        settings = simd.settings_row([channels], like=rows)
        return simd.call_for_one("window_outer", jax.eval_shape(xla, rows), rows, settings)

    def flat(rows: Array) -> Array:
        return backends.choose(backends.fills_lanes(rows.shape[0], like=rows), kernel, xla, rows)

    entries = max(rows.shape[-2] * rows.shape[-1], (length * channels) ** 2)
    if entries > backends.MAX_ENTRIES_IN_LANES:
        return xla(rows)
    return batching.flat_batch(flat, rows)


@window_outer.defjvp
def _window_outer_jvp(
    channels: int, length: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    """The tangent is XLA's, which JAX can transpose."""
    fixed = windows(*primals, channels, length)
    moving = windows(*tangents, channels, length)
    half = products.matmul(moving.mT, fixed.conj())
    return window_outer(*primals, channels, length), half + half.mT.conj()
