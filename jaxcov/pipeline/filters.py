"""The fixed filters: raw samples to range cells, and range cells to Doppler bins.

Each takes JAX or NumPy arrays, and keeps the power of white noise.
"""

from typing import Any

import numpy as np
from jaxtyping import Complex, Inexact

from jaxcov.pipeline.design import Design
from jaxcov.pipeline.radar import taper, times


def range_cells(frames: Inexact[Any, "... P C S"], design: Design) -> Complex[Any, "... P C R"]:
    """Takes out the ADC's offset, compresses, calibrates and, if asked, removes static clutter.

    Both means are tapered: a plain one would pick up the sidelobes of every strong target, and
    subtracting it would plant a ghost.
    """
    slow = (design.doppler_taper / design.doppler_taper.sum())[:, None, None]
    if design.is_fmcw:
        fast = taper(design.window, frames.shape[-1])
        offset = times(frames, fast / fast.sum()).sum(-1, keepdims=True)
        frames = frames - times(offset, slow).sum(-3, keepdims=True)
    cells = design.radar.compress(frames, design.window)
    if design.radar.calibration is not None:
        cells = times(cells, np.array(design.radar.calibration)[:, None])
    if design.remove_static:
        cells = cells - times(cells, slow).sum(-3, keepdims=True)
    return cells


def doppler_spectra(cells: Complex[Any, "... P C R"], design: Design) -> Complex[Any, "... D R C"]:
    """A tapered FFT over pulses, from bin -(P // 2) up, as if all channels were sampled at once."""
    xp, pulses = cells.__array_namespace__(), design.pulses
    centring = np.exp(2j * np.pi * np.arange(pulses) * (pulses // 2) / pulses)
    spectra = xp.fft.fft(times(cells.swapaxes(-3, -1), design.doppler_taper * centring))
    spectra = xp.moveaxis(spectra, -1, -3)
    if design.radar.transmitters > 1:
        lags = np.outer(design.doppler_bins / pulses, design.radar.delays(design.channels))
        spectra = times(spectra, np.exp(-2j * np.pi * lags)[:, None])
    # Where a mean was taken out there is only rounding error left.
    emptied = np.zeros((pulses, spectra.shape[-2], 1), bool)
    emptied[pulses // 2, : None if design.remove_static else int(design.is_fmcw)] = True
    return xp.where(emptied.reshape((1,) * (spectra.ndim - 3) + emptied.shape), 0, spectra)
