"""Runs a receiver on the fitted frames and on look-alikes, to set its statistic and thresholds."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Iterable

import numpy as np

from jaxcov.pipeline import frames as host
from jaxcov.pipeline import tails
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.lookalikes import lookalikes
from jaxcov.pipeline.receiver import Receiver, run_batch
from jaxcov.pipeline.search import Looks
from jaxcov.pipeline.statistic import choose_statistic

CONFIRM = 1e-5  # the fixed beams confirm at this rate, or at a tenth of the one asked for
TYPICAL_CONFIRM_DB = 13.0  # which in noise is about here
MOST_WORK = 3e9  # multiplications for one pass over the frames, or over the look-alikes


def affordable(design: Design, cells: float) -> int:
    """How many frames hold this many cells, or as many as a second or two of work allows."""
    n, k = design.dimension, design.snapshots
    looks = design.looks if design.detector else min(design.looks, 2 * n + 64)
    work = design.rows * design.cells * n * (min(n, k) * (looks + 4 * k) / design.block + looks)
    return math.ceil(min(cells / (design.pulses * design.cells), MOST_WORK / work))


@dataclasses.dataclass(frozen=True)
class Trial:
    """A receiver's output for some frames."""

    conventional_db: tails.Levels
    adaptive_db: tails.Levels
    looks: list[Looks]  # one for each batch, with its padding

    @classmethod
    def of(cls, receiver: Receiver, frames: Iterable[np.ndarray], size: int) -> "Trial":
        parts, looks = [], []
        for count, stack in host.batches(frames, size):
            maps, evidence = run_batch(receiver.tuning, receiver.design, stack)
            parts.append((count, maps.conventional.level_db, evidence.level_db))
            looks.append(evidence.looks)
        fixed, adaptive = (
            np.concatenate([np.asarray(part[i])[: part[0]] for part in parts]) for i in (1, 2)
        )
        if not (np.isfinite(fixed).all() and np.isfinite(adaptive).all()):
            raise ValueError(
                "the statistic is not finite; use double precision, or rescale the data"
            )
        return cls(fixed, adaptive, looks)


def with_statistic(receiver: Receiver, frames: np.ndarray, size: int, pooled: bool) -> Receiver:
    if receiver.design.cfar != "none":
        receiver = dataclasses.replace(receiver, confirm_db=TYPICAL_CONFIRM_DB)
    looks = Trial.of(receiver, frames[: affordable(receiver.design, 1.5e5)], size).looks
    blend, local = choose_statistic(looks, receiver.design, pooled)
    return dataclasses.replace(receiver, blend=blend, local=local)


def with_thresholds(
    receiver: Receiver, frames: np.ndarray, cells: np.ndarray, size: int
) -> Receiver:
    design, pfa = receiver.design, receiver.pfa
    count = size * math.ceil(affordable(design, min(max(200 / pfa, 5e4), 3e5)) / size)
    source = lookalikes(cells, design, host.working_dtype(frames))
    simulated = Trial.of(receiver, itertools.islice(source, count), size)
    measured = Trial.of(receiver, frames, size)
    fixed = tails.fit_line(measured.conventional_db, tails.Reference(simulated.conventional_db))
    confirm_db = float(fixed(min(pfa / 10, CONFIRM)))
    low = min(confirm_db, receiver.confirm_db)
    changed = (measured.conventional_db > low).any() and abs(confirm_db - receiver.confirm_db) > 1
    receiver = dataclasses.replace(
        receiver, conventional_db=float(fixed(pfa)), confirm_db=confirm_db
    )
    if design.censor and changed:  # other cells are kept out of training now
        measured = Trial.of(receiver, frames, size)
    line = tails.fit_line(measured.adaptive_db, tails.Reference(simulated.adaptive_db))
    basis = _basis(line, pfa, measured.adaptive_db.size)
    return dataclasses.replace(receiver, threshold_db=float(line(pfa)), basis=basis)


def _basis(line: tails.Line, pfa: float, cells: int) -> str:
    extrapolated = pfa * cells < tails.FEWEST or pfa < line.deepest / 3
    if line.is_gaussian:
        source = f"Gaussian look-alikes of {cells:,} cells, which showed no other tail"
    else:
        source = f"the tail of {cells:,} cells, measured down to {line.deepest:.0e}"
    if extrapolated and line(pfa) > line.reference(pfa) + 1:
        warnings.warn(
            f"the interference is not Gaussian, and the threshold for {pfa:g} is extrapolated from "
            f"{source}; the realised rate may differ",
            stacklevel=5,
        )
    return f"{'extrapolated' if extrapolated else 'set'} from {source}"
