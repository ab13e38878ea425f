"""`scan`: estimate and detect in every cell of a cube.

The receiver has a sliding window of its own, and both are needed. `scan` is the textbook detector,
with an estimate for each cell and a statistic for every steering vector. The receiver shares one
estimate over a block of cells, censors targets, and keeps only the best steering vector.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact, Int, PyTree

from jaxcov import checks, linalg
from jaxcov._core.covariance import Covariance, CovarianceLike, as_covariance
from jaxcov.detection.statistics import Detector, amf
from jaxcov.detection.windows import check_window, training_cells
from jaxcov.estimators.base import as_pytree, checked_parameters

Cube = Inexact[Array, "*batch R N"]
CellFields = dict[str, Float[Array, "*batch R"]]  # an estimator's fields that vary by cell

# Sizes the chunks: the numbers held for one cell's estimate, over train * N. The snapshots take 2,
# and the rest is an allowance for their decomposition.
WORKING_SET_FACTOR = 3


def scan(
    cube: Inexact[ArrayLike, "*batch R N"],
    steering: Inexact[ArrayLike, "A N"],
    estimator: Callable[[Array], CovarianceLike],
    *,
    train: int,
    guard: int,
    detector: Detector = amf,
) -> Float[Array, "*batch R A"]:
    """The detector's statistic in every range cell, each with its own covariance estimate.

    Cells are taken in chunks, for the gradient too, so that the snapshots of all cells are never
    held at once. Sharded leading axes stay sharded.

    Args:
        cube: A snapshot of length N for each of R range cells.
        steering: Rows (A, N), or one vector (N,), for which the result has no A axis.
        estimator: An estimator, or any function from snapshots (..., K, N) to covariances. An
            estimator's array fields broadcast over (..., R).
        train: Training cells on each side. Near an end of the range axis they slide inward, so
            that there are always K = 2 * train.
        guard: Cells left out on each side of the cell under test.
        detector: `amf`, `kelly`, `ace`, or a function with their signature.

    Returns:
        The statistic for each cell and steering vector.

    Raises:
        ValueError: If the shapes disagree, the training and guard cells do not fit the range axis,
            or `estimator` is not an estimator.
        TypeError: If `detector` is not a function.

    Examples:
        >>> from jaxcov import FML
        >>> cube = jnp.zeros((9, 2)).at[4].set(3.0)  # a target in range cell 4
        >>> statistic = scan(cube, jnp.ones(2), FML(1.0), train=2, guard=1)
        >>> int(statistic.argmax()), round(float(statistic.max()))
        (4, 18)
    """
    cube = checks.as_inexact(cube)
    steering = checks.as_inexact(steering)
    _check_shapes(cube.shape, steering.shape)
    check_window(cube.shape[-2], train, guard)
    checks.check_detector(detector)
    estimator = as_pytree(estimator)
    fields = fields_per_cell(estimator, cube)

    def scan_shard(cube: Cube, *field_values: Array) -> Float[Array, "*batch R A"]:
        shard_fields = dict(zip(fields, field_values, strict=True))

        def scan_on(platform: str) -> Float[Array, "*batch R A"]:
            return _scan(cube, steering, estimator, shard_fields, train, guard, detector, platform)

        return linalg.by_platform(scan_on, cube)

    # A device needs the whole of the cube's last two axes, (R, N), and of each field's last, R.
    whole_axes = [2, *(1 for _ in fields)]
    return linalg.over_shards(scan_shard, (cube, *fields.values()), whole_axes)


def fields_per_cell(estimator: object, cube: Cube) -> CellFields:
    """An estimator's array fields, checked and broadcast over the cells. Scalars are left out."""
    cells_shape = cube.shape[:-1]
    fields = checked_parameters(estimator, cube, cells_shape)
    return {name: jnp.broadcast_to(each, cells_shape) for name, each in fields.items() if each.ndim}


def _check_shapes(cube: tuple[int, ...], steering: tuple[int, ...]) -> None:
    if len(cube) >= 2 and len(steering) in (1, 2) and steering[-1] == cube[-1]:
        return
    hint = checks.transposition(steering, cube[-1] if cube else 0)
    hint = hint or "; transpose the cube so that range, then the adaptive axis, come last"
    raise ValueError(
        f"expected a cube (..., R, N) and steering (A, N), got {cube} and {steering}{hint}"
    )


@functools.partial(jax.jit, static_argnames=("train", "guard", "detector", "platform"))
def _scan(
    cube: Cube,
    steering: Inexact[Array, "A N"],
    estimator: PyTree,
    fields: CellFields,
    train: int,
    guard: int,
    detector: Detector,
    platform: str,
) -> Float[Array, "*batch R A"]:
    """Lays the batch's range axes end to end, and walks along them in chunks of cells."""
    length, dimension = cube.shape[-2:]
    cell_count = math.prod(cube.shape[:-1])
    cells = cube.reshape(cell_count, dimension)

    def estimate(index: Int[Array, " size"]) -> Covariance:
        range_cell = index % length
        training = training_cells(range_cell, length, train, guard)
        first_of_row = index - range_cell
        training += first_of_row[:, None]
        own_fields = {name: value.ravel()[index] for name, value in fields.items()}
        own_estimator = dataclasses.replace(estimator, **own_fields) if fields else estimator
        return as_covariance(own_estimator(cells.at[training].get(mode="promise_in_bounds")))

    # The gradient computes each chunk again, rather than storing the snapshots of them all.
    @functools.partial(jax.checkpoint, static_argnums=1)
    def scan_chunk(start: Int[Array, ""], size: int) -> Float[Array, "size A"]:
        cov = estimate(start + jnp.arange(size, dtype=start.dtype))
        under_test = jax.lax.dynamic_slice_in_dim(cells, start, size)
        return _detect_in_chunks(detector, cov, under_test, steering, platform)

    cells_per_chunk = linalg.chunk_length(WORKING_SET_FACTOR * train * dimension, platform)
    cells_per_chunk = linalg.one_calls_worth(cells_per_chunk, min(2 * train, dimension))
    statistic = linalg.in_ranges(scan_chunk, cell_count, cells_per_chunk)
    return statistic.reshape(cube.shape[:-1] + statistic.shape[1:])


def _detect_in_chunks(
    detector: Detector,
    cov: Covariance,
    cells: Inexact[Array, "cells N"],
    steering: Inexact[Array, "A N"],
    platform: str,
) -> Float[Array, "cells A"]:
    """Many steering vectors limit how many cells are tested at once, but not how many estimated."""
    cells_per_chunk = linalg.chunk_length(steering.size, platform)
    if len(cells) <= cells_per_chunk:
        return detector(cov, cells, steering)

    @functools.partial(jax.checkpoint, static_argnums=1)
    def detect_chunk(start: Int[Array, ""], size: int) -> Float[Array, "size A"]:
        def cut(array: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(array, start, size)

        return detector(jax.tree.map(cut, cov), cut(cells), steering)

    return linalg.in_ranges(detect_chunk, len(cells), cells_per_chunk)
