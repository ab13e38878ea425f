"""Chooses how far to train, by how well each window cancels cells that it has not seen."""

import dataclasses
import math

import numpy as np
from jaxtyping import Complex

from jaxcov.pipeline import filters, layout, targets
from jaxcov.pipeline.adaptation import windows
from jaxcov.pipeline.design import MOST_STEERING, Design
from jaxcov.pipeline.frames import thinned

Cube = Complex[np.ndarray, "rows R N"]
STEPS = {"channels": 1, "pulses": 5, "both": 3}  # odd, so that the middle of a bin is a look
PRICE_DB = 0.12  # what a candidate must gain for each doubling of the number of estimates
LOOKS = 48


def default_train(design: Design) -> int:
    """2 N cells on each side, from 8 to 20: a short window, for interference that changes fast."""
    return max(8, min(2 * design.dimension, 20, (design.cells - 1) // 2 - design.guard))


def without_targets(
    cube: Cube, cells: Complex[np.ndarray, "F P C R"], design: Design
) -> Cube | None:
    """`cube`, with zeros where targets fill it; None if that leaves too little to choose by."""
    filled = targets.glaring(filters.doppler_spectra(cells, design), design)
    filled = filled if design.adapt == "channels" else filled[:, [0] * design.rows]
    clear = np.where(filled.reshape(-1, design.cells, 1), 0, cube)
    return clear if clear.any(-1).mean() >= 0.5 else None


def choose_window(cube: Cube | None, design: Design, shared: bool, stride: int) -> Design:
    """The design with its block, window and stride; with no cube, the longest window.

    `shared` allows blocks of several cells.
    """
    steps = STEPS[design.adapt]
    if design.adapt == "both" and steps * design.looks * design.dimension > MOST_STEERING // 4:
        steps = 1
    design = dataclasses.replace(design, censor=True, steps=steps)
    designs = list(dict.fromkeys(_candidates(design, shared, stride)))
    if cube is None:
        return designs[-1]
    floor = noise_floor(cube)
    needs = np.array([_need(cube, design, floor) for design in designs])
    # Between windows that do about as well, the longer dilutes the targets in it more.
    shortest = {d.block: d.train for d in reversed(designs)}
    merits = [d.block * d.train / shortest[d.block] for d in designs]
    return designs[int(np.argmin(needs - PRICE_DB * np.log2(merits)))]


def pooled_floor(cube: Cube, design: Design) -> float:
    """One floor for the whole frame: the highest that needs about the weakest target.

    A window of fewer snapshots than N sees little of the noise, so the floors of neighbouring
    blocks would differ by chance, and their levels with them.
    """
    if not cube.any():
        return 1.0
    floor = 3 * noise_floor(cube)
    need = _need(cube, design, floor)
    # A lower floor also nulls more of what a target leaks into training, so it must gain clearly.
    for _ in range(6):
        if (lower := _need(cube, design, floor / 4)) > need - 2 * PRICE_DB:
            break
        floor, need = floor / 4, lower
    return floor * _spread(design.snapshots, design.dimension)


def _spread(k: int, n: int) -> float:
    """How far over the noise power its sample eigenvalues reach, as far as a floor follows."""
    return (1 + math.sqrt(min(n / k, 2))) ** 2


def noise_floor(cube: Cube) -> float:
    """A low eigenvalue of each row's covariance over all ranges, pooled over the rows."""
    rows = thinned(cube, 64)[:, :: max(cube.shape[1] // 512, 1)]
    d = np.linalg.svd(rows, compute_uv=False)[:, : max(rows.shape[1] // 2, 1)] ** 2
    d = d / max(rows.shape[1:])
    low = [np.quantile(row[row > 1e-11 * row[0]], 0.25) for row in d if row[0] > 0]
    return float(np.median(low)) if low else 1.0


def decorrelation(cube: Cube) -> int:
    """How many cells apart snapshots are nearly independent, from their median coherence."""
    rows = thinned(cube, 64)
    # Signs, so that every sample counts alike and no strong reflector decides.
    signs = np.sign(np.fft.fft(rows, axis=-1))
    for lag in range(1, 4):
        coherence = abs((signs[:, lag:] * signs[:, :-lag].conj()).mean(1))
        if np.median(coherence) < 0.45:
            return lag
    return 1  # coherent over any distance: not oversampled, but a steady signal


def _candidates(design: Design, shared: bool, stride: int) -> list[Design]:
    short, found = default_train(design), []
    shapes = (1, 0), (2, 0), (4, 0), (8, 1.5), (16, 1.5), (16, 3), (16, 7)
    for block, times in shapes[2 if design.dimension > 64 else 0 :]:
        block = block if shared else 1
        room = (design.cells - block) // 2 - design.guard
        if (train := min(round(times * max(short, 16)) or short, room)) >= short:
            # Unless snapshots are plentiful, the near-copies among them pass for a low noise floor.
            sparse = train >= stride * short or train < stride * design.dimension
            step = stride if sparse else 1
            found.append(dataclasses.replace(design, block=block, train=train, stride=step))
    return found or [dataclasses.replace(design, train=short)]


def _need(cube: Cube, design: Design, floor: float) -> float:
    """The target power in dB that the design needs in held-out cells, the same ones each time.

    That is a threshold, taken from the highest of their statistics, over the filter's gain.
    Diagonal loading at the noise floor stands in for the estimator, so nothing has to be compiled.
    """
    rng, (_, length, n) = np.random.default_rng(0), cube.shape
    count = int(np.clip(2**13 // n, 96, 768))
    row, cell = np.divmod(rng.choice(np.flatnonzero(cube.any(-1)), count), length)
    temporal, spatial = layout.factors(design)
    f = rng.choice(np.flatnonzero(temporal.any(1)), LOOKS)
    a = rng.permutation(np.linspace(0, spatial.shape[1], LOOKS, endpoint=False).astype(int))
    looks = (temporal[f, :, None] * spatial[f, None, a]).reshape(LOOKS, n)
    tested = cube[row, cell] / math.sqrt(floor)
    blocks, which = np.unique(row * length + cell // design.block, return_inverse=True)
    x = cube[blocks[:, None] // length, windows(design)[blocks % length]] / math.sqrt(floor)
    inverse = _inverse(x)
    gain = np.maximum(np.vecdot(looks, looks @ inverse).real, 1e-30)[which]
    solved = (tested[:, None] @ inverse[which])[:, 0]
    peak = (abs(solved @ looks.conj().T) ** 2 / gain).max(-1)
    # Half of the cell's own level comes out, as the receiver's statistic may take out any.
    level = np.sqrt(np.maximum((solved * tested.conj()).real.sum(-1), 1e-30))
    threshold = np.sort(np.log10(peak / level + 1e-30))[int(0.8 * count) : int(0.99 * count)].mean()
    return 10 * float(threshold + np.log10(floor * level[:, None] / gain).mean())


def _inverse(x: Complex[np.ndarray, "I K N"]) -> Complex[np.ndarray, "I N N"]:
    """What applies M^-1 to rows, for the loaded sample covariance of the non-zero snapshots."""
    k, n = x.shape[1:]
    power = (abs(x) ** 2).sum(-1, keepdims=True)
    x = x * np.sqrt(k / np.maximum((power > 0).sum(1, keepdims=True), 1))
    load = k * _spread(k, n) + 1e-12 * power.sum(1, keepdims=True)
    if k < n:
        inside = np.linalg.solve(x @ x.conj().mT + load * np.eye(k), x)
        return (np.eye(n) - x.conj().mT @ inside) * (k / load)
    return k * np.linalg.inv(x.conj().mT @ x + load * np.eye(n))
