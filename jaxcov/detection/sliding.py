"""`scan`: estimate and detect in every cell of a cube."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

from jaxcov import checks, linalg
from jaxcov._core.covariance import CovarianceLike, as_covariance
from jaxcov.detection.statistics import Detector, amf
from jaxcov.detection.windows import check_window, training_cells
from jaxcov.estimators.base import as_pytree, parameters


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

    `train` and `guard` count cells on each side. Near an end the window slides inward, so there
    are always 2 * train snapshots. Cells are taken in chunks, forward and backward, and sharded
    leading axes stay sharded. An estimator's array fields broadcast over (..., R).
    """
    cube, steering = checks.as_inexact(cube), checks.as_inexact(steering)
    if cube.ndim < 2 or steering.ndim not in (1, 2) or steering.shape[-1] != cube.shape[-1]:
        hint = checks.transposition(steering.shape, sum(cube.shape[-1:]))
        raise ValueError(
            f"expected a cube (..., R, N) and steering (A, N), got {cube.shape} and "
            f"{steering.shape}"
            + (hint or "; transpose the cube so that range, then the adaptive axis, come last")
        )
    check_window(cube.shape[-2], train, guard)
    checks.check_detector(detector)
    estimator = as_pytree(estimator)
    fields = fields_per_cell(estimator, cube)

    def run(cube: Array, *values: Array) -> Array:
        per_cell = dict(zip(fields, values, strict=True))
        job = functools.partial(_scan, cube, steering, estimator, per_cell, train, guard, detector)
        return linalg.by_platform(job, cube)

    return linalg.over_shards(run, (cube, *fields.values()), (2, *[1] * len(fields)))


def fields_per_cell(estimator: Any, cube: Inexact[Array, "*batch R N"]) -> dict[str, Array]:
    """An estimator's array fields, checked and broadcast over the cells."""
    given = parameters(estimator)
    fields = {k: checks.as_parameter(k, value, cube, cube.shape[:-1]) for k, value in given.items()}
    return {k: jnp.broadcast_to(v, cube.shape[:-1]) for k, v in fields.items() if np.ndim(v)}


@functools.partial(jax.jit, static_argnums=(4, 5, 6, 7))
def _scan(
    cube: Array,
    steering: Array,
    estimator: Any,
    per_cell: dict[str, Array],
    train: int,
    guard: int,
    detector: Detector,
    platform: str,
) -> Array:
    *_, length, n = cube.shape
    total = math.prod(cube.shape[:-1])
    cells = cube.reshape(total, n)

    @functools.partial(jax.checkpoint, static_argnums=1)
    def chunk(start: Array, size: int) -> Array:
        index = start + jnp.arange(size, dtype=start.dtype)
        along = index % length
        window = training_cells(along, length, train, guard) + (index - along)[:, None]
        own = {name: value.ravel()[index] for name, value in per_cell.items()}
        local = dataclasses.replace(estimator, **own) if own else estimator
        cov = as_covariance(local(cells.at[window].get(mode="promise_in_bounds")))
        tested = cov, jax.lax.dynamic_slice_in_dim(cells, start, size)

        def judge(first: Array, count: int) -> Array:
            part = jax.tree.map(lambda a: jax.lax.dynamic_slice_in_dim(a, first, count), tested)
            return detector(part[0], part[1], steering)

        # Many steering vectors limit how many cells are judged at once, but not the estimates.
        most = linalg.chunk_length(steering.size, platform)
        if size <= most:
            return detector(*tested, steering)
        return linalg.in_ranges(jax.checkpoint(judge, static_argnums=1), size, most)

    limit = linalg.chunk_length(3 * train * n, platform)
    statistic = linalg.in_ranges(chunk, total, limit)
    return statistic.reshape(cube.shape[:-1] + statistic.shape[1:])
