"""The cells of the fitted frames that targets fill, which must not sway what `fit` chooses."""

import numpy as np
import scipy  # which loads each of its packages on first use
from jaxtyping import Bool, Complex, Float

from jaxcov.pipeline.design import Design
from jaxcov.pipeline.search import FilterOutput
from jaxcov.pipeline.stages import sidelobes

Mask = Bool[np.ndarray, "frame doppler range"]
HostMap = Float[np.ndarray, "frame doppler range"]

GLARING = 300  # times the median power of a Doppler bin: 25 dB, past the spikes of sea clutter
QUIET_QUANTILE = 0.3  # of the power along range, as a background that many targets leave alone
# The share of a cell's whitened energy that may lie off its steering vector. A real array leaves
# the first of a point target. The spikes of a real sea are nearly pure tones, and reach the second.
SURE_RESIDUAL = 0.05
LIKELY_RESIDUAL = 0.1
PEAK_DB = 10  # over the median level, for a cell to be taken for a target
EXTENT_DB = 4  # over the median level, for a cell beside a target to be part of it


def by_glaring_echoes(
    spectra: Complex[np.ndarray, "frame doppler range channel"], design: Design
) -> Mask:
    """Echoes that no clutter would explain, and where their sidelobes are over the background."""
    power = (abs(spectra) ** 2).sum(-1)
    is_glaring = power > GLARING * np.median(power, axis=-1, keepdims=True)
    peaks = is_glaring & (power >= sidelobes.highest_near(power, design))
    if not peaks.any():
        return peaks
    background = np.quantile(power, QUIET_QUANTILE, axis=-1, keepdims=True) / design.channels
    leak = sidelobes.leakage(np.sqrt(power * peaks), design, tapered=True)
    return peaks | (leak**2 > background)


def by_point_targets(
    adaptive: FilterOutput, level_db: HostMap, design: Design, max_residual: float = SURE_RESIDUAL
) -> Mask:
    """Raised cells that match a steering vector too closely for clutter, with their extents."""
    if design.dimension == 1:
        return np.zeros(level_db.shape, bool)
    is_point_like = np.asarray(adaptive.residual < max_residual * adaptive.energy)
    usual_db = float(np.median(level_db))
    return extents(is_point_like & (level_db > usual_db + PEAK_DB), level_db > usual_db + EXTENT_DB)


def extents(peaks: Mask, raised: Mask) -> Mask:
    """`peaks`, and the raised cells of the same frame that are joined to them."""
    within_frame = np.zeros((3, 3, 3), bool)
    within_frame[1] = True
    labels, _ = scipy.ndimage.label(raised | peaks, within_frame)
    return np.isin(labels, labels[peaks])
