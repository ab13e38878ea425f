"""A covariance estimate for each block of range cells, and the adaptive filter's output.

With block = 4, guard = 1, train = 4 and stride = 2, the cells x train on the cells T:

    . . T . T . g x x x x g T . T . . .

`scan` slides a window too, but has an estimate for each cell and stores every steering vector's
statistic. Blocks, censoring and keeping only the best are what make a receiver fast.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, PyTree

from jaxcov import linalg
from jaxcov._core.covariance import as_covariance
from jaxcov.detection import fields
from jaxcov.detection.windows import training_cells
from jaxcov.estimators.base import prepared
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.search import FilterOutput

MIN_UNCENSORED_SHARE = 0.25  # with less left, the "targets" are the interference, and all train


def block_starts(design: Design) -> Int[np.ndarray, " block"]:
    """The last block overlaps the one before, where the blocks do not fill the range evenly."""
    starts = np.arange(0, design.cells, design.block, dtype=np.int32)
    return np.minimum(starts, design.cells - design.block)


def training_windows(design: Design) -> Int[np.ndarray, "block K"]:
    """The cells that each block trains on."""
    starts = block_starts(design)
    window = training_cells(starts, design.cells, design.train, design.guard, design.block)
    return window[:, :: design.stride]


def adapt(
    snapshots: Complex[Array, "frame line range N"],
    targets: Bool[Array, "frame doppler range"],
    is_empty: Bool[Array, "frame doppler range"],
    estimator: PyTree,
    design: Design,
) -> FilterOutput:
    """Empty cells do not train. Nor do the `targets`, if the design censors."""
    mode = design.mode
    frames, lines, cells, n = snapshots.shape
    starts = jnp.asarray(block_starts(design))
    windows = jnp.asarray(training_windows(design))
    flat = snapshots.reshape(-1, n)
    real = jnp.finfo(snapshots.dtype).dtype
    is_kept = mode.snapshots_holding(~is_empty)
    if design.censor:
        is_kept &= ~mode.snapshots_holding(targets)
    is_kept = is_kept.ravel().astype(real)
    varying = fields.varying_fields(estimator, snapshots)
    estimator = prepared(estimator, snapshots)

    @functools.partial(jax.checkpoint, static_argnums=1)
    def score_blocks(first: Array, count: int) -> PyTree:
        """Blocks are numbered along each line, and through the lines of all frames."""
        number = first.astype(jnp.int32) + np.arange(count, dtype=np.int32)
        line, block = jnp.divmod(number, len(starts))
        origin = (line * cells)[:, None]
        window = origin + _take(windows, block)
        start = origin + _take(starts, block)[:, None]

        factors = _censoring_factors(_take(is_kept, window))
        training = linalg.scaled(_take(flat, window), factors[..., None])
        if cells % design.block:
            under_test = _take(flat, start + np.arange(design.block, dtype=np.int32)[None])
        else:  # the blocks lie end to end, and need no gathering
            under_test = jax.lax.dynamic_slice_in_dim(
                flat.reshape(-1, design.block, n), first, count
            )
        local = fields.for_cells(estimator, varying, snapshots.shape[:-1], start[:, 0])
        return mode.score(as_covariance(local(training)), under_test)

    def along_range(scores: Array) -> Array:
        """Joins the blocks of each line, less the cells that the last one repeats."""
        scores = scores.reshape(frames, lines, -1, *scores.shape[2:])
        repeated = scores.shape[2] - cells
        if not repeated:
            return scores
        last = scores.shape[2] - design.block
        return jnp.concatenate([scores[:, :, :last], scores[:, :, last + repeated :]], 2)

    at_a_time = linalg.chunk_length(design.snapshots * n + mode.workspace)
    scores = linalg.in_ranges(score_blocks, frames * lines * len(starts), at_a_time)
    return mode.best(jax.tree.map(along_range, scores))


def _take(values: Array, index: Array) -> Array:
    return values.at[index].get(mode="promise_in_bounds")


def _censoring_factors(is_kept: Float[Array, "block K"]) -> Float[Array, "block K"]:
    """They zero the censored snapshots, and scale up the others to keep the covariance's size."""
    share = is_kept.mean(-1, keepdims=True)
    return jnp.where(share < MIN_UNCENSORED_SHARE, 1, is_kept * jax.lax.rsqrt(share))
