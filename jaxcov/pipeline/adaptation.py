"""A covariance estimate for each block of range cells, and the adaptive filter's best look.

With block = 4, guard = 1, train = 4 and stride = 2:

    . . T . T . g x x x x g T . T . . .
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Int

from jaxcov import linalg
from jaxcov._core.covariance import as_covariance
from jaxcov.detection.sliding import fields_per_cell
from jaxcov.detection.windows import training_cells
from jaxcov.pipeline import layout, levels, search
from jaxcov.pipeline.design import Design


def block_starts(design: Design) -> Int[np.ndarray, " blocks"]:
    """The last block overlaps the one before, where the blocks do not fill the range evenly."""
    starts = np.arange(0, design.cells, design.block, dtype=np.int32)
    return np.minimum(starts, design.cells - design.block)


def windows(design: Design) -> Int[np.ndarray, "blocks K"]:
    """The cells that each block trains on."""
    sizes = design.cells, design.train, design.guard, design.block
    return training_cells(block_starts(design), *sizes)[:, :: design.stride]


def adapt(
    cube: Complex[Array, "F rows R N"],
    targets: Bool[Array, "F D R"],
    estimator: Any,
    design: Design,
) -> search.Looks:
    """`targets` marks the cells that do not train, if the design censors."""
    frames, rows, length, n = cube.shape
    starts, training = jnp.asarray(block_starts(design)), jnp.asarray(windows(design))
    steering, cells = layout.steering(design, cube.dtype), cube.reshape(-1, n)
    per_cell = fields_per_cell(estimator, cube)
    if design.adapt != "channels":
        targets = jnp.broadcast_to(targets.any(1, keepdims=True), cube.shape[:-1])
    direct = design.adapt == "channels" and design.detector is None

    @functools.partial(jax.checkpoint, static_argnums=1)
    def chunk(first: Array, size: int) -> Any:
        row, block = jnp.divmod(first.astype(jnp.int32) + np.arange(size, dtype="i4"), len(starts))
        origin = (row * length)[:, None]
        window = origin + _take(training, block)
        tested = origin + _take(starts, block)[:, None] + np.arange(design.block, dtype="i4")[None]
        x, own = _take(cells, window), _take(cells, tested)
        if design.censor:
            x = _without(x, _take(targets.ravel(), window))
        fields = {name: value.ravel()[tested[:, 0]] for name, value in per_cell.items()}
        cov = as_covariance((dataclasses.replace(estimator, **fields) if fields else estimator)(x))
        solved = cov.solve(own)
        if direct:
            return search.best_angle(own, solved, steering, cov.quadratic(steering), design.grid)
        outputs, gain = layout.filter_bank(cov, solved, design)
        statistic = matched = search.matched(outputs, gain[:, None])
        if design.detector is not None:
            statistic = jax.vmap(design.detector, (None, 1, None), 1)(cov, own, steering)
        energy = (solved * own.conj()).real.sum(-1, keepdims=True)
        return jnp.broadcast_arrays(statistic.astype(gain.dtype), matched, gain[:, None], energy)

    def by_cell(values: Array) -> Array:
        values = values.reshape(frames, rows, -1, *values.shape[2:])
        if (extra := values.shape[2] - length) == 0:
            return values
        whole = length + extra - design.block
        return jnp.concatenate([values[:, :, :whole], values[:, :, whole + extra :]], 2)

    factored = design.adapt == "both" and design.detector is None
    limit = linalg.chunk_length(design.snapshots * n + (n * n if factored else steering.size))
    found = jax.tree.map(by_cell, linalg.in_ranges(chunk, frames * rows * len(starts), limit))
    if direct:
        return found
    order = (0, 2, 3, 1) if design.adapt == "pulses" else (0, 2, 1, 3)
    shape = frames, length, -1, design.grid.size
    tables = [table.transpose(order).reshape(shape) for table in found]
    if design.detector is None:
        tables[0] = tables[0] / levels.persistence(tables[1], tables[3], design)
    return search.best_of(tables, design)


def _take(values: Array, index: Array) -> Array:
    return values.at[index].get(mode="promise_in_bounds")


def _without(x: Complex[Array, "I K N"], dropped: Bool[Array, "I K"]) -> Complex[Array, "I K N"]:
    """Zeroes the dropped snapshots, and scales up the others. If few would be left, all stay."""
    kept = (~dropped).astype(x.real.dtype)
    share = kept.mean(-1, keepdims=True)
    return linalg.scaled(x, jnp.where(share < 0.25, 1, kept * jax.lax.rsqrt(share))[..., None])
