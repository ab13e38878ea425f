"""Range cells to Doppler bins. It takes JAX or NumPy arrays, and keeps the power of white noise."""

import numpy as np
from jaxtyping import Bool, Complex

from jaxcov.pipeline.design import Design
from jaxcov.pipeline.radar import AnyArray, times
from jaxcov.pipeline.stages import cubes


def doppler_spectra(
    cells: Complex[AnyArray, "... pulse channel range"], design: Design
) -> Complex[AnyArray, "... doppler range channel"]:
    """A tapered FFT over pulses, from bin -(pulses // 2) up.

    Under TDM-MIMO, each transmitter's lag is taken out, as if all channels were sampled at once.
    """
    xp = cells.__array_namespace__()
    pulses = design.pulses
    centring = np.exp(2j * np.pi * np.arange(pulses) * (pulses // 2) / pulses)
    spectra = xp.fft.fft(times(cells.swapaxes(-3, -1), design.doppler_taper * centring))
    return _aligned(xp.moveaxis(spectra, -1, -3), design)


def cube_spectra(
    cube: cubes.Cube, design: Design
) -> Complex[AnyArray, "... doppler range channel"]:
    """The same from a range-Doppler cube, with no FFT."""
    return _aligned(cubes.cleaned(cube, design).mT, design)


def _aligned(spectra: AnyArray, design: Design) -> AnyArray:
    xp = spectra.__array_namespace__()
    if design.radar.transmitters > 1:
        lags = np.outer(design.doppler_bins / design.pulses, design.radar.delays(design.channels))
        spectra = times(spectra, np.exp(-2j * np.pi * lags)[:, None])
    emptied = emptied_cells(design)[..., None]
    return xp.where(emptied.reshape((1,) * (spectra.ndim - 3) + emptied.shape), 0, spectra)


def emptied_cells(design: Design) -> Bool[np.ndarray, "doppler range"]:
    """Where a mean was taken out, so that only rounding error is left."""
    emptied = np.zeros((design.pulses, design.cells), bool)
    at_rest = design.pulses // 2
    if design.remove_static:
        emptied[at_rest] = True
    if design.is_fmcw:
        emptied[slice(None) if design.offset_per_chirp else at_rest, 0] = True
    return emptied
