"""From a map of a statistic to detections: local normalisation, and peak grouping."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxcov import checks, linalg
from jaxcov._autodiff.arithmetic import divide
from jaxcov.detection.windows import check_window, training_cells


def normalise(
    power: Float[ArrayLike, "*batch R"], *, train: int, guard: int, quantile: float | None = None
) -> Float[Array, "*batch R"]:
    """Each cell over the level of its training window along range, the last axis.

    The level is the window's mean (cell averaging) or, given `quantile`, that order statistic,
    which other targets in the window disturb less. An empty window gives 0.

    Examples:
        >>> normalise(jnp.array([2.0, 2, 50, 2, 2]), train=2, guard=0, quantile=0.5).tolist()
        [1.0, 1.0, 25.0, 1.0, 1.0]
    """
    power = jnp.atleast_1d(checks.as_inexact(power))
    check_window(power.shape[-1], train, guard)
    if jnp.iscomplexobj(power):
        raise ValueError("power must be real; pass abs(z) ** 2 for complex amplitudes")
    if quantile is not None:
        checks.check_probability("quantile", quantile)
    return _normalise(power, train, guard, quantile)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _normalise(power: Array, train: int, guard: int, quantile: float | None) -> Array:
    return divide(power, background(power, train, guard, quantile))


def background(
    power: Float[Array, "*batch R"], train: int, guard: int, quantile: float | None
) -> Float[Array, "*batch R"]:
    """The mean of each cell's training window or, given `quantile`, that order statistic."""
    if quantile is None:
        return _by_rows(lambda around, _: around.mean(-1), train, guard, power, power)
    return _order_statistic(train, guard, max(round(quantile * 2 * train), 1) - 1, power)


def _by_rows(reduce: Any, train: int, guard: int, power: Array, other: Array) -> Array:
    """`reduce(each cell's window of power, other)`, a few rows at a time."""
    length = power.shape[-1]

    def chunk(rows: Array, other: Array) -> Array:
        return reduce(rows[:, training_cells(jnp.arange(length), length, train, guard)], other)

    rows = power.reshape(-1, length), other.reshape(-1, length)
    return linalg.in_chunks(chunk, linalg.chunk_length(2 * train * length), *rows).reshape(
        power.shape
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _order_statistic(train: int, guard: int, rank: int, power: Array) -> Array:
    def ranked(around: Array, _: Array) -> Array:
        return jax.lax.top_k(around, 2 * train - rank)[0].min(-1)

    return linalg.slide_in_lanes(
        lambda x: _by_rows(ranked, train, guard, x, x), train, guard, rank, power
    )


@_order_statistic.defjvp
def _(train: int, guard: int, rank: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The value is one of the window's cells. Finding which is far cheaper than ranking them."""
    length, value = primals[0].shape[-1], _order_statistic(train, guard, rank, *primals)

    def source(around: Array, value: Array) -> Array:
        cells = training_cells(jnp.arange(length), length, train, guard)[None]
        return jnp.where(around == value[..., None], cells, 0).max(-1)

    index = _by_rows(source, train, guard, *jax.lax.stop_gradient((primals[0], value)))
    return value, jnp.take_along_axis(tangents[0], index, -1)


def peaks(level: Float[ArrayLike, "*batch D R"], threshold: ArrayLike) -> Bool[Array, "*batch D R"]:
    """True where a Doppler-range map is over `threshold` and highest among its eight neighbours.

    Doppler wraps round. Of equal neighbours, the first is kept.
    """
    level = checks.as_inexact(level)
    if level.ndim < 2:
        raise ValueError(f"expected a map (..., Doppler, range), got {level.shape}; add an axis")
    return _peaks(level, jnp.asarray(threshold))


@jax.jit
def _peaks(level: Array, threshold: Array) -> Array:
    *batch, bins, length = level.shape
    wrapped = level[..., np.arange(-1, bins + 1) % bins, :]
    padded = jnp.pad(wrapped, [(0, 0)] * (len(batch) + 1) + [(1, 1)], constant_values=-jnp.inf)
    padded = jax.lax.optimization_barrier(padded)  # or XLA compiles it anew for each neighbour
    row, found = np.arange(bins)[:, None], level > threshold
    for turn, step in itertools.product((-1, 0, 1), repeat=2):
        other = padded[..., 1 + turn : 1 + turn + bins, 1 + step : 1 + step + length]
        earlier = 3 * ((row + turn) % bins - row) + step < 0
        found &= ~jnp.where(earlier, other >= level, other > level)
    return found
