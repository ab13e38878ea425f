"""Runs a receiver on the fitted frames and on look-alikes, to set its statistic and thresholds."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np

from jaxcov.pipeline import frames as host
from jaxcov.pipeline import statistic, tails, targets
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.lookalikes import lookalikes
from jaxcov.pipeline.receiver import Receiver, run_batch
from jaxcov.pipeline.search import Looks

CONFIRM = 1e-5  # the fixed beams confirm at this rate, or at a tenth of the one asked for
TYPICAL_CONFIRM_DB = 10.0  # which in noise is about here
MOST_CALLS = 1000
MOST_WORK = 3e9  # multiplications for one pass over the frames, or over the look-alikes


def affordable(design: Design, cells: float) -> int:
    """How many frames hold this many cells, or as many as a second or two of work allows."""
    n, k = design.dimension, design.snapshots
    looks = design.looks if design.detector else min(design.looks, 2 * n + 64)
    work = design.rows * design.cells * n * (min(n, k) * (looks + 4 * k) / design.block + looks)
    return math.ceil(min(cells / (design.pulses * design.cells), MOST_WORK / work))


class Trial(NamedTuple):
    """What the two filters find in some frames."""

    fixed_db: tails.Levels
    fixed: Looks
    adaptive: Looks

    @classmethod
    def of(cls, receiver: Receiver, frames: Iterable[np.ndarray], size: int) -> "Trial":
        parts, total = [], 0
        for count, stack in host.batches(frames, size):
            maps, evidence = run_batch(receiver.tuning, receiver.design, stack)
            parts.append(cls(maps.conventional.level_db, *evidence))
            total += count
        trial = jax.tree.map(lambda *batches: np.concatenate(batches)[:total], *parts)
        if not (np.isfinite(trial.fixed_db).all() and np.isfinite(trial.adaptive.statistic).all()):
            raise ValueError(
                "the statistic is not finite; use double precision, or rescale the data"
            )
        return trial


def calibrate(
    receiver: Receiver, frames: np.ndarray, cells: np.ndarray, size: int, pooled: bool, quick: bool
) -> Receiver:
    """`cells` are some of the frames' range cells, and `size` the batch that is compiled.

    `pooled` allows the frame's level as the background. `quick` is for thresholds that will be
    replaced.
    """
    design, pfa = receiver.design, receiver.pfa
    wanted = 2e4 if quick else min(max(200 / pfa, 5e4), 3e5)
    source = lookalikes(cells, design, host.working_dtype(frames))
    count = size * min(math.ceil(affordable(design, wanted) / size), MOST_CALLS)
    simulated = Trial.of(receiver, itertools.islice(source, count), size)
    if design.cfar != "none":
        receiver = dataclasses.replace(receiver, confirm_db=TYPICAL_CONFIRM_DB)
    measured = Trial.of(receiver, frames, size)

    # The fixed beams come first, as they decide which cells train.
    reference = tails.Reference(simulated.fixed_db)
    plain = targets.matching(measured.adaptive, measured.fixed_db, design)
    spiky = tails.is_spiky(_less(measured.fixed_db, plain), reference)
    fixed = tails.fit_tail(_less(measured.fixed_db, plain & spiky), reference, spiky)
    confirm_db = float(fixed(min(pfa / 10, CONFIRM)))
    rerun = design.censor and abs(confirm_db - receiver.confirm_db) > 3
    receiver = dataclasses.replace(
        receiver, conventional_db=float(fixed(pfa)), confirm_db=confirm_db
    )
    measured = Trial.of(receiver, frames, size) if rerun else measured

    def level_db(trial: Trial, blend: float, local: float, most: int | None = None) -> np.ndarray:
        looks = jax.tree.map(lambda a: a[:most], trial.adaptive)
        return statistic.levels_db(looks, blend, local, design, size)

    # Echoes that match no steering vector count as interference when the statistic is chosen.
    seen = measured.fixed_db > confirm_db
    points = targets.shadows(measured.fixed, measured.fixed_db, seen, design, points=True)
    points |= targets.matching(measured.adaptive, level_db(measured, 0, 1), design, 1e-5)
    few = affordable(design, 1.5e5)
    blend, local = statistic.choose(
        lambda blend, local: level_db(measured, blend, local, few), ~points[:few], design, pooled
    )

    spiky, levels_db = spiky or blend > 0.5, level_db(measured, blend, local)
    known = targets.shadows(measured.fixed, measured.fixed_db, seen, design)
    known |= targets.matching(measured.adaptive, levels_db, design) & spiky
    reference = tails.Reference(level_db(simulated, blend, local))
    model = tails.Model(reference)
    if known.mean() < 0.6:
        model = tails.fit_tail(_less(levels_db, known), reference, spiky)
    basis = _basis(model, pfa, levels_db.size, quick)
    return dataclasses.replace(
        receiver, blend=blend, local=local, threshold_db=float(model(pfa)), basis=basis
    )


def _less(levels_db: tails.Levels, left_out: np.ndarray) -> tails.Levels:
    return np.where(left_out, -np.inf, levels_db)


def _basis(model: tails.Model, pfa: float, cells: int, quiet: bool) -> str:
    extrapolated = pfa * cells < tails.FEWEST or model.under_targets is not None
    source = f"the measured tail of {cells:,} cells"
    if model.measured is None:
        source = f"Gaussian look-alikes of {cells:,} cells, which show no other tail"
    if extrapolated and not quiet and model(pfa) > model.reference(pfa) + 1:
        warnings.warn(
            f"the interference is not Gaussian, and the threshold for {pfa:g} is extrapolated from "
            f"{source}, so the realised rate may differ; more frames, with fewer targets, help",
            stacklevel=5,
        )
    return f"{'extrapolated' if extrapolated else 'set'} from {source}"
