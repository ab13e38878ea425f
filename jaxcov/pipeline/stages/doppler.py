"""Range cells to Doppler bins. It takes JAX or NumPy arrays, and keeps the power of white noise."""

import numpy as np
from jaxtyping import Bool, Complex, Inexact

from jaxcov.pipeline.design import Design
from jaxcov.pipeline.radar import AnyArray, times
from jaxcov.pipeline.stages import compression, cubes


def doppler_spectra(
    cells: Complex[AnyArray, "... pulse channel range"], design: Design
) -> Complex[AnyArray, "... doppler range channel"]:
    """A tapered FFT over pulses, from the most negative bin up.

    Under TDM-MIMO, each transmitter's lag is taken out, as if all channels were sampled at once.
    """
    xp = cells.__array_namespace__()
    tapered = times(cells.swapaxes(-3, -1), _centring_taper(design))
    spectra = xp.fft.fft(tapered, design.dopplers)
    return _aligned(xp.moveaxis(spectra, -1, -3), design)


def of_frames(
    frames: Inexact[AnyArray, "... pulse channel sample"], design: Design
) -> Complex[AnyArray, "... doppler range channel"]:
    """The same from whole frames, by the quickest way that they allow."""
    radar = design.radar
    if radar.range_doppler:
        return _aligned(cubes.cleaned(frames, design).mT, design)
    if not design.is_fmcw or (radar.slope or 1) < 0:
        return doppler_spectra(compression.range_cells(frames, design), design)
    # Both FFTs in one call take half the time, as nothing is transposed between them.
    xp = frames.__array_namespace__()
    weights = np.outer(_centring_taper(design), design.range_transform.weights)[:, None]
    if radar.calibration is not None:
        weights = weights * np.array(radar.calibration)[:, None]
    tapered = times(compression.steadied(frames, design), weights)
    spectra = xp.fft.fft2(tapered.swapaxes(-3, -2))[..., : design.cells]
    return _aligned(xp.moveaxis(spectra, -3, -1), design)


def _centring_taper(design: Design) -> Complex[np.ndarray, " pulse"]:
    """The taper, times the tone that moves zero Doppler to the middle bin."""
    (tone,) = design.doppler_transform.tones(np.array([design.dopplers // 2]))
    return design.doppler_taper * tone


def _aligned(spectra: AnyArray, design: Design) -> AnyArray:
    xp = spectra.__array_namespace__()
    if design.radar.transmitters > 1:
        lags = np.outer(design.doppler_bins / design.dopplers, design.radar.delays(design.channels))
        spectra = times(spectra, np.exp(-2j * np.pi * lags)[:, None])
    emptied = emptied_cells(design)[..., None]
    return xp.where(emptied.reshape((1,) * (spectra.ndim - 3) + emptied.shape), 0, spectra)


def emptied_cells(design: Design) -> Bool[np.ndarray, "doppler range"]:
    """Where a mean was taken out, so that only rounding error is left."""
    emptied = np.zeros((design.dopplers, design.cells), bool)
    at_rest = design.dopplers // 2
    if design.remove_static:
        emptied[at_rest] = True
    if design.has_offset_cell:
        emptied[slice(None) if design.offset_per_chirp else at_rest, 0] = True
    return emptied
