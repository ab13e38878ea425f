"""Weak echoes in a strong one's main lobe or range sidelobes, which come from another direction.

They are no peak of the map, or its sidelobe mask hides them. But a sidelobe has the direction of
its source, so they show once that direction is projected out.
"""

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxcov.pipeline.chain import FrameMaps
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.report import doa, unfolding
from jaxcov.pipeline.report.echoes import Echoes, cross_indices, in_doppler, spectra_at
from jaxcov.pipeline.stages import sidelobes

MIN_CHANNELS = 4  # with fewer, whatever is left after a projection passes for a plane wave
MAX_DOPPLER_BINS = 1  # from the source. Farther off, its Doppler spread may have another direction
MIN_SHARE = 0.005  # of the cell's energy. The error of the source's own direction leaves less
MIN_PASSED = 0.1  # of a beam's energy survives the projection, or it is too near the source
MARGIN = 2.0  # over the threshold, as a second search of the same cells would add false alarms


def shadowed(found: Echoes, maps: FrameMaps, design: Design) -> Echoes:
    """The echoes that `found` hide, in one frame."""
    beams = maps.conventional
    assert beams is not None
    is_raised = (beams.level_db > beams.threshold_db) & design.can_hold_target
    doppler, range_ = np.divmod(np.flatnonzero(is_raised), design.cells)
    if design.channels < MIN_CHANNELS or not len(found.range):
        return found.take(np.zeros(0, int))

    reaching = reaching_amplitudes(doppler, range_, found, design)
    source = reaching.argmax(-1)
    apart = abs(doppler - found.doppler[source])
    is_near = (
        np.minimum(apart, design.dopplers - apart) <= MAX_DOPPLER_BINS * design.doppler_stretch
    )
    doppler, range_, source, reaching = (a[is_near] for a in (doppler, range_, source, reaching))

    true_bins = in_doppler(found, design).bins + found.folds * design.dopplers
    shadow = _signatures(found.direction[source], true_bins[source], doppler, design)
    snapshots = spectra_at(maps, (doppler, range_), design)
    best, power, left = _best_other_beam(snapshots, shadow, design)
    background_db = beams.power_db[doppler, range_].astype(float) - beams.level_db[doppler, range_]
    needed = MARGIN * design.channels * 10 ** ((background_db + beams.threshold_db.item()) / 10)
    energy = (abs(snapshots) ** 2).sum(-1)
    # What an array's errors leave of the source is random, and is seldom this near a plane wave.
    purity = 1 - (doa.DOUBT / design.grid.size) ** (1 / (design.channels - 2))
    stands_out = power > np.maximum(needed, np.maximum(purity * left, MIN_SHARE * energy))
    if not stands_out.any():
        return found.take(np.zeros(0, int))
    power_map = np.zeros(maps.detected.shape)
    power_map[doppler, range_] = power
    is_local_maximum = power >= sidelobes.highest_near(power_map, design)[doppler, range_]
    kept = np.flatnonzero(stands_out & is_local_maximum)
    if not len(kept):
        return found.take(kept)

    shadow = shadow[kept]
    projector = (
        np.eye(design.channels) - shadow[..., None] * shadow.conj()[:, None] / design.channels
    )
    start = design.grid.coordinates()[best[kept]]
    direction, filters = doa.one_wave(snapshots[kept], projector, start, design.grid)
    around = cross_indices(doppler[kept], range_[kept], design)
    cross = abs(filters[:, None] @ spectra_at(maps, around, design).mT)[:, 0]
    signatures = _signatures(found.direction, true_bins, doppler[kept, None], design)
    passed = abs(signatures @ filters[..., None])[..., 0]
    leak = sidelobes.SLACK * (reaching[kept] * passed).sum(-1)
    if design.image:  # an image has its own direction, so all of it may pass
        amplitudes = np.zeros(maps.detected.shape)
        np.add.at(amplitudes, (found.doppler, found.range), found.amplitude)
        images = design.image * sidelobes.highest_near(
            sidelobes.mirrored(amplitudes, design), design
        )
        leak += sidelobes.SLACK * images[doppler[kept], range_[kept]]
    hidden = Echoes(
        doppler=doppler[kept],
        range=range_[kept],
        level_db=maps.threshold_db.item() + 10 * np.log10(MARGIN * power[kept] / needed[kept]),
        direction=direction,
        cross=cross,
        searched_offset=np.full(len(kept), np.nan),
        is_extra=np.zeros(len(kept), bool),
        folds=np.zeros(len(kept), int),
    )
    is_clear = design.channels * np.maximum(hidden.amplitude - leak, 0) ** 2 > needed[kept]
    return hidden.take(is_clear & (hidden.amplitude >= cross.max(-1)))


def reaching_amplitudes(
    doppler: Int[np.ndarray, " cell"],
    range_: Int[np.ndarray, " cell"],
    sources: Echoes,
    design: Design,
) -> Float[np.ndarray, "cell source"]:
    """The most that each source can put in each cell."""
    # A table for each axis, whose whole rows are then quick to copy.
    across = sidelobes.doppler_envelope(design, True)[:, sources.doppler]
    along = sidelobes.range_envelope(design)[np.arange(design.cells)[:, None] - sources.range]
    return across.take(doppler, 0) * (along * sources.amplitude).take(range_, 0)


def _signatures(
    directions: Float[np.ndarray, "source 2"],
    true_bins: Float[np.ndarray, " source"],
    doppler: Int[np.ndarray, "..."],
    design: Design,
) -> Complex[np.ndarray, "... channel"]:
    """How each source's sidelobes lie across the channels, in the Doppler bins of these indices.

    Under TDM-MIMO each bin took out the transmitters' lags for its own Doppler, not the source's.
    """
    lags = unfolding.phases((true_bins - design.doppler_bins[doppler]) / design.dopplers, design)
    return doa.phasors(design.grid.phases(directions)) * lags


def _best_other_beam(
    snapshots: doa.Snapshots, shadow: Complex[np.ndarray, "cell channel"], design: Design
) -> tuple[Int[np.ndarray, " cell"], Float[np.ndarray, " cell"], Float[np.ndarray, " cell"]]:
    """With `shadow` projected out: the best direction, the energy in it, and all that is left."""
    channels = design.channels
    left = snapshots - shadow * np.vecdot(shadow, snapshots)[:, None] / channels
    energy = np.vecdot(left, left).real
    lengths = np.sqrt(np.where(energy > 0, energy, 1))[:, None]
    beams = design.beams.conj().T.astype(np.complex64)
    passed = 1 - doa.squared(shadow.astype(np.complex64) @ beams) / channels**2
    shares = doa.squared((left * (1 / lengths)).astype(np.complex64) @ beams)
    shares *= (passed >= MIN_PASSED) / (channels * np.maximum(passed, MIN_PASSED))
    best = shares.argmax(-1)
    return best, energy * shares[np.arange(len(best)), best], energy
