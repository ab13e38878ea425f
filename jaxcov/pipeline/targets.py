"""On the host: the cells of the fitted frames that targets fill, which must not sway `fit`."""

import numpy as np
from jaxtyping import Bool, Complex

from jaxcov.pipeline import sidelobes, tails
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.search import Looks

Mask = Bool[np.ndarray, "F D R"]
GLARING = 300  # times the median power of a Doppler bin


def matching(looks: Looks, level_db: tails.Levels, design: Design, chance: float = 1e-20) -> Mask:
    """Raised cells that match a steering vector too closely for this chance, with their skirts."""
    count = design.rows * design.looks / design.pulses
    away = max((chance / count) ** (1 / max(design.dimension - 1, 1)), 0.05)
    sure = (looks.energy - looks.matched < away * looks.energy) & (design.dimension > 1)
    usual = float(np.median(level_db))
    return tails.skirts(level_db, np.asarray(sure) & (level_db > usual + 10), usual + 4)


def shadows(
    fixed: Looks, level_db: tails.Levels, seen: Mask, design: Design, points: bool = False
) -> Mask:
    """Where the sidelobes of what the fixed beams have seen are not well under the background.

    With `points`, only echoes that come from one direction count.
    """
    power = np.asarray(fixed.matched, float)
    background = np.quantile(power, 0.3, axis=-1, keepdims=True)
    background = np.minimum(background, power / 10 ** (level_db / 10))
    seen = seen & (power > 0.95 * np.asarray(fixed.energy)) if points else seen
    return _shadows(power, seen, background, design)


def glaring(spectra: Complex[np.ndarray, "F D R C"], design: Design) -> Mask:
    """The same from the spectra alone, for echoes that no clutter would explain."""
    power = (abs(spectra) ** 2).sum(-1)
    seen = power > GLARING * np.median(power, axis=-1, keepdims=True)
    background = np.quantile(power, 0.3, axis=-1, keepdims=True) / design.channels
    return _shadows(power, seen, background, design)


def _shadows(power: np.ndarray, seen: Mask, background: np.ndarray, design: Design) -> Mask:
    peaks = seen & (power >= sidelobes.highest_near(power))
    if not peaks.any():
        return peaks
    leak = sidelobes.leakage(np.sqrt(power * peaks), design, True)
    shaded = peaks | (leak**2 > background)
    # A snapshot across pulses holds all of a range cell's Doppler bins.
    return shaded | (shaded.any(1, keepdims=True) & (design.adapt != "channels"))
