"""A quick estimate of how strong a target must be, from cells that a covariance has not seen.

It is made in NumPy, with diagonal loading in place of the projection, because each candidate would
take seconds to compile.
"""

import math

import numpy as np
from jaxtyping import Complex

from jaxcov.estimators import Autoregressive
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.fitting.sampling import Lines
from jaxcov.pipeline.stages.adaptation import training_windows

Training = Complex[np.ndarray, "block K N"]
Inverses = Complex[np.ndarray, "block N N"]

# The held-out cells: about so many numbers, in so many cells, each with so many steering vectors.
TESTED_ENTRIES = 2**13
TESTED_CELLS = 96, 768
TESTED_STEERING = 48
TAIL_QUANTILES = 0.8, 0.99  # the mean of their statistics between these stands for a threshold

MAX_UNDERSAMPLING = 2  # N / K, beyond which a higher floor would hide interference
MIN_LOAD = 1e-12  # of the snapshots' energy, which keeps the loaded matrix invertible
TINY = 1e-30  # keeps logarithms finite


def noise_edge(k: int, n: int) -> float:
    """How far over the noise power its sample eigenvalues reach, by the Marchenko-Pastur law."""
    return (1 + math.sqrt(min(n / k, MAX_UNDERSAMPLING))) ** 2


def needed_db(
    lines: Lines, design: Design, floor: float, model: Autoregressive | None = None
) -> float:
    """The target power that the design needs in held-out cells, the same ones each time.

    That is a threshold, taken from the highest of their statistics, over the filter's gain. With a
    `model`, the estimate has that structure.
    """
    rng = np.random.default_rng(0)
    _, cells, n = lines.shape
    count = int(np.clip(TESTED_ENTRIES // n, *TESTED_CELLS))
    usable = np.flatnonzero(lines.any(-1) & design.is_fitted)
    line, cell = np.divmod(rng.choice(usable, count), cells)
    steering = _some_steering(rng, design)
    tested = lines[line, cell] / math.sqrt(floor)

    # Cells of one block share an estimate, which is inverted once.
    blocks, block_of_cell = np.unique(line * cells + cell // design.block, return_inverse=True)
    block_line, block = np.divmod(blocks, cells)
    training = lines[block_line[:, None], training_windows(design)[block]] / math.sqrt(floor)
    inverse = _loaded_inverse(training) if model is None else _banded_inverse(training, model)

    gain = np.maximum(np.vecdot(steering, steering @ inverse).real, TINY)[block_of_cell]
    solved = (tested[:, None] @ inverse[block_of_cell])[:, 0]
    amf = (abs(solved @ steering.conj().T) ** 2 / gain).max(-1)
    # Half of the cell's own level comes out, as the receiver's statistic may take out any share.
    divisor = np.sqrt(np.maximum((solved * tested.conj()).real.sum(-1), TINY))
    first, last = (int(quantile * count) for quantile in TAIL_QUANTILES)
    log_threshold = np.sort(np.log10(amf / divisor + TINY))[first:last].mean()
    return 10 * float(log_threshold + np.log10(floor * divisor[:, None] / gain).mean())


def _some_steering(rng: np.random.Generator, design: Design) -> Complex[np.ndarray, "steering N"]:
    """At random Dopplers, and at directions that are evenly spread."""
    temporal, spatial = design.mode.steering_factors()
    doppler = rng.choice(np.flatnonzero(temporal.any(1)), TESTED_STEERING)
    evenly = np.linspace(0, spatial.shape[1], TESTED_STEERING, endpoint=False).astype(int)
    direction = rng.permutation(evenly)
    product = temporal[doppler, :, None] * spatial[doppler, None, direction]
    return product.reshape(TESTED_STEERING, design.dimension)


def _loaded_inverse(x: Training) -> Inverses:
    """What applies M^-1 to rows, for the loaded sample covariance of the non-zero snapshots.

    The snapshots are in units of the noise floor.
    """
    _, k, n = x.shape
    power = (abs(x) ** 2).sum(-1, keepdims=True)
    x = x * np.sqrt(k / np.maximum((power > 0).sum(1, keepdims=True), 1))
    load = k * noise_edge(k, n) + MIN_LOAD * power.sum(1, keepdims=True)
    if k < n:  # by Woodbury's identity
        inside = np.linalg.solve(x @ x.conj().mT + load * np.eye(k), x)
        return (np.eye(n) - x.conj().mT @ inside) * (k / load)
    return k * np.linalg.inv(x.conj().mT @ x + load * np.eye(n))


def _banded_inverse(x: Training, model: Autoregressive) -> Inverses:
    """The same for the windows of pulses, extended to the whole dwell as `Autoregressive` does."""
    blocks, _, n = x.shape
    channels = model.channels
    width = channels * model.window_length(n)
    windows = np.lib.stride_tricks.sliding_window_view(x, width, -1)[:, :, ::channels]
    windows = windows.reshape(blocks, -1, width)
    if channels == 1:
        windows = np.concatenate([windows, windows[..., ::-1].conj()], 1)
    first = _loaded_inverse(windows)
    last = first[..., -channels:]
    later = last @ np.linalg.solve(last[:, -channels:], last.conj().mT)

    inverse = np.zeros((blocks, n, n), first.dtype)
    for start in range(0, n - width + 1, channels):
        inverse[:, start : start + width, start : start + width] += later if start else first
    return inverse
