"""Picking from many values without storing them all: some rows, a count, an order statistic.

The kernel returns only floats, so counts travel as those.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Inexact, Int

from jaxcov._autodiff.moves import jvp_along, nonzero_moves
from jaxcov.linalg import backends, batching, products, simd

# A row's fingerprint is |sum_j sin(j^EXPONENT) (real_j + IMAGINARY_WEIGHT imaginary_j)|. Any
# numbers with no pattern would do, but the kernel's `support` has its own copy of the weight.
FINGERPRINT_EXPONENT = 1.5
FINGERPRINT_IMAGINARY_WEIGHT = 0.618
# Comparing all pairs of rows beats XLA's sort up to the first count, and in lanes up to the second.
MAX_ROWS_TO_PAIR_IN_XLA = 128
MAX_ROWS_TO_PAIR_IN_LANES = 1024


class Support(NamedTuple):
    distinct_rows: Float[Array, "..."]
    live_columns: Float[Array, "..."]


@jax.custom_jvp
def take_rows(
    table: Inexact[Array, "R N"], indices: Int[Array, "*taken"], factors: Float[Array, "*taken"]
) -> Inexact[Array, "*taken N"]:
    """Some rows of a table, each times a factor. XLA's CPU back end would copy entry by entry.

    Args:
        table: The rows to choose from.
        indices: Which to take. They are not checked, and must lie in the table.
        factors: One for each row that is taken.

    Returns:
        `table[indices] * factors[..., None]`.
    """

    def xla(tables: Array, indices: Array, factors: Array) -> Array:
        owner = jnp.arange(tables.shape[0], dtype=indices.dtype)[:, None]
        rows = tables.at[owner, indices[..., 0]].get(mode="promise_in_bounds")
        return products.scaled(rows, factors)

    def kernel(*operands: Array) -> Array:
        return simd.call_for_one("take_rows", jax.eval_shape(xla, *operands), *operands)

    def flat(*operands: Array) -> Array:
        return backends.choose(backends.has_kernel(), kernel, xla, *operands)

    factors = factors.astype(jnp.finfo(table.dtype).dtype)
    columns = indices.astype(jnp.int32).reshape(-1, 1), factors.reshape(-1, 1)
    return batching.flat_batch(flat, table, *columns).reshape(*indices.shape, table.shape[-1])


@functools.partial(take_rows.defjvp, symbolic_zeros=True)
def _take_rows_jvp(
    operands: Sequence[Array], tangents: Sequence[Array | SymbolicZero]
) -> tuple[Array, Array]:
    """The tangent is XLA's, which JAX can transpose."""

    def definition(point: Sequence[Array]) -> Array:
        table, indices, factors = point
        rows = table.at[indices].get(mode="promise_in_bounds")
        return products.scaled(rows, factors[..., None].astype(jnp.finfo(table.dtype).dtype))

    _, tangent = jvp_along(definition, operands, nonzero_moves(tangents))
    return take_rows(*operands), tangent


def support(x: Inexact[Array, "... K N"]) -> Support:
    """Counts the snapshots and the channels that hold something of their own.

    Rows are told apart by a fingerprint: one generic combination of their entries.

    Args:
        x: Snapshots, as rows.

    Returns:
        How many rows are distinct, up to sign, and not zero; and how many columns are not zero.
    """
    row_count, column_count = x.shape[-2:]
    real_dtype = jnp.finfo(x.dtype).dtype
    coefficients = np.sin(np.arange(1, column_count + 1) ** FINGERPRINT_EXPONENT)
    coefficients = coefficients.astype(real_dtype)[None, None]

    def xla(rows: Array) -> Array:
        entries = rows.real + FINGERPRINT_IMAGINARY_WEIGHT * rows.imag
        distinct_rows = _count_distinct(abs((entries * coefficients).sum(-1)))
        live_columns = (rows != 0).any(-2).sum(-1)
        return jnp.stack([distinct_rows, live_columns], -1)[:, None].astype(real_dtype)

    def kernel(rows: Array) -> Array:
        result_type = jax.ShapeDtypeStruct((len(rows), 1, len(Support._fields)), real_dtype)
        return simd.call_for_one("support", result_type, rows, jnp.asarray(coefficients))

    def flat(rows: Array) -> Array:
        use_kernel = (
            row_count <= MAX_ROWS_TO_PAIR_IN_LANES
            and row_count * column_count <= backends.MAX_ENTRIES_IN_LANES
            and backends.has_kernel()
        )
        return backends.choose(use_kernel, kernel, xla, rows)

    counts = batching.flat_batch(flat, jax.lax.stop_gradient(x))
    return Support(distinct_rows=counts[..., 0, 0], live_columns=counts[..., 0, 1])


def _count_distinct(fingerprints: Float[Array, "batch K"]) -> Int[Array, " batch"]:
    """How many different values are above zero."""
    count = fingerprints.shape[-1]
    if count > MAX_ROWS_TO_PAIR_IN_XLA:
        return (jnp.diff(jnp.sort(fingerprints), prepend=0.0) > 0).sum(-1)
    is_earlier = np.tri(count, count, -1, bool)[None]
    is_repeat = (is_earlier & (fingerprints[..., None] == fingerprints[:, None])).any(-1)
    return ((fingerprints > 0) & ~is_repeat).sum(-1)


def slide_in_lanes(
    general: Callable[[Array], Array], train: int, guard: int, rank: int, x: Float[Array, "... R"]
) -> Float[Array, "... wanted"]:
    """The order statistic of an OS-CFAR, by the kernel, which keeps the window sorted as it slides.

    Args:
        general: The definition in XLA, which takes rows (batch, R). If it gives only the first
            few cells, so does the kernel.
        train: The training cells on each side.
        guard: The guard cells on each side.
        rank: Which training cell to take, counted from 0 for the weakest.
        x: Powers along the range axis.

    Returns:
        For each cell, the power of that rank among its training cells. It is not differentiable.
    """

    def kernel(rows: Array) -> Array:
        window = simd.settings_row([train, guard, rank], like=rows)
        return simd.call_for_one("slide", jax.eval_shape(xla, rows), rows, window)

    def xla(rows: Array) -> Array:
        return general(rows[:, 0])[:, None]

    def flat(rows: Array) -> Array:
        return backends.choose(backends.has_kernel(), kernel, xla, rows)

    return batching.flat_batch(flat, x[..., None, :])[..., 0, :]
