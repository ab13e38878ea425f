"""Targets past the velocity limit of TDM-MIMO.

With T transmitters, a Doppler that has folded h times leaves a phase of 2 pi h t / T on transmitter
t's channels. That bends the wavefront, and the angle comes out wrong. So each of the T
hypotheses is tried, and one is kept if it clearly makes the wavefront a plane.
"""

import numpy as np
from jaxtyping import Complex, Float, Int, Real

from jaxcov.pipeline.design import Design
from jaxcov.pipeline.report import doa

MAX_LEFT = 0.08  # of the energy. An array's errors leave less; two targets in one cell leave more
NOISE_PER_CHANNEL = 1.0  # may be left too: twice what the whitening leaves of it
MIN_IMPROVEMENT = 2  # the factor by which what is left must fall, or the array cannot decide


def folds(
    snapshots: doa.Snapshots,
    white: doa.Whitening,
    doppler_bins: Float[np.ndarray, " cell"],
    design: Design,
) -> Int[np.ndarray, " cell"]:
    """How many times the Doppler axis's length must be added to each, for the slowest target.

    The snapshots have had each transmitter's lag taken out at `doppler_bins`.
    """
    transmitters = design.radar.transmitters
    if transmitters == 1:
        return np.zeros(len(snapshots), int)
    whitened = (white @ snapshots[..., None])[..., 0]
    energy = (abs(whitened) ** 2).sum(-1)
    left = np.empty((transmitters, len(snapshots)))
    filters = doa.at_unit_scale(white, 2)
    direction = doa.at_unit_scale(whitened, 1)[:, None].conj()
    length = np.maximum(doa.squared(direction).sum((1, 2)), 1)
    for hypothesis in range(transmitters):
        beams = doa.times_all(filters, design.beams * phases(np.array(hypothesis), design))
        outputs = doa.squared(direction @ beams)[:, 0]
        left[hypothesis] = energy * (1 - (outputs / doa.squared(beams).sum(-2)).max(-1) / length)

    best = left.min(0)
    is_plane = best < MAX_LEFT * energy + NOISE_PER_CHANNEL * design.channels
    beats_noise = left[0] - best > np.log(design.grid.size / doa.DOUBT)
    is_clear = is_plane & beats_noise & (left[0] > MIN_IMPROVEMENT * best)
    count = np.where(is_clear, left.argmin(0), 0)
    # T folds leave no trace, so of the Dopplers that fit, the one nearest to zero is taken.
    turns = (doppler_bins / design.dopplers + count) / transmitters
    return count - transmitters * np.rint(turns).astype(int)


def phases(
    count: Real[np.ndarray, "*cell"], design: Design
) -> Complex[np.ndarray, "*cell channel"]:
    """What so many folds leave on each channel."""
    return doa.phasors(2 * np.pi * count[..., None] * design.radar.delays(design.channels))
