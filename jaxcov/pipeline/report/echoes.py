"""The detected cells of one frame, and where between the bins each echo lies."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxcov.pipeline.chain import FrameMaps
from jaxcov.pipeline.design import Design

# A cell and its two neighbours on each axis, in stretches of Doppler and of range.
CROSS_DOPPLER = np.array([0, -1, 1, 0, 0])
CROSS_RANGE = np.array([0, 0, 0, -1, 1])
ALONG_DOPPLER = [0, 1, 2]
ALONG_RANGE = [0, 3, 4]

SHIFTS = np.linspace(-1.5, 1.5, 601)  # stretches from a cell's middle, where an echo is tried
MAX_PEAK_SHIFT = 0.6  # half a bin, and some noise
MAX_EXTRA_SHIFT = 1.4  # an echo that was found in another's cell may belong to the next
TIE_BREAK = 1e-9  # toward the middle, where the response is flat
FOLD_MARGIN = 0.1  # bins, so that noise does not send the lowest Doppler to the other end


class Echoes(NamedTuple):
    doppler: Int[np.ndarray, " echo"]  # the cell's indices in the maps
    range: Int[np.ndarray, " echo"]
    level_db: Float[np.ndarray, " echo"]
    direction: Float[np.ndarray, "echo 2"]  # in the grid's coordinates
    cross: Float[np.ndarray, "echo 5"]  # the amplitudes in the cell and its neighbours
    searched_offset: Float[np.ndarray, " echo"]  # in Doppler, where the filter gave it; or NaN
    is_extra: Bool[np.ndarray, " echo"]  # found in a cell that is not its own peak
    folds: Int[np.ndarray, " echo"]  # lengths of the Doppler axis that its true Doppler lies away

    @property
    def amplitude(self) -> Float[np.ndarray, " echo"]:
        return self.cross[:, 0]

    def take(self, index: np.ndarray) -> "Echoes":
        return Echoes(*(field[index] for field in self))

    def joined(self, other: "Echoes") -> "Echoes":
        return Echoes(*map(np.concatenate, zip(self, other, strict=True)))


class Place(NamedTuple):
    """Along one axis."""

    bins: Float[np.ndarray, " echo"]
    straddle: Float[np.ndarray, " echo"]  # the share of its amplitude that is in its cell


def in_cells(maps: FrameMaps, cells: Bool[np.ndarray, "doppler range"], design: Design) -> Echoes:
    """What the maps of one frame, on the host, say of these cells."""
    doppler, range_ = np.divmod(np.flatnonzero(cells), cells.shape[1])
    around = cross_indices(doppler, range_, design)
    power_db = np.asarray(maps.power_db)[around].astype(float)
    offset = np.full(len(doppler), np.nan)
    if maps.confirmed is not None and maps.conventional is not None:
        confirmed = maps.confirmed[doppler, range_]
        power_db[confirmed] = maps.conventional.power_db[around][confirmed]
        if maps.doppler_offset is not None:
            offset = np.where(confirmed, np.nan, maps.doppler_offset[cells])
    elevation_deg = np.zeros(cells.shape) if maps.elevation_deg is None else maps.elevation_deg
    return Echoes(
        doppler=doppler,
        range=range_,
        level_db=np.asarray(maps.level_db[doppler, range_], float),
        direction=design.grid.locate(
            maps.angle_deg[doppler, range_], elevation_deg[doppler, range_]
        ),
        cross=10 ** (power_db / 20),
        searched_offset=offset,
        is_extra=np.zeros(len(doppler), bool),
        folds=np.zeros(len(doppler), int),
    )


def cross_indices(
    doppler: Int[np.ndarray, " echo"], range_: Int[np.ndarray, " echo"], design: Design
) -> tuple[Int[np.ndarray, "echo 5"], Int[np.ndarray, "echo 5"]]:
    """Where range does not wrap round, the cell past an end mirrors the one before it."""
    steps = CROSS_RANGE * design.range_stretch
    ranges = range_[:, None] + steps
    if not design.range_wraps:
        is_outside = (ranges < 0) | (ranges >= design.cells)
        ranges = np.where(is_outside, range_[:, None] - steps, ranges)
    rows = doppler[:, None] + CROSS_DOPPLER * design.doppler_stretch
    return rows % design.dopplers, ranges % design.cells


def spectra_at(
    maps: FrameMaps, cells: tuple[np.ndarray, np.ndarray], design: Design
) -> Complex[np.ndarray, "... channel"]:
    """The snapshots at these Doppler and range indices, in the units of `power_db`."""
    spectra = np.asarray(maps.spectra)
    flat = spectra.reshape(-1, spectra.shape[-1]).take(cells[0] * design.cells + cells[1], 0)
    return flat.astype(complex) * design.spectrum_gain**-0.5


def in_range(echoes: Echoes, design: Design) -> Place:
    response = _response(design, along_range=True)
    shift, straddle = _best_shift(response, echoes.cross[:, ALONG_RANGE], echoes.is_extra)
    return Place(np.maximum(echoes.range + shift, 0), straddle)


def in_doppler(echoes: Echoes, design: Design) -> Place:
    response = _response(design, along_range=False)
    shift, straddle = _best_shift(response, echoes.cross[:, ALONG_DOPPLER], echoes.is_extra)
    was_searched = ~np.isnan(echoes.searched_offset)
    shift = np.where(was_searched, echoes.searched_offset, shift)
    lowest = -design.dopplers / 2 - FOLD_MARGIN * design.doppler_stretch
    bins = (design.doppler_bins[echoes.doppler] + shift - lowest) % design.dopplers + lowest
    return Place(bins, np.where(was_searched, 1, straddle))


class _Response(NamedTuple):
    """To an echo at each of SHIFTS."""

    shapes: Float[np.ndarray, "3 shift"]  # in a cell, the one before and the one after; unit length
    straddle: Float[np.ndarray, " shift"]
    stretch: int


@functools.lru_cache(8)
def _response(design: Design, along_range: bool) -> _Response:
    stretch = design.range_stretch if along_range else design.doppler_stretch
    respond = design.range_response if along_range else design.doppler_transform.response
    amplitudes = respond(SHIFTS * stretch).take([0, -stretch, stretch], 1, mode="wrap").T
    shapes = amplitudes / np.linalg.norm(amplitudes, axis=0) * (1 - TIE_BREAK * abs(SHIFTS))
    return _Response(shapes, amplitudes[0] / amplitudes[0, len(SHIFTS) // 2], stretch)


def _best_shift(
    response: _Response, seen: Float[np.ndarray, "echo 3"], is_extra: Bool[np.ndarray, " echo"]
) -> Place:
    """The shift whose response best matches three amplitudes."""
    best = np.zeros(len(seen), int)
    for echoes, reach in (~is_extra, MAX_PEAK_SHIFT), (is_extra, MAX_EXTRA_SHIFT):
        if echoes.any():
            first, stop = SHIFTS.searchsorted(-reach), SHIFTS.searchsorted(reach, "right")
            best[echoes] = first + (seen[echoes] @ response.shapes[:, first:stop]).argmax(-1)
    return Place(SHIFTS[best] * response.stretch, response.straddle[best])
