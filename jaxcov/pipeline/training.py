"""Chooses how far to train, by how well each window cancels cells that it has not seen."""

import dataclasses
import math

import numpy as np
from jaxtyping import Complex

from jaxcov.pipeline import layout
from jaxcov.pipeline.adaptation import windows
from jaxcov.pipeline.design import MOST_STEERING, Design

Cube = Complex[np.ndarray, "rows R N"]
STEPS = {"channels": 1, "pulses": 5, "both": 3}  # odd, so that the middle of a bin is a look
PRICE_DB = 0.25  # what a candidate must gain for each doubling of the number of estimates
LOOKS = 48
OUTLIER = 100  # times the median power: the receiver would keep such a cell out of training


def default_train(design: Design) -> int:
    """2 N cells on each side, from 8 to 20: a short window, for interference that changes fast."""
    return max(8, min(2 * design.dimension, 20, (design.cells - 1) // 2 - design.guard))


def choose_window(cube: Cube, design: Design, shared: bool) -> Design:
    """The design with its block, window and stride. `shared` allows blocks of several cells."""
    steps = STEPS[design.adapt]
    if design.adapt == "both" and steps * design.looks * design.dimension > MOST_STEERING // 4:
        steps = 1
    design = dataclasses.replace(design, censor=True, steps=steps)
    designs = list(dict.fromkeys(_candidates(design, shared, _stride(cube))))
    scores = _needs(cube, designs) - PRICE_DB * np.log2([design.block for design in designs])
    return designs[int(np.argmin(scores))]


def noise_floor(cube: Cube) -> float:
    """A low eigenvalue of each row's covariance over all ranges, pooled over the rows."""
    rows = cube[:: math.ceil(len(cube) / 64), :: max(cube.shape[1] // 512, 1)]
    d = np.linalg.svd(rows, compute_uv=False)[:, : max(rows.shape[1] // 2, 1)] ** 2
    d = d / max(rows.shape[1:])
    low = [np.quantile(row[row > 1e-11 * row[0]], 0.25) for row in d if row[0] > 0]
    return float(np.median(low)) if low else 1.0


def _stride(cube: Cube) -> int:
    """How many cells apart snapshots are nearly independent, from their median coherence."""
    rows = cube[:: math.ceil(len(cube) / 64)]
    # Signs, so that every sample counts alike and no strong reflector decides.
    signs = np.sign(np.fft.fft(rows, axis=-1))
    for lag in range(1, 4):
        coherence = abs((signs[:, lag:] * signs[:, :-lag].conj()).mean(1))
        if np.median(coherence) < 0.45:
            return lag
    return 1  # coherent over any distance: not oversampled, but a steady signal


def _candidates(design: Design, shared: bool, stride: int) -> list[Design]:
    short, found = default_train(design), []
    for block, times in (1, 0), (2, 0), (4, 0), (8, 1.5), (16, 1.5), (16, 3), (16, 6):
        block = block if shared else 1
        room = (design.cells - block) // 2 - design.guard
        if (train := min(round(times * max(short, 16)) or short, room)) >= short:
            # Unless snapshots are plentiful, the near-copies among them pass for a low noise floor.
            sparse = train >= stride * short or train < stride * design.dimension
            step = stride if sparse else 1
            found.append(dataclasses.replace(design, block=block, train=train, stride=step))
    return found


def _needs(cube: Cube, designs: list[Design]) -> list[float]:
    """For each design, the target power in dB that it needs in the same held-out cells.

    That is a threshold, taken from the highest of their statistics, over the filter's gain.
    Diagonal loading at the noise floor stands in for the estimator, so nothing has to be compiled.
    """
    rng, (rows, length, n) = np.random.default_rng(0), cube.shape
    cube = cube / math.sqrt(noise_floor(cube))
    count = int(np.clip(2**13 // n, 64, 768))
    row, cell = rng.integers(rows, size=count), rng.integers(length, size=count)
    temporal, spatial = layout.factors(designs[0])
    f = rng.choice(np.flatnonzero(temporal.any(1)), LOOKS)
    a = rng.permutation(np.linspace(0, spatial.shape[1], LOOKS, endpoint=False).astype(int))
    looks = (temporal[f, :, None] * spatial[f, None, a]).reshape(LOOKS, n)
    tested, needs = cube[row, cell], []
    for design in designs:
        x = cube[row[:, None], windows(design)[cell // design.block]]
        solved = _solve(x, np.concatenate([np.tile(looks, (count, 1, 1)), tested[:, None]], 1))
        gain = np.maximum((solved[:, :-1] * looks.conj()).real.sum(-1), 1e-30)
        peak = (abs(solved[:, -1] @ looks.conj().T) ** 2 / gain).max(-1)
        # Half of the cell's own level comes out, as the receiver's statistic may take out any.
        level = np.sqrt(np.maximum((solved[:, -1] * tested.conj()).real.sum(-1), 1e-30))
        ranked = np.sort(np.log10(peak / level + 1e-30))
        threshold = ranked[int(0.8 * count) : int(0.99 * count)].mean()
        needs.append(10 * float(threshold + np.log10(level[:, None] / gain).mean()))
    return needs


def _solve(
    x: Complex[np.ndarray, "I K N"], rows: Complex[np.ndarray, "I A N"]
) -> Complex[np.ndarray, "I A N"]:
    """M^-1 on each row, for a loaded sample covariance M with outliers scaled down."""
    k, n = x.shape[1:]
    power = (abs(x) ** 2).sum(-1, keepdims=True)
    x = x * np.sqrt(np.minimum(OUTLIER * np.median(power, 1, keepdims=True) / (power + 1e-30), 1))
    load = k * (1 + math.sqrt(min(n / k, 2))) ** 2 + 1e-12 * power.sum(1, keepdims=True)
    if k < n:
        inside = rows @ x.conj().mT @ np.linalg.inv(x @ x.conj().mT + load * np.eye(k))
        return (rows - inside @ x) * (k / load)
    return k * rows @ np.linalg.inv(x.conj().mT @ x + load * np.eye(n))
