"""Several echoes in one range-Doppler cell, told apart by their directions."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxcov.pipeline.chain import FrameMaps
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.report import doa, unfolding
from jaxcov.pipeline.report.echoes import Echoes, cross_indices, in_doppler, spectra_at
from jaxcov.pipeline.report.shadowed import reaching_amplitudes
from jaxcov.pipeline.stages import sidelobes

Bins = Float[np.ndarray, " echo"]  # the Doppler of each, between the bins

# The whitening's floor covers what an echo leaks into its own window, so that it is not nulled.
OWN_LEAK_MARGIN = 30
MIN_FLOOR = 1e-4  # of the echo's energy, as no real array is known to better than 40 dB


class _Cells(NamedTuple):
    """Those of one frame whose Doppler bin shows the echo, ready for waves to be fitted."""

    echoes: Echoes
    bins: Bins
    snapshots: Complex[np.ndarray, "echo 5 channel"]  # in each cell and its neighbours
    white: doa.Whitening
    start: Float[np.ndarray, "echo 2"]


def separated(found: list[Echoes], maps: list[FrameMaps], design: Design) -> list[Echoes]:
    """Fits plane waves to the cells whose Doppler bin shows the echo, and adds the extra waves.

    The lists have an entry for each frame. All frames are fitted together, as NumPy's cost for a
    call is more than its work on the few dozen cells of one.
    """
    indices = [i for i, echoes in enumerate(found) if _is_shown(echoes).any()]
    if not indices:
        return found
    cells = [_prepared(found[i], maps[i], design) for i in indices]
    waves = doa.resolve(
        np.concatenate([each.snapshots[:, 0] for each in cells]),
        np.concatenate([each.white for each in cells]),
        np.concatenate([each.start for each in cells]),
        design.grid,
    )
    refined = list(found)
    end = 0
    for i, each in zip(indices, cells, strict=True):
        own = slice(end, end + len(each.start))
        end = own.stop
        own_waves = doa.Waves(waves.directions[own], waves.filters[own])
        refined[i] = _with_waves(found[i], each, own_waves, maps[i], design)
    return refined


def _is_shown(echoes: Echoes) -> Bool[np.ndarray, " echo"]:
    return np.isnan(echoes.searched_offset)


def _prepared(found: Echoes, maps: FrameMaps, design: Design) -> _Cells:
    shown = found.take(_is_shown(found))
    bins = in_doppler(shown, design).bins
    alignment = _alignment(shown, bins, design)
    around = cross_indices(shown.doppler, shown.range, design)
    snapshots = spectra_at(maps, around, design) * alignment
    white = _whitening(shown, alignment[:, :1], maps, design)
    folds = unfolding.folds(snapshots[:, 0], white, bins, design)
    shown = shown._replace(folds=folds)
    bend = unfolding.phases(folds, design)[:, None]
    snapshots = snapshots * bend.conj()
    start = _starting_direction(shown, bins, snapshots[:, 0], design)
    return _Cells(shown, bins, snapshots, white * bend, start)


def _with_waves(
    found: Echoes, cells: _Cells, waves: doa.Waves, maps: FrameMaps, design: Design
) -> Echoes:
    shown = cells.echoes
    cross = abs(waves.filters @ cells.snapshots.mT)
    amplitude = cross[..., 0]
    is_detected_wave = np.arange(doa.MAX_WAVES) == 0
    is_own = is_detected_wave | (amplitude > _leak(shown, found, design)[:, None])
    cell, wave = np.nonzero(is_own & (amplitude > 0))
    share_db = 20 * np.log10(amplitude[cell, wave] / amplitude[cell, 0])
    level_db = shown.level_db[cell]
    fitted = shown.take(cell)._replace(
        level_db=np.clip(level_db + share_db, maps.threshold_db.item(), level_db),
        direction=waves.directions[cell, wave],
        cross=cross[cell, wave],
        is_extra=wave > 0,
    )
    if design.radar.transmitters > 1:
        # The new amplitudes may move an echo across the Doppler axis's end, which is one more fold.
        moved = cells.bins[cell] - in_doppler(fitted, design).bins
        fitted = fitted._replace(folds=fitted.folds + np.rint(moved / design.dopplers).astype(int))
    return fitted.joined(found.take(~_is_shown(found)))


def _alignment(echoes: Echoes, bins: Bins, design: Design) -> Complex[np.ndarray, "echo 5 channel"]:
    """Under TDM-MIMO, the phases that take out each transmitter's lag at the echo's own Doppler.

    The Doppler filter took it out for the middle of each bin.
    """
    rows, _ = cross_indices(echoes.doppler, echoes.range, design)
    error = bins[:, None] - design.doppler_bins[rows]
    lag = error[..., None] * design.radar.delays(design.channels)
    return doa.phasors(-2 * np.pi * lag / design.dopplers)


def _whitening(
    echoes: Echoes,
    alignment: Complex[np.ndarray, "echo 1 channel"],
    maps: FrameMaps,
    design: Design,
) -> doa.Whitening:
    """From the neighbours in range that hold no target."""
    assert maps.conventional is not None
    ranges = design.neighbours(echoes.range)
    window = echoes.doppler[:, None], ranges
    is_quiet = maps.conventional.level_db[window] < maps.conventional.threshold_db
    is_quiet &= ~design.is_blanked[ranges]
    training = spectra_at(maps, window, design) * is_quiet[..., None] * alignment
    leaked = (sidelobes.range_envelope(design)[ranges - echoes.range[:, None]] ** 2).mean(-1)
    energy = design.channels * echoes.amplitude**2
    return doa.whitening(training, energy * np.maximum(OWN_LEAK_MARGIN * leaked, MIN_FLOOR))


def _starting_direction(
    echoes: Echoes, bins: Bins, snapshots: doa.Snapshots, design: Design
) -> Float[np.ndarray, "echo 2"]:
    """The detected one or, where the Doppler has folded, the best beam.

    The Doppler filter then took out the wrong lag, which misled the search.
    """
    error = bins - design.doppler_bins[echoes.doppler]
    was_misled = abs(error * design.radar.delays(design.channels)[-1]) > design.doppler_stretch
    was_misled |= echoes.folds != 0
    best_beam = abs(snapshots @ design.beams.conj().T).argmax(-1)
    return np.where(was_misled[:, None], design.grid.coordinates()[best_beam], echoes.direction)


def _leak(echoes: Echoes, sources: Echoes, design: Design) -> Float[np.ndarray, " echo"]:
    """The most amplitude that the other sources can put in each echo's cell."""
    total = reaching_amplitudes(echoes.doppler, echoes.range, sources, design).sum(-1)
    return sidelobes.SLACK * (total - echoes.amplitude)
