"""A threshold from measured levels that may hold targets, and simulated ones that hold none.

Spiky clutter raises the whole upper part of the distribution, while targets are isolated peaks far
above it. So the measured quantiles at rates that targets hardly touch are regressed on the
simulated ones, and peaks that this line cannot account for are left out, with their skirts. If the
line is the identity, to within chance, the simulated tail stands, as it has far more cells. If not,
the measured tail does, as deep as it goes, and whatever surplus it has there continues as a power
law. Targets that hide within such a tail show as a plateau where it should go on falling, and are
fitted apart from it.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcov.pipeline.sidelobes import highest_near
from jaxcov.simulation.calibration import Tail

Levels = Float[np.ndarray, "F D R"]
EMPTY_DB = -250  # cells under this hold nothing at all
BODY = 0.1  # the rate at which the regression starts
DEEPEST = 2e-3  # and where it ends, as any deeper a few weak targets would outnumber the alarms
OUTLIER = 1e-4  # in Gaussian interference, a peak over the level for this rate is a target
FEWEST = 30  # cells over a level, for its rate to count as measured
FITTED = 120  # the highest cells, which set the slope of the measured tail
EVIDENCE = 50  # in log likelihood, for a plateau: a burst of clutter that lasts gives less
CLUMP = 3  # neighbouring cells pass together, about so many at a time


class Reference:
    """Simulated levels in dB, and the level that they pass at any rate."""

    def __init__(self, levels_db: Levels) -> None:
        self.levels = np.sort(levels_db[levels_db > EMPTY_DB], axis=None).astype(float)

    def __call__(self, rate: float) -> float:
        if not len(self.levels):
            return 0.0
        if rate * len(self.levels) > FITTED:
            return _top(self.levels, rate)[0]
        tail, top = Tail(rate, len(self.levels)), self.levels[-1]
        tail.add(10 ** ((self.levels[-tail.kept :] - top) / 10))
        return top + 10 * math.log10(tail.threshold())


class Model(NamedTuple):
    """Calling it gives the level in dB that is passed at a rate."""

    reference: Reference
    measured: Float[np.ndarray, " cells"] | None = None  # ascending; None if they are Gaussian
    under_targets: tuple[float, ...] | None = (
        None  # a level, its rate, and the scale and shape above
    )

    def __call__(self, rate: float) -> float:
        if self.under_targets and rate < self.under_targets[1]:
            level, start, scale, shape = self.under_targets
            return level + scale * math.expm1(shape * math.log(start / rate)) / shape
        if self.measured is None:
            return self.reference(rate)
        start = max(rate, min(FITTED / len(self.measured), BODY / 2))
        (level, slope), (usual, usual_slope) = (
            _top(levels, start) for levels in (self.measured, self.reference.levels)
        )
        surplus = max(slope - usual_slope, 0) * math.log(start / rate)
        return level + (self.reference(rate) - usual) * (start > rate) + surplus


def is_spiky(measured_db: Levels, reference: Reference) -> bool:
    """Whether even the middle of the distribution, which targets cannot fill, is too wide."""
    if len(live := measured_db[measured_db > EMPTY_DB]) < 10 * FEWEST:
        return False
    low, high = np.quantile(live, [0.5, 0.8])
    return bool(high - low > reference(0.2) - reference(0.5) + 0.7)


def fit_tail(measured_db: Levels, reference: Reference, spiky: bool = False) -> Model:
    """`spiky` says that there is other evidence against Gaussian interference."""
    live = measured_db > EMPTY_DB
    deepest = max(DEEPEST, FEWEST / max(live.sum(), 1))
    rates = np.geomspace(BODY, min(deepest, BODY), 8)
    x = np.array([reference(rate) for rate in rates])
    centred, far = x - x.mean(), reference(OUTLIER)
    if deepest > BODY / 3 or not centred.any():
        return Model(reference)
    # The least-squares line through the quantiles, at the outliers' level, as weights on them.
    reach = 1 / len(x) + centred * (far - x.mean()) / (centred @ centred)
    excess, low = 0.0, float(np.quantile(measured_db[live], 1 - 2 * BODY))
    if spiky:  # the search comes down from the whole tail, not up from the Gaussian one
        excess = float(reach @ (np.quantile(measured_db[live], 1 - rates) - x))
    for _ in range(12):
        # The spikier the body, the farther over its line a peak must be, to count as a target.
        cut = far + excess + 2.5 * max(excess, 0)
        kept = measured_db[live & ~skirts(measured_db, measured_db > cut, max(low, x[0] + 0.5))]
        if len(kept) < live.sum() / 4:
            return Model(reference)
        lost = 2 * OUTLIER * math.exp(-max(excess, 0))  # alarms that the cut took too
        before, excess = excess, float(reach @ (np.quantile(kept, 1 - rates + lost) - x))
        if abs(excess - before) < 0.03:
            break
    slopes = abs(np.gradient(x, np.log(rates))) * reach
    shared = CLUMP * (1 / live.sum() + 1 / len(reference.levels)) / np.maximum.outer(rates, rates)
    if abs(excess) < (1 if spiky else 2.5) * math.sqrt(slopes @ shared @ slopes):
        return Model(reference)
    kept = np.sort(kept).astype(float)
    return Model(reference, kept, _under_targets(kept))


def _under_targets(levels: Float[np.ndarray, " cells"]) -> tuple[float, ...] | None:
    """A generalised Pareto tail in dB, if a flat share of targets on top of it is far likelier."""
    top = levels[-round(BODY / 2 * len(levels)) - 1 :]
    over = top[1:] - top[0]
    if not 0 < (median := np.median(over)) < over[-1]:
        return None
    counts, edges = np.histogram(over, min(math.ceil(3 * over[-1] / median), 300), (0, over[-1]))
    scale, shape, share, end, edges = np.ix_(
        median * np.geomspace(0.6, 1.8, 30),
        np.linspace(-0.175, 0.075, 6),
        np.r_[0, np.geomspace(3e-3, 0.5, 15)],
        over[-1] * np.array([0.6, 0.8, 1]),
        edges,
    )
    falling = np.maximum(1 + shape * edges / scale, 1e-9) ** (-1 / shape)
    flat = 0.9 * np.maximum(1 - edges / end, 0) + 0.1 * (1 - edges / over[-1])
    chances = -np.diff((1 - share) * falling + share * flat)
    likelihood = np.log(np.maximum(chances, 1e-9)) @ counts
    i, j, k, _ = np.unravel_index(likelihood.argmax(), likelihood.shape)
    if likelihood.max() - likelihood[:, :, 0].max() < max(EVIDENCE, 3e-3 * len(over)):
        return None
    return top[0], (1 - share.flat[k]) * len(over) / len(levels), scale.flat[i], shape.flat[j]


def _top(levels: Float[np.ndarray, " cells"], rate: float) -> tuple[float, float]:
    """The level at a rate, and the scale of the tail above it, from that tail's upper quartile."""
    top = levels[-max(round(rate * len(levels)), 1) - 1 :]
    return float(top[0]), float(np.quantile(top, 0.75) - top[0]) / math.log(4)


def skirts(levels_db: Levels, peaks: Bool[np.ndarray, "F D R"], low_db: float) -> np.ndarray:
    """`peaks`, and the cells over `low_db` that are joined to them."""
    raised, grown = peaks | (levels_db > low_db), peaks.copy()
    busy = np.flatnonzero(peaks.any((1, 2)))
    for _ in range(levels_db.shape[1] + 8):
        before = grown[busy]
        grown[busy] = mask = highest_near(before) & raised[busy]
        if not len(busy := busy[(mask != before).any((1, 2))]):
            break
    return grown
