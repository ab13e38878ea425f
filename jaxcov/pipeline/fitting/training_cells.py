"""Chooses the training cells, by how well each window cancels cells that it has not seen."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from jaxcov import rounding
from jaxcov.estimators import Autoregressive
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.fitting import occupied
from jaxcov.pipeline.fitting.held_out import needed_db, noise_edge
from jaxcov.pipeline.fitting.sampling import Lines, few_snapshots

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

PRICE_DB = 0.12  # what a window must gain for each doubling of the work; about `needed_db`'s error
MIN_CLEAR_SHARE = 0.5  # of the snapshots that hold no target, for a choice to rest on them
MAX_LINES = 64  # that the noise floor rests on

NOISE_QUANTILE = 0.25  # of the eigenvalues, so that interference may fill three quarters of them
FIRST_FLOOR = 3  # times the noise floor: where the search for a pooled floor starts,
FLOOR_STEP = 4  # the factor of each step down,
MAX_FLOOR_STEPS = 6  # and how many there are, which spans 36 dB


def default_guard(design: Design) -> int:
    return min(GUARD * design.range_stretch, (design.cells - 1) // CELLS_PER_GUARD)


def default_train(design: Design) -> int:
    """The short window, for interference that changes fast, as far as the range axis allows."""
    wanted = min(max(2 * design.dimension, MIN_SHORT_TRAIN), MAX_SHORT_TRAIN)
    room = (design.cells - 1) // 2 - design.guard
    return max(min(wanted * design.range_stretch, room), 1)


def without_targets(
    lines: Lines, spectra: Complex[np.ndarray, "frame doppler range channel"], design: Design
) -> Lines | None:
    """`lines`, with zeros in the blanked cells and the targets'; None if too little is left."""
    filled = design.mode.snapshots_holding(occupied.by_glaring_echoes(spectra, design))
    is_left_out = filled.reshape(-1, design.cells) | design.is_blanked
    clear = np.where(is_left_out[..., None], 0, lines)
    return clear if clear[:, design.is_fitted].any(-1).mean() >= MIN_CLEAR_SHARE else None


def choose_window(
    lines: Lines | None,
    design: Design,
    shared: bool,
    model: Autoregressive | None = None,
    floor: float | None = None,
) -> Design:
    """The design with its block, window and stride; with no snapshots, the longest window.

    `shared` allows blocks of several cells. `model` and `floor` are those of `needed_db`, and the
    floor is by default the noise's.
    """
    design = dataclasses.replace(design, censor=True, steps=design.mode.default_steps)
    candidates = list(dict.fromkeys(_candidates(design, shared)))
    if lines is None:
        return candidates[-1]
    if design.scale_free:  # the noise's level along range is the CFAR's to follow
        noise = np.median((abs(lines) ** 2).mean(-1, keepdims=True), axis=0)
        lines = lines / np.sqrt(np.where(noise > 0, noise, 1))
    floor = floor or noise_floor(lines[:, design.is_fitted])
    shortest = {each.block: each.train for each in reversed(candidates)}

    def cost_db(candidate: Design) -> float:
        # Between windows that do about as well, the longer dilutes the targets in it more.
        merit = candidate.block * candidate.train / shortest[candidate.block]
        return needed_db(lines, candidate, floor, model) - PRICE_DB * math.log2(merit)

    return min(candidates, key=cost_db)


def pooled_floor(lines: Lines, design: Design) -> float:
    """One floor for the whole frame: the highest that needs about the weakest target.

    A window of fewer snapshots than N sees little of the noise, so the floors of neighbouring
    blocks would differ by chance, and their levels with them.
    """
    if not lines[:, design.is_fitted].any():
        return 1.0
    floor = FIRST_FLOOR * noise_floor(lines[:, design.is_fitted])
    best_db = needed_db(lines, design, floor)
    for _ in range(MAX_FLOOR_STEPS):
        lower_db = needed_db(lines, design, floor / FLOOR_STEP)
        # A lower floor also nulls more of what a target leaks into training, so it must gain more.
        if lower_db > best_db - 2 * PRICE_DB:
            break
        floor /= FLOOR_STEP
        best_db = lower_db
    return floor * noise_edge(design.snapshots, design.dimension)


def noise_floor(lines: Lines) -> float:
    """A low eigenvalue of each line's covariance over all ranges, pooled over the lines."""
    lines = few_snapshots(lines, MAX_LINES)
    _, cells, n = lines.shape
    well_sampled = max(cells // 2, 1)
    eigenvalues = np.linalg.svd(lines, compute_uv=False)[:, :well_sampled] ** 2 / max(cells, n)
    floors = [
        np.quantile(values[rounding.is_live(values)], NOISE_QUANTILE)
        for values in eigenvalues
        if values[0] > 0
    ]
    return float(np.median(floors)) if floors else 1.0


def _candidates(design: Design, shared: bool) -> list[Design]:
    short = default_train(design)
    stretch = design.range_stretch
    stride = max(design.decorrelation, stretch)
    found = []
    for shape in SHAPES:
        if design.dimension > LARGE_DIMENSION and shape.block < MIN_LARGE_BLOCK:
            continue
        block = shape.block * stretch if shared else 1
        wanted = (
            round(shape.length * max(short, LONG_TRAIN_UNIT * stretch)) if shape.length else short
        )
        train = min(wanted, (design.cells - block) // 2 - design.guard)
        if train < short:
            continue
        # Unless snapshots are plentiful, the near-copies among them pass for a low noise floor.
        can_spare = train * stretch >= stride * short
        is_scarce = train < stride * design.dimension
        step = stride if can_spare or is_scarce else stretch
        found.append(dataclasses.replace(design, block=block, train=train, stride=step))
    return found or [dataclasses.replace(design, train=short, stride=stretch)]
