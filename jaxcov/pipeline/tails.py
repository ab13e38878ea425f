"""A threshold from measured levels that may hold targets, and simulated ones that hold none.

The simulated levels give the shape of the tail. The measured ones are regressed on them, quantile
by quantile and in dB, over the rates that they can show; the line carries the simulated threshold
over. Spiky clutter bends the whole upper part of the distribution, while targets are isolated
peaks far above it, so peaks that the line cannot account for are left out, with their skirts.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcov.simulation.calibration import Tail

Levels = Float[np.ndarray, "F D R"]
EMPTY_DB = -250  # cells under this hold nothing at all
BODY = 0.1  # the rate at which the regression starts
DEEPEST = 2e-3  # and where it ends, as any deeper a few weak targets would outnumber the alarms
OUTLIER = 1e-4  # a peak over the level for this rate is taken for a target
FEWEST = 30  # cells over a level, for its rate to count as measured
CLUMP = 3  # neighbouring cells pass together, about so many at a time


class Reference:
    """Simulated levels, and the level that they pass at any rate."""

    def __init__(self, levels_db: Levels) -> None:
        self.levels = np.sort(levels_db[levels_db > EMPTY_DB], axis=None).astype(float)

    def __call__(self, rate: float) -> float:
        if not len(self.levels):
            return 0.0
        tail, top = Tail(rate, len(self.levels)), self.levels[-1]
        tail.add(10 ** ((self.levels[-tail.kept :] - top) / 10))
        return top + 10 * math.log10(tail.threshold())


class Line(NamedTuple):
    """measured dB = reference dB + shift + tilt * (reference dB - centre)."""

    reference: Reference
    shift: float = 0.0
    tilt: float = 0.0
    centre: float = 0.0
    deepest: float = 1.0  # the lowest rate that the measured cells bear out

    def __call__(self, rate: float) -> float:
        level = self.reference(rate)
        return level + self.shift + self.tilt * (level - self.centre)

    @property
    def is_gaussian(self) -> bool:
        return not (self.shift or self.tilt)


def fit_line(measured_db: Levels, reference: Reference) -> Line:
    """The reference itself, unless the measured levels differ from it by more than chance."""
    live, line = measured_db > EMPTY_DB, Line(reference)
    deepest = max(DEEPEST, FEWEST / max(live.sum(), 1))
    if deepest > BODY / 3:
        return line
    rates = np.geomspace(BODY, deepest, 8)
    x = np.array([reference(rate) for rate in rates])
    # The least-squares line through the quantiles, at the outlier's level, as weights on them.
    centred, far = x - x.mean(), reference(OUTLIER)
    if not centred.any():
        return line
    reach = 1 / len(x) + centred * (far - x.mean()) / (centred @ centred)
    for _ in range(12):
        cut = line(OUTLIER)
        kept = measured_db[live & ~skirts(measured_db, measured_db > cut, line(BODY / 2))]
        if len(kept) < live.sum() / 4:
            break
        excess = np.quantile(kept, 1 - rates + 2 * OUTLIER) - x  # the cut took alarms, too
        tilt = centred @ excess / (centred @ centred)
        line = Line(reference, excess.mean(), max(tilt, -0.5), x.mean(), deepest)
        if abs(line(OUTLIER) - cut) < 0.03:
            break
    slopes = abs(np.gradient(x, np.log(rates))) * reach
    shared = CLUMP * (1 / live.sum() + 1 / len(reference.levels)) / np.maximum.outer(rates, rates)
    if abs(line(OUTLIER) - far) < 2.5 * math.sqrt(slopes @ shared @ slopes):
        return Line(reference, deepest=deepest)
    return line


def skirts(levels_db: Levels, peaks: Bool[np.ndarray, "F D R"], low_db: float) -> np.ndarray:
    """`peaks`, and the cells over `low_db` that are joined to them."""
    raised, grown = peaks | (levels_db > low_db), peaks.copy()
    busy = np.flatnonzero(peaks.any((1, 2)))
    for _ in range(levels_db.shape[1] + 8):
        mask = before = grown[busy]
        for axis in 1, 2:
            mask = mask | np.roll(mask, 1, axis) | np.roll(mask, -1, axis)
        grown[busy] = mask = mask & raised[busy]
        if not len(busy := busy[(mask != before).any((1, 2))]):
            break
    return grown
