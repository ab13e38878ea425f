"""The thresholds. `docs/receiver.md` gives the same rule in words.

In Gaussian interference the threshold is the level that the surrogates pass at the false-alarm
rate. The recording's own levels play no part, so targets hardly move it.

In spiky clutter the measured levels at a few high rates are fitted, as a straight line in dB, to
the surrogates' at the same rates. The line carries the surrogates' threshold over to the clutter.
Those rates are fixed, and far above the share of cells that a few targets fill, so neither targets
nor more frames of them raise it.
"""

import bisect
import math
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float

from jaxcov.pipeline.design import Design
from jaxcov.pipeline.fitting.occupied import Mask
from jaxcov.pipeline.fitting.trials import EMPTY_DB, Setup, Trial
from jaxcov.pipeline.layout import USUAL_WIDTH
from jaxcov.pipeline.stages.neighbours import RANGE_QUANTILE
from jaxcov.simulation.calibration import Tail

Levels = Float[np.ndarray, " cell"]

MIN_ALARMS = 30  # cells over a level, for its rate to count as measured: good to about 30%
DEEPEST_RATE = 1e-3  # that is measured in frames that may hold a few targets,
CROWDED_RATE = 3e-3  # and in those that are known to hold many
RATE_SPAN = 10  # the line is fitted from the deepest rate up to this many times it,
RATE_COUNT = 5  # at so many rates
MAX_RATE = 0.05  # for the deepest: any higher, and the others would leave the tail

# The conventional beamformer confirms at a tenth of the rate, so that it adds few false alarms,
# and at this rate at most, as it then overrules the adaptive filter.
CONFIRM_SHARE = 0.1
MAX_CONFIRM_RATE = 1e-5
MAX_CENSOR_RATE = 1e-5  # any higher, and censoring would bias the covariance of clutter
STEP_DB = 1e-6  # to which the level of a jammer is found,
MAX_JAMMED_DB = 100  # up to this, where the logarithms of Gamma functions still resolve it
ALLOWANCE_DB = 1.0  # what estimating a covariance from K = 4 N snapshots costs in white noise


class TailCells(NamedTuple):
    usable: Mask  # the cells whose tail is the clutter's
    deepest_rate: float  # down to which it can be trusted


class Line(NamedTuple):
    """From a level of the surrogates to the measured one that has the same rate, both in dB."""

    slope: float
    intercept: float

    def __call__(self, surrogate_db: float) -> float:
        return self.intercept + self.slope * surrogate_db


def in_gaussian_interference(setup: Setup, surrogates: Trial, pfa: float) -> Setup:
    design = setup.design
    live = surrogates.adaptive_db > EMPTY_DB
    own_db = surrogates.adaptive_db[live]
    beams_db = surrogates.conventional_db[live]
    threshold_db = level_at(own_db, pfa)
    conventional_db = level_at(beams_db, pfa)

    allowance_db = ALLOWANCE_DB if design.scale_free else 0.0
    if allowance_db:
        # Either filter may pass a cell, so both thresholds rise until together they have the rate.
        seconded_db = beams_db + (threshold_db - conventional_db)
        joint_db = np.clip(seconded_db, own_db, own_db + allowance_db)
        rise_db = level_at(joint_db, pfa) - threshold_db
        threshold_db += rise_db
        conventional_db += rise_db

    confirm_db = level_at(beams_db, _confirm_rate(pfa))
    if design.cfar != "none" and design.channels > 1:
        confirm_db = max(confirm_db, jammed_db(design, _confirm_rate(pfa)))
    return setup.tuned(
        threshold_db=threshold_db,
        conventional_db=conventional_db,
        confirm_db=max(confirm_db, conventional_db),
        censor_db=level_at(beams_db, min(pfa, MAX_CENSOR_RATE)),
        allowance_db=allowance_db,
        offset_db=threshold_db - conventional_db,
    )


def conventional_on_measured_tail(
    setup: Setup, surrogates: Trial, measured: Trial, tail: TailCells, pfa: float
) -> Setup:
    """The conventional beamformer's thresholds, which decide what trains and so come first."""
    surrogate_db = surrogates.conventional_db[surrogates.adaptive_db > EMPTY_DB]
    line = fitted_line(measured.conventional_db[tail.usable], surrogate_db, tail.deepest_rate)
    confirm_db = line(level_at(surrogate_db, _confirm_rate(pfa)))
    confirm_db = max(confirm_db, cast(float, setup.tuning.confirm_db))
    return setup.tuned(
        conventional_db=line(level_at(surrogate_db, pfa)),
        confirm_db=confirm_db,
        censor_db=confirm_db,
    )


def adaptive_on_measured_tail(
    setup: Setup, surrogates: Trial, measured: Trial, tail: TailCells, pfa: float
) -> Setup:
    """Both trials are under the setup's own statistic."""
    line = fitted_line(measured.adaptive_db[tail.usable], surrogates.live_db, tail.deepest_rate)
    return setup.tuned(allowance_db=0.0, threshold_db=line(level_at(surrogates.live_db, pfa)))


def level_at(levels_db: Levels, rate: float) -> float:
    """The level that is passed at this rate. Past the last few, the tail is extrapolated."""
    if not levels_db.size:
        return 0.0
    top_db = float(levels_db.max())
    tail = Tail(rate, levels_db.size)
    tail.add(10 ** ((levels_db.astype(float) - top_db) / 10))
    return top_db + 10 * math.log10(tail.threshold())


def measurable(rate: float, cells: int) -> float:
    """`rate` or, if so many cells cannot show it, the lowest that they can."""
    return min(max(rate, MIN_ALARMS / max(cells, 1)), MAX_RATE)


def fitted_line(measured_db: Levels, surrogate_db: Levels, deepest_rate: float) -> Line:
    if not measured_db.size or not surrogate_db.size:
        return Line(1.0, 0.0)
    deepest_rate = measurable(deepest_rate, measured_db.size)
    rates = deepest_rate * np.geomspace(1, RATE_SPAN, RATE_COUNT)
    x = np.array([level_at(surrogate_db, rate) for rate in rates])
    y = np.quantile(measured_db, 1 - rates)
    # No clutter has a lighter tail than Gaussian interference, so a lower slope is chance.
    slope = max(float(np.polyfit(x, y, 1)[0]), 1.0) if np.ptp(x) else 1.0
    return Line(slope, float(y[0] - slope * x[0]))


def _confirm_rate(pfa: float) -> float:
    return min(CONFIRM_SHARE * pfa, MAX_CONFIRM_RATE)


def jammed_db(design: Design, rate: float) -> float:
    """The conventional level that one noise jammer passes at this rate.

    Under a jammer every beam holds the same Rayleigh signal, whose tail is far longer than that of
    the best of many beams in noise. A jammer may start at any time, so confirming allows for one.
    The k-th of n exponential cells, times T, is passed with the chance B(n - k + 1 + T, k) /
    B(n - k + 1, k), where B is the Beta function.
    """
    n = 2 * design.reach / USUAL_WIDTH
    k = RANGE_QUANTILE * n

    def log_beta(a: float) -> float:  # less a constant. SciPy takes longer to load than a fit does
        return math.lgamma(a) - math.lgamma(a + k)

    def is_rarer(step: int) -> bool:
        passed = log_beta(n - k + 1 + 10 ** (step * STEP_DB / 10)) - log_beta(n - k + 1)
        return passed < math.log(rate)

    steps = range(round(MAX_JAMMED_DB / STEP_DB))
    return STEP_DB * bisect.bisect(steps, False, key=is_rarer)
