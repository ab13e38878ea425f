"""CFAR normalisation of a map along range: cell averaging, or an order statistic."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, Shaped

from jaxcov import checks, linalg
from jaxcov._autodiff.arithmetic import divide
from jaxcov.detection.windows import check_window, training_cells

Map = Float[Array, "*batch R"]
Rows = Float[Array, "rows R"]
Windows = Float[Array, "rows R 2*train"]  # for each cell, the values of its training cells


def normalise(
    power: Float[ArrayLike, "*batch R"], *, train: int, guard: int, quantile: float | None = None
) -> Float[Array, "*batch R"]:
    """Each cell's power over that of its training cells: a CFAR detector's statistic.

    Args:
        power: Linear, with range as the last axis.
        train: Training cells on each side. Near an end of the range axis they slide inward, so
            that there are always 2 * train.
        guard: Cells left out on each side of the cell under test.
        quantile: None divides by the training cells' mean (cell averaging). A number between 0
            and 1 divides by that order statistic, which other targets among them disturb less.

    Returns:
        The linear ratio, or 0 where the divisor is 0.

    Raises:
        ValueError: If `power` is complex, the training and guard cells do not fit the range axis,
            or `quantile` is not between 0 and 1.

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


@functools.partial(jax.jit, static_argnames=("train", "guard", "quantile"))
def _normalise(power: Map, train: int, guard: int, quantile: float | None) -> Map:
    return divide(power, background(power, train, guard, quantile))


class Window(NamedTuple):
    train: int
    guard: int
    wanted: int  # how many cells, from the first on, get a result


# Under `jit`, as a receiver calls it dozens of times with a few shapes, and each is traced once.
@functools.partial(jax.jit, static_argnames=("train", "guard", "quantile", "wanted", "skips_zeros"))
def background(
    power: Map,
    train: int,
    guard: int,
    quantile: float | None,
    wanted: int | None = None,
    skips_zeros: bool = False,
) -> Float[Array, "*batch wanted"]:
    """The mean of each cell's training cells or, given `quantile`, that order statistic.

    With `wanted`, it is worked out for only so many cells, from the first on. With `skips_zeros`,
    training cells that are zero are left out, and none may be negative.
    """

    def mean(windows: Windows) -> Rows:
        if not skips_zeros:
            return windows.mean(-1)
        return divide(windows.sum(-1), (windows != 0).sum(-1, dtype=windows.dtype))

    window = Window(train, guard, power.shape[-1] if wanted is None else wanted)
    if quantile is None:
        return _reduce_windows(mean, window, power)
    rank = max(round(quantile * 2 * train), 1) - 1
    return _order_statistic(window, rank, skips_zeros, power)


def _training_cells(window: Window, length: int) -> Int[Array, "wanted 2*train"]:
    return training_cells(jnp.arange(window.wanted), length, window.train, window.guard)


def _reduce_windows(
    reduce: Callable[..., Shaped[Array, "rows wanted"]], window: Window, power: Map, *maps: Array
) -> Shaped[Array, "*batch wanted"]:
    """`reduce(windows of power, *maps)`, a few rows at a time, as windows take far more memory."""
    *batch, length = power.shape

    def reduce_chunk(rows: Rows, *other_rows: Rows) -> Shaped[Array, "rows wanted"]:
        return reduce(rows[:, _training_cells(window, length)], *other_rows)

    rows_per_chunk = linalg.chunk_length(2 * window.train * window.wanted)
    as_rows = [each.reshape(-1, each.shape[-1]) for each in (power, *maps)]
    return linalg.in_chunks(reduce_chunk, rows_per_chunk, *as_rows).reshape(*batch, window.wanted)


@linalg.operation(differentiable=False)
def order_statistic(
    power: Map, *, train: int, guard: int, rank: int, wanted: int, skips_zeros: bool
) -> Float[Array, "*batch wanted"]:
    """The value of this rank among each cell's training cells, where the lowest has rank 0.

    NaN ranks above every number. Where zeros are skipped, the rank keeps its place in proportion
    among the other cells.
    """
    size = 2 * train

    def select(windows: Windows) -> Rows:
        # top_k is far quicker than a sort. It puts NaN highest only if its sign is clear.
        windows = jnp.where(jnp.isnan(windows), abs(windows), windows)
        from_top, _ = jax.lax.top_k(windows, size - rank)
        zeros = ((windows == 0) & skips_zeros).sum(-1, keepdims=True, dtype=jnp.int32)
        own_rank = zeros + (2 * rank + 1) * (size - zeros) // (2 * size)
        place = jnp.maximum(size - 1 - own_rank, 0)
        return jnp.take_along_axis(from_top, place, -1, mode="promise_in_bounds")[..., 0]

    return _reduce_windows(select, Window(train, guard, wanted), power)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _order_statistic(
    window: Window, rank: int, skips_zeros: bool, power: Map
) -> Float[Array, "*batch wanted"]:
    return order_statistic(power, rank=rank, skips_zeros=skips_zeros, **window._asdict())


@_order_statistic.defjvp
def _order_statistic_jvp(
    window: Window, rank: int, skips_zeros: bool, primals: tuple[Map], tangents: tuple[Map]
) -> tuple[Map, Map]:
    """The value is one training cell's, and moves with it. Finding that cell needs no ranking."""
    (power,) = primals
    (power_tangent,) = tangents
    length = power.shape[-1]
    value = _order_statistic(window, rank, skips_zeros, power)

    def find_source(windows: Windows, value: Rows) -> Int[Array, "rows R"]:
        cells = _training_cells(window, length)[None]
        return jnp.where(windows == value[..., None], cells, 0).max(-1)

    source = _reduce_windows(find_source, window, *jax.lax.stop_gradient((power, value)))
    return value, jnp.take_along_axis(power_tangent, source, -1)
