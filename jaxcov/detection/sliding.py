"""`scan`: estimate and detect in every cell of a cube.

The receiver has a sliding window of its own, and both are needed. `scan` is the textbook detector,
with an estimate for each cell and a statistic for every steering vector. The receiver shares one
estimate over a block of cells, censors targets, and keeps only the best steering vector.
"""

import functools
import inspect
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact, Int, PyTree

from jaxcov import checks, linalg
from jaxcov._core.covariance import Covariance, CovarianceLike, as_covariance
from jaxcov.detection import fields
from jaxcov.detection.correlated import warn_if_correlated
from jaxcov.detection.statistics import Detector, amf
from jaxcov.detection.windows import Window
from jaxcov.estimators.base import as_pytree, core_rank, prepared

Cube = Inexact[Array, "*batch R N"]
Counts = int | tuple[int, int]

# Sizes the chunks: the numbers held for one cell's estimate, over K N / 2. The snapshots take 2,
# and the rest is an allowance for their decomposition.
WORKING_SET_FACTOR = 3
# These vary over the cells as an estimator's fields may. No field can have such a name.
WEIGHTS = "the weights"
STEERING = "the steering"


def scan(
    cube: Inexact[ArrayLike, "*batch R N"],
    steering: Inexact[ArrayLike, "... N"],
    estimator: Callable[[Array], CovarianceLike],
    *,
    train: Counts,
    guard: Counts,
    detector: Callable[[Covariance, Array, Array], PyTree] = amf,
    stride: Counts = 1,
    weights: Float[ArrayLike, "... R"] | None = None,
) -> PyTree:
    """The detector's statistic in every range cell, each with its own covariance estimate.

    Cells are taken in chunks, for the gradient too, so that the snapshots of all cells are never
    held at once. Sharded leading axes stay sharded.

    Args:
        cube: A snapshot of length N for each of R range cells.
        steering: Rows (A, N); or rows (..., A, N) that broadcast over the cube's axes before R; or
            one vector (N,), for which the result has no A axis.
        estimator: An estimator, or any function from snapshots (..., K, N) to covariances. An
            estimator's array fields broadcast over (..., R).
        train: Training cells on each side. Near an end of the range axis they slide inward, so
            that there are always K = 2 * train. A pair (Doppler, range) takes the cube as
            (..., D, R, N), and trains on a rectangle less the guard rectangle. Doppler wraps.
        guard: Cells left out on each side of the cell under test; a pair if `train` is one.
        detector: `amf`, `kelly`, `ace`, or a function with their signature. It may return a pytree.
        stride: Past the guard cells, only every so many cells train, and there are still K. Give it
            where a taper or padding has correlated the neighbours: 3 for a Hann taper, times the
            padding. With a pair for `train` it holds on both axes, or may be a pair too, and
            K is that of a coarser grid.
        weights: Each cell's weight as a training cell, 0 or more. They broadcast over (..., R). A
            zero leaves a known target or a blanked cell out of training, and it is still tested.
            The window reaches no further for that. If its weights are all zero, they count as 1.

    Returns:
        The statistic (..., R, A) for each cell and steering vector, or the detector's tree of them.

    Raises:
        ValueError: If the shapes disagree, the training and guard cells do not fit the cube, a
            weight is negative, or `estimator` is not an estimator.
        TypeError: If `detector` is not a function.

    Warns:
        UserWarning: If the training cells of a concrete cube are plainly correlated.

    Examples:
        >>> from jaxcov import FML
        >>> cube = jnp.zeros((9, 2)).at[4].set(3.0)  # a target in range cell 4
        >>> statistic = scan(cube, jnp.ones(2), FML(1.0), train=2, guard=1)
        >>> int(statistic.argmax()), round(float(statistic.max()))
        (4, 18)
    """
    given = checks.as_operand(cube)
    steering = checks.as_inexact(steering)
    window = Window.of(train, guard, stride)
    _check_shapes(given.shape, steering.shape, window)
    checks.check_detector(detector)
    estimator = as_pytree(estimator)
    warn_if_correlated(given, window)
    cube = jnp.asarray(given) if isinstance(given, np.ndarray) else given

    # What varies over the cells, by name, with the number of last axes that a device needs whole.
    varying = fields.varying_fields(estimator, cube)
    whole_axes = {name: window.axes + core_rank(estimator, name) for name in varying}
    if weights is not None:
        varying[WEIGHTS] = _as_weights(weights, cube, estimator)
        whole_axes[WEIGHTS] = window.axes
    if steering.ndim > 2:
        varying[STEERING] = steering[..., None, :, :]
        whole_axes[STEERING] = window.axes + 2

    def scan_shard(cube: Cube, *values: Array) -> PyTree:
        own = dict(zip(varying, values, strict=True))
        shared = None if STEERING in own else steering

        def scan_on(platform: str) -> PyTree:
            return _scan(cube, shared, estimator, own, window, detector, platform)

        return linalg.by_platform(scan_on, cube)

    core_axes = [min(whole_axes[name], value.ndim) for name, value in varying.items()]
    return linalg.over_shards(scan_shard, (cube, *varying.values()), [window.axes + 1, *core_axes])


