"""Chooses the training cells, by how well each window cancels cells that it has not seen.

The choice is made in NumPy, with diagonal loading in place of the estimator, because each
candidate would take seconds to compile.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from jaxcov.pipeline.design import Design
from jaxcov.pipeline.fitting import occupied
from jaxcov.pipeline.fitting.sampling import Lines, few_snapshots
from jaxcov.pipeline.frames import thinned
from jaxcov.pipeline.stages.adaptation import training_windows
from jaxcov.pipeline.stages.cfar import DYNAMIC_RANGE

GUARD = 3  # cells on each side, which hold the main lobe of a Blackman taper
CELLS_PER_GUARD = 6  # on a short range axis, the guards take no more than a third of it
# The short window, in cells on each side. Within these it has K = 4 N, which costs the SCM 1.2 dB.
MIN_SHORT_TRAIN = 8
MAX_SHORT_TRAIN = 20
LONG_TRAIN_UNIT = 16  # cells on each side, of which the long windows are multiples


class Shape(NamedTuple):
    block: int
    length: float | None  # in units of the short window or LONG_TRAIN_UNIT; None for the short one


# From what follows changing clutter best to what estimates steady interference best.
SHAPES = (
    *(Shape(block, None) for block in (1, 2, 4)),
    Shape(8, 1.5),
    *(Shape(16, length) for length in (1.5, 3, 7)),
)
LARGE_DIMENSION = 64  # above it, an estimate for each cell or two is too slow to offer
MIN_LARGE_BLOCK = 4

PRICE_DB = 0.12  # what a window must gain for each doubling of the work; about `_needed_db`'s error
MIN_CLEAR_SHARE = 0.5  # of the snapshots that hold no target, for a choice to rest on them
MAX_LINES = 64  # that the noise floor and the correlation along range rest on

# The held-out cells: about so many numbers, in so many cells, each with so many steering vectors.
TESTED_ENTRIES = 2**13
TESTED_CELLS = 96, 768
TESTED_STEERING = 48
TAIL_QUANTILES = 0.8, 0.99  # the mean of their statistics between these stands for a threshold

NOISE_QUANTILE = 0.25  # of the eigenvalues, so that interference may fill three quarters of them
FIRST_FLOOR = 3  # times the noise floor: where the search for a pooled floor starts,
FLOOR_STEP = 4  # the factor of each step down,
MAX_FLOOR_STEPS = 6  # and how many there are, which spans 36 dB
MAX_UNDERSAMPLING = 2  # N / K, beyond which a higher floor would hide interference

MAX_STRIDE = 3
MAX_COHERENCE = 0.45  # of independent cells' signs; a Hann taper leaves 0.55 on neighbours
MIN_LOAD = 1e-12  # of the snapshots' energy, which keeps the loaded matrix invertible
TINY = 1e-30  # keeps logarithms finite


def default_guard(cells: int) -> int:
    return min(GUARD, (cells - 1) // CELLS_PER_GUARD)


def default_train(design: Design) -> int:
    """The short window, for interference that changes fast, as far as the range axis allows."""
    wanted = min(max(2 * design.dimension, MIN_SHORT_TRAIN), MAX_SHORT_TRAIN)
    room = (design.cells - 1) // 2 - design.guard
    return max(min(wanted, room), 1)


def without_targets(
    lines: Lines, spectra: Complex[np.ndarray, "frame doppler range channel"], design: Design
) -> Lines | None:
    """`lines`, with zeros where targets fill them; None if that leaves too little to choose by."""
    filled = design.mode.snapshots_holding(occupied.by_glaring_echoes(spectra, design))
    clear = np.where(filled.reshape(-1, design.cells, 1), 0, lines)
    return clear if clear[:, design.is_fitted].any(-1).mean() >= MIN_CLEAR_SHARE else None


def choose_window(lines: Lines | None, design: Design, shared: bool, stride: int) -> Design:
    """The design with its block, window and stride; with no snapshots, the longest window.

    `shared` allows blocks of several cells.
    """
    design = dataclasses.replace(design, censor=True, steps=design.mode.default_steps)
    candidates = list(dict.fromkeys(_candidates(design, shared, stride)))
    if lines is None:
        return candidates[-1]
    if design.scale_free:  # the noise's level along range is the CFAR's to follow
        noise = np.median((abs(lines) ** 2).mean(-1, keepdims=True), axis=0)
        lines = lines / np.sqrt(np.where(noise > 0, noise, 1))
    floor = noise_floor(lines[:, design.is_fitted])
    shortest = {each.block: each.train for each in reversed(candidates)}

    def cost_db(candidate: Design) -> float:
        # Between windows that do about as well, the longer dilutes the targets in it more.
        merit = candidate.block * candidate.train / shortest[candidate.block]
        return _needed_db(lines, candidate, floor) - PRICE_DB * math.log2(merit)

    return min(candidates, key=cost_db)


def pooled_floor(lines: Lines, design: Design) -> float:
    """One floor for the whole frame: the highest that needs about the weakest target.

    A window of fewer snapshots than N sees little of the noise, so the floors of neighbouring
    blocks would differ by chance, and their levels with them.
    """
    if not lines[:, design.is_fitted].any():
        return 1.0
    floor = FIRST_FLOOR * noise_floor(lines[:, design.is_fitted])
    needed_db = _needed_db(lines, design, floor)
    for _ in range(MAX_FLOOR_STEPS):
        lower_db = _needed_db(lines, design, floor / FLOOR_STEP)
        # A lower floor also nulls more of what a target leaks into training, so it must gain more.
        if lower_db > needed_db - 2 * PRICE_DB:
            break
        floor /= FLOOR_STEP
        needed_db = lower_db
    return floor * _noise_edge(design.snapshots, design.dimension)


def noise_floor(lines: Lines) -> float:
    """A low eigenvalue of each line's covariance over all ranges, pooled over the lines."""
    lines = few_snapshots(lines, MAX_LINES)
    _, cells, n = lines.shape
    well_sampled = max(cells // 2, 1)
    eigenvalues = np.linalg.svd(lines, compute_uv=False)[:, :well_sampled] ** 2 / max(cells, n)
    floors = [
        np.quantile(values[values > DYNAMIC_RANGE * values[0]], NOISE_QUANTILE)
        for values in eigenvalues
        if values[0] > 0
    ]
    return float(np.median(floors)) if floors else 1.0


def decorrelation(lines: Lines) -> int:
    """How many cells apart snapshots are nearly independent, from their median coherence."""
    # Signs, so that every sample counts alike and no strong reflector decides.
    signs = np.sign(np.fft.fft(thinned(lines, MAX_LINES), axis=-1))
    for lag in range(1, min(MAX_STRIDE + 1, lines.shape[1])):
        coherence = abs((signs[:, lag:] * signs[:, :-lag].conj()).mean(1))
        if np.median(coherence) < MAX_COHERENCE:
            return lag
    return 1  # coherent over any distance: not oversampled, but a steady signal


def _noise_edge(k: int, n: int) -> float:
    """How far over the noise power its sample eigenvalues reach, by the Marchenko-Pastur law."""
    return (1 + math.sqrt(min(n / k, MAX_UNDERSAMPLING))) ** 2


def _candidates(design: Design, shared: bool, stride: int) -> list[Design]:
    short = default_train(design)
    found = []
    for shape in SHAPES:
        if design.dimension > LARGE_DIMENSION and shape.block < MIN_LARGE_BLOCK:
            continue
        block = shape.block if shared else 1
        wanted = round(shape.length * max(short, LONG_TRAIN_UNIT)) if shape.length else short
        train = min(wanted, (design.cells - block) // 2 - design.guard)
        if train < short:
            continue
        # Unless snapshots are plentiful, the near-copies among them pass for a low noise floor.
        can_spare = train >= stride * short
        is_scarce = train < stride * design.dimension
        step = stride if can_spare or is_scarce else 1
        found.append(dataclasses.replace(design, block=block, train=train, stride=step))
    return found or [dataclasses.replace(design, train=short)]


def _needed_db(lines: Lines, design: Design, floor: float) -> float:
    """The target power that the design needs in held-out cells, the same ones each time.

    That is a threshold, taken from the highest of their statistics, over the filter's gain.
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
    inverse = _loaded_inverse(training)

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


def _loaded_inverse(x: Complex[np.ndarray, "block K N"]) -> Complex[np.ndarray, "block N N"]:
    """What applies M^-1 to rows, for the loaded sample covariance of the non-zero snapshots.

    The snapshots are in units of the noise floor.
    """
    _, k, n = x.shape
    power = (abs(x) ** 2).sum(-1, keepdims=True)
    x = x * np.sqrt(k / np.maximum((power > 0).sum(1, keepdims=True), 1))
    load = k * _noise_edge(k, n) + MIN_LOAD * power.sum(1, keepdims=True)
    if k < n:  # by Woodbury's identity
        inside = np.linalg.solve(x @ x.conj().mT + load * np.eye(k), x)
        return (np.eye(n) - x.conj().mT @ inside) * (k / load)
    return k * np.linalg.inv(x.conj().mT @ x + load * np.eye(n))
