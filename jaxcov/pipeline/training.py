"""Chooses how far to train, by how well each candidate window cancels cells that it has not seen."""

import dataclasses
import math

import numpy as np
from jaxtyping import Complex, Float

from jaxcov.pipeline import layout
from jaxcov.pipeline.adaptation import windows
from jaxcov.pipeline.design import MOST_STEERING, Design

Cube = Complex[np.ndarray, "rows R N"]
STEPS = {"channels": 1, "pulses": 5, "both": 3}  # odd, so that the middle of a bin is a look
PRICE_DB = 0.25  # what a candidate must gain for each doubling of the number of estimates
LOOKS = 24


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
    scores = [score - PRICE_DB * math.log2(d.block) for d, score in _residues(cube, designs)]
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
        if np.median(coherence) < 0.35:
            return lag
    return 1  # coherent over any distance: not oversampled, but a steady signal


def _candidates(design: Design, shared: bool, stride: int) -> list[Design]:
    short, found = default_train(design), []
    for block, times in (1, 0), (4, 1), (8, 1.5), (16, 1.5), (16, 3), (16, 6):
        block = block if shared else 1
        room = (design.cells - block) // 2 - design.guard
        if (train := min(round(times * max(short, 16)) or short, room)) >= short:
            # Unless snapshots are plentiful, the near-copies among them pass for a low noise floor.
            sparse = train >= stride * short or train < stride * design.dimension
            step = stride if sparse else 1
            found.append(dataclasses.replace(design, block=block, train=train, stride=step))
    return found


def _residues(cube: Cube, designs: list[Design]) -> list[tuple[Design, float]]:
    """For each design, the mean dB of what its MVDR filters leave of the same held-out cells.

    That is the target power that they need, up to a constant. Diagonal loading at the noise floor
    stands in for the estimator, so that nothing has to be compiled.
    """
    rng, (rows, length, n) = np.random.default_rng(0), cube.shape
    cube = cube / math.sqrt(noise_floor(cube))
    count = int(np.clip(2**13 // n, 48, 512))
    row, cell = rng.integers(rows, size=count), rng.integers(length, size=count)
    temporal, spatial = layout.factors(designs[0])
    f = rng.choice(np.flatnonzero(temporal.any(1)), LOOKS)
    looks = temporal[f, :, None] * spatial[f, None, rng.integers(spatial.shape[1], size=LOOKS)]
    looks = looks.reshape(LOOKS, n)
    scored = []
    for design in designs:
        x = cube[row[:, None], windows(design)[cell // design.block]]
        left = _left(x, cube[row, cell], looks)
        scored.append((design, float(10 * np.log10(left + 1e-30).mean())))
    return scored


def _left(
    x: Complex[np.ndarray, "I K N"], cell: Complex[np.ndarray, "I N"], looks: np.ndarray
) -> Float[np.ndarray, "I looks"]:
    k, n = x.shape[1:]
    load = k * (1 + math.sqrt(n / k)) ** 2 + 1e-12 * (abs(x) ** 2).sum((1, 2), keepdims=True)
    if k < n:
        inside = np.linalg.solve(x.conj() @ x.mT + load * np.eye(k), x.conj() @ looks.T)
        weights = looks.T - x.mT @ inside
    else:
        weights = np.linalg.solve(x.mT @ x.conj() + load * np.eye(n), looks.T)
    gain = (weights * looks.T.conj()).real.sum(1)
    return abs((cell[:, None] @ weights.conj())[:, 0] / gain) ** 2
