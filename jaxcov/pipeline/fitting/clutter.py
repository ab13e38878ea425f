"""Whether a heavy tail of levels is targets, to report, or clutter, whose rate must be held.

A walker's levels and a spiky sea's have much the same histogram. Their places differ: clutter is
everywhere in range, and targets are local. So each sign of clutter is measured in each eighth of
the range, and counts only if all but one of them show it. When in doubt, the echo is reported.
"""

import dataclasses
import math

import numpy as np
from jaxtyping import Int

from jaxcov import rounding
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.fitting import threshold
from jaxcov.pipeline.fitting.occupied import Mask
from jaxcov.pipeline.fitting.sampling import Cells
from jaxcov.pipeline.fitting.trials import Trial
from jaxcov.pipeline.layout import MIN_PULSES_TO_REMOVE_STATIC, USUAL_WIDTH
from jaxcov.pipeline.stages import compression, doppler

PARTS = 8  # of the range. The quietest is passed over, as the IF filter or a shore may empty it
MIN_CLUTTER_DB = 4.0  # of the Doppler spectrum's peak over its floor. Rooms and roads have under 1
FLOOR_QUANTILE = 0.25  # of the Doppler spectrum, so that clutter may fill three quarters of it
MEDIAN_ERROR_DB = 6.3  # 10 / (ln 10 ln 2): of the median of n exponential variates, times sqrt(n)
FLOOR_SIGMAS = 0.7  # by which that quantile lies under the middle in noise
TAIL_RATE = 3e-3  # at which tails are compared: an eighth of a few frames can show it
MIN_EXCESS_DB = 1.5  # of the tail over the surrogates'. Less is within what real noise shows
# Clutter has much the same tail everywhere, so holding the rate costs about what its quiet parts
# show. Measured seas cost up to 1.2 dB more than that. Targets, being local, cost far more.
MAX_EXTRA_COST_DB = 2.0


def moving_clutter_db(cells: Cells, design: Design) -> float:
    """How far the Doppler spectrum of what moves peaks over its floor, beyond chance.

    Noise and jammers are flat in Doppler, and a room's walls are at rest. The spectrum is a median
    over cells and frames, so a target that passes through does not show in it.
    """
    if design.pulses < MIN_PULSES_TO_REMOVE_STATIC:
        return 0.0
    moving = compression.without_static(cells, design)
    spectra = doppler.doppler_spectra(moving, dataclasses.replace(design, remove_static=False))
    power = np.delete((abs(spectra) ** 2).sum(-1), design.dopplers // 2, axis=1)
    peaks_db = []
    for part in _parts(design):
        spectrum = np.median(power[:, :, part], axis=(0, 2))
        floor = np.quantile(spectrum, FLOOR_QUANTILE)
        peaks_db.append(10 * np.log10(spectrum.max() / floor) if floor else 0.0)
    # The highest of so many bins lies about sqrt(2 ln bins) standard errors up in plain noise.
    sigmas = math.sqrt(2 * math.log(design.pulses)) + FLOOR_SIGMAS
    independent = len(cells) * len(_parts(design)[-1]) / (USUAL_WIDTH * design.range_stretch)
    return _nearly_everywhere(peaks_db) - sigmas * MEDIAN_ERROR_DB / math.sqrt(independent)


def has_moving_clutter(cells: Cells, design: Design) -> bool:
    return moving_clutter_db(cells, design) > MIN_CLUTTER_DB


def is_under_jammer(cells: Cells, design: Design) -> bool:
    """Whether moving clutter shows once the channels are whitened, which removes a jammer."""
    if design.pulses < MIN_PULSES_TO_REMOVE_STATIC:
        return False
    rows = compression.without_static(cells, design).swapaxes(-1, -2).reshape(-1, design.channels)
    values, vectors = np.linalg.eigh(rows.T @ rows.conj())
    is_live = rounding.is_live(values)
    whitening = vectors[:, is_live] / np.sqrt(values[is_live])
    whitening = np.pad(whitening, [(0, 0), (0, (~is_live).sum())])
    return has_moving_clutter(whitening.conj().T @ cells, design)


def tail_excess_db(
    measured: Trial, surrogates: Trial, usable: Mask, design: Design, everywhere: bool
) -> float:
    """How far the measured tail lies over the surrogates': nearly `everywhere`, or as a whole."""
    surrogate_db = surrogates.live_db
    excess_db = []
    for part in _parts(design) if everywhere else [np.arange(design.cells)]:
        levels_db = measured.adaptive_db[..., part][usable[..., part]]
        if not levels_db.size:
            continue
        rate = threshold.measurable(TAIL_RATE, levels_db.size)
        excess_db.append(np.quantile(levels_db, 1 - rate) - threshold.level_at(surrogate_db, rate))
    return _nearly_everywhere(excess_db)


def _parts(design: Design) -> list[Int[np.ndarray, " cell"]]:
    fitted = np.flatnonzero(design.is_fitted)
    return np.array_split(fitted, min(PARTS, len(fitted)))


def _nearly_everywhere(values: list[float]) -> float:
    """The second lowest."""
    return float(max(sorted(values)[:2], default=0.0))
