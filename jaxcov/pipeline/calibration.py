"""Runs a receiver on the fitted frames and on look-alikes, to set its statistic and thresholds."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np

from jaxcov.pipeline import filters, statistic, tails, targets
from jaxcov.pipeline import frames as host
from jaxcov.pipeline.chain import Evidence
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.lookalikes import lookalikes
from jaxcov.pipeline.receiver import Receiver, run_batch
from jaxcov.pipeline.search import Looks

CONFIRM = 1e-5  # the fixed beams confirm at this rate, or at a tenth of the one asked for
TYPICAL_CONFIRM_DB = 10.0  # which in noise is about here
MOST_CALLS = 1000
MOST_WORK = 3e9  # multiplications for one pass over the frames, or over the look-alikes


def work(design: Design) -> float:
    """About how many multiplications a frame takes."""
    n, k = design.dimension, design.snapshots
    looks = design.looks if design.detector else min(design.looks, 2 * n + 64)
    return design.rows * design.cells * n * (min(n, k) * (looks + 4 * k) / design.block + looks)


def affordable(design: Design, cells: float) -> int:
    """How many frames hold this many cells, or as many as a second or two of work allows."""
    return math.ceil(min(cells / (design.pulses * design.cells), MOST_WORK / work(design)))


def some_cells(frames: np.ndarray, design: Design, samples: int = 2**18) -> np.ndarray:
    """The range cells of frames that hold about so many samples, in double precision."""
    return filters.range_cells(
        host.thinned(frames, samples // frames[0].size) * np.float64(1), design
    )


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

    def level_db(self, receiver: Receiver, size: int, most: int | None = None) -> tails.Levels:
        """The adaptive level under the receiver's statistic, in the first `most` frames."""
        evidence = jax.tree.map(lambda a: a[:most], Evidence(self.fixed, self.adaptive))
        return statistic.levels_db(evidence, receiver.tuning, receiver.design, size)

    def known_targets(self, receiver: Receiver, level_db: tails.Levels, spiky: bool) -> np.ndarray:
        """The cells that sure targets, and their sidelobes, fill."""
        design, seen = receiver.design, self.fixed_db > receiver.confirm_db
        known = targets.shadows(self.fixed, self.fixed_db, seen, design)
        return known | targets.matching(self.adaptive, level_db, design) & spiky


def calibrate(
    receiver: Receiver, frames: np.ndarray, size: int, pooled: bool, quick: bool
) -> Receiver:
    """`size` is the batch that is compiled.

    `pooled` allows the frame's level as the background. `quick` is for thresholds that will be
    replaced.
    """
    design, pfa = receiver.design, receiver.pfa
    simulated = simulate(receiver, frames, size, quick)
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

    def level_db(blend: float, local: float, *most: int) -> np.ndarray:
        return measured.level_db(
            dataclasses.replace(receiver, blend=blend, local=local), size, *most
        )

    # Echoes that match no steering vector count as interference when the statistic is chosen.
    seen = measured.fixed_db > confirm_db
    points = targets.shadows(measured.fixed, measured.fixed_db, seen, design, points=True)
    points |= targets.matching(measured.adaptive, level_db(0, 1), design, 1e-5)
    few = affordable(design, 1.5e5)
    blend, local = statistic.choose(
        lambda *pair: level_db(*pair, few), ~points[:few], design, pooled
    )
    receiver = dataclasses.replace(receiver, blend=blend, local=local)
    return with_threshold(receiver, measured, simulated, size, spiky or blend > 0.5, quiet=quick)


def simulate(receiver: Receiver, frames: np.ndarray, size: int, quick: bool = False) -> Trial:
    """The receiver on Gaussian look-alikes of the frames."""
    wanted = 2e4 if quick else min(max(200 / receiver.pfa, 5e4), 3e5)
    source = lookalikes(
        some_cells(frames, receiver.design), receiver.design, host.working_dtype(frames)
    )
    count = size * min(math.ceil(affordable(receiver.design, wanted) / size), MOST_CALLS)
    return Trial.of(receiver, itertools.islice(source, count), size)


def with_threshold(
    receiver: Receiver,
    measured: Trial,
    simulated: Trial,
    size: int,
    spiky: bool,
    *,
    only: np.ndarray | None = None,
    quiet: bool = False,
) -> Receiver:
    """Sets the adaptive threshold from the measured cells or, given a mask, `only` from those."""
    levels_db = measured.level_db(receiver, size)
    known = measured.known_targets(receiver, levels_db, spiky)
    only = np.broadcast_to(True if only is None else only, known.shape)
    reference = tails.Reference(simulated.level_db(receiver, size))
    model = tails.Model(reference)
    if known[only].mean() < 0.6:
        model = tails.fit_tail(_less(levels_db, known | ~only), reference, spiky)
    basis = _basis(model, receiver.pfa, int(only.sum()), quiet)
    return dataclasses.replace(receiver, threshold_db=float(model(receiver.pfa)), basis=basis)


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
            stacklevel=6,
        )
    return f"{'extrapolated' if extrapolated else 'set'} from {source}"