def _check_shapes(cube: tuple[int, ...], steering: tuple[int, ...], window: Window) -> None:
    if len(cube) <= window.axes or not steering or steering[-1] != cube[-1]:
        hint = checks.transposition(steering, cube[-1] if cube else 0)
        hint = hint or "; transpose the cube so that range, then the adaptive axis, come last"
        axes = "R, N" if window.axes == 1 else "D, R, N"
        raise ValueError(
            f"expected a cube (..., {axes}) and steering (A, N), got {cube} and {steering}{hint}"
        )
    if not fields.spans(steering[:-2], cube[:-2]):
        raise ValueError(
            f"steering {steering} must be (A, N), or have leading axes that broadcast over the "
            f"cube's {cube[:-2]}; to search a grid of vectors, reshape it to (-1, {cube[-1]})"
        )
    window.check_fits(cube[:-1])


def _as_weights(weights: ArrayLike, cube: Cube, estimator: PyTree) -> checks.AnyArray:
    converted = checks.as_operand(weights)
    checks.check_parameter("weights", weights if isinstance(weights, np.ndarray) else converted)
    fields.check_spans("weights", converted.shape, cube.shape[:-1])
    try:
        inspect.signature(estimator).bind(cube, weights=converted)
    except TypeError:
        raise ValueError(
            "with weights, the estimator is called as estimator(x, weights=w); give your function "
            "that argument"
        ) from None
    return converted.astype(checks.real_dtype(cube.dtype))


@functools.partial(jax.jit, static_argnames=("window", "detector", "platform"))
def _scan(
    cube: Cube,
    steering: Inexact[Array, "A N"] | None,
    estimator: PyTree,
    varying: fields.Fields,
    window: Window,
    detector: Detector,
    platform: str,
) -> PyTree:
    """Lays the batch's range axes end to end, and walks along them in chunks of cells."""
    *_, dimension = cube.shape
    cells_shape = cube.shape[:-1]
    cell_count = math.prod(cells_shape)
    cells = cube.reshape(cell_count, dimension)
    own_fields = {name: each for name, each in varying.items() if name not in (WEIGHTS, STEERING)}
    estimator = prepared(estimator, cube)

    def estimate(index: Int[Array, " size"]) -> Covariance:
        training = window.around(index, cells_shape)
        snapshots = cells.at[training].get(mode="promise_in_bounds")
        own_estimator = fields.for_cells(estimator, own_fields, cells_shape, index)
        if WEIGHTS not in varying:
            return as_covariance(own_estimator(snapshots))
        weights = fields.at_cells(varying[WEIGHTS], 0, cells_shape, training)
        # An estimate from no cells would have no scale, and its statistic no meaning.
        weights = jnp.where((weights == 0).all(-1, keepdims=True), 1, weights)
        return as_covariance(own_estimator(snapshots, weights=weights))

    def detect(cov: Covariance, start: Int[Array, ""], size: int) -> PyTree:
        under_test = jax.lax.dynamic_slice_in_dim(cells, start, size)
        if steering is not None:
            return detector(cov, under_test, steering)
        index = start + jnp.arange(size, dtype=start.dtype)
        return detector(cov, under_test, fields.at_cells(varying[STEERING], 2, cells_shape, index))

    # Many steering vectors limit how many cells are tested at once, but not how many estimated.
    entries = math.prod((varying[STEERING] if steering is None else steering).shape[-2:])
    tested_at_once = linalg.chunk_length(entries, platform)

    # The gradient computes each chunk again, rather than storing the snapshots of them all.
    @functools.partial(jax.checkpoint, static_argnums=1)
    def scan_chunk(start: Int[Array, ""], size: int) -> PyTree:
        cov = estimate(start + jnp.arange(size, dtype=start.dtype))
        if size <= tested_at_once:
            return detect(cov, start, size)

        @functools.partial(jax.checkpoint, static_argnums=1)
        def detect_part(first: Int[Array, ""], count: int) -> PyTree:
            part = cov._over_batch(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, first, count))
            return detect(part, start + first, count)

        return linalg.in_ranges(detect_part, size, tested_at_once)

    working_set = WORKING_SET_FACTOR * window.size // 2 * dimension
    at_once = linalg.chunk_length(working_set, platform)
    if platform != "cpu":
        at_once = linalg.one_calls_worth(at_once, min(window.size, dimension))
    statistics = linalg.in_ranges(scan_chunk, cell_count, at_once)
    return jax.tree.map(lambda each: each.reshape(cells_shape + each.shape[1:]), statistics)
