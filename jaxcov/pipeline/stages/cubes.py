"""Range-Doppler cubes, whose two tapered FFTs are done already. It takes JAX or NumPy arrays.

Each step on raw frames is linear, so it has an equal here, and a cube gives its frame's rows. The
cube's tapers are taken to peak at 1, and its FFTs not to be scaled, as NumPy's are.
"""

import numpy as np
from jaxtyping import Complex

from jaxcov.pipeline.layout import Layout
from jaxcov.pipeline.radar import AnyArray, times

Cube = Complex[AnyArray, "... doppler channel range"]

MIN_WEIGHT = 1e-6  # of a taper's peak: a pulse that was given less is lost in rounding


def cleaned(cube: Cube, layout: Layout) -> Cube:
    """Centred and at the receiver's scale, less the ADC's offset and, if asked, static clutter."""
    xp = cube.__array_namespace__()
    at_rest = layout.dopplers // 2
    if layout.radar.doppler_order == "fft":
        cube = xp.roll(cube, at_rest, -3)
    cube = times(cube, np.array(1 / (layout.doppler_transform.norm * layout.range_transform.norm)))

    # A constant along the samples, or the pulses, leaves the taper's own spectrum round zero.
    if layout.has_offset_cell:
        offset = in_range(np.ones(layout.range_transform.length), layout)
        cube = cube - times(cube[..., :1], offset / offset[0])
    if layout.radar.calibration is not None:
        cube = times(cube, np.array(layout.radar.calibration)[:, None])
    if layout.remove_static:
        static = np.fft.fftshift(layout.doppler_transform(np.ones(layout.pulses)))[:, None, None]
        cube = cube - times(cube[..., at_rest : at_rest + 1, :, :], static / static[at_rest])
    return cube


def pulses_of(cube: Cube, layout: Layout) -> Complex[AnyArray, "... pulse channel range"]:
    """Undoes the Doppler FFT of a cleaned cube, its padding and its taper."""
    fft = cube.__array_namespace__().fft
    pulses = fft.ifft(fft.ifftshift(cube, axes=-3), axis=-3)[..., : layout.pulses, :, :]
    weights = layout.doppler_taper
    is_kept = abs(weights) > MIN_WEIGHT * weights.max()
    return times(pulses, (is_kept / np.where(is_kept, weights, 1))[:, None, None])


def in_range(samples: np.ndarray, layout: Layout) -> Complex[np.ndarray, "... range"]:
    """The range cells that raw samples along the last axis would be handed out as.

    Cells that came compressed have no known scale, and keep the power of white noise.
    """
    fft = layout.range_transform
    radar = layout.radar
    chirp_falls = radar.slope is not None and radar.slope < 0
    bins = fft(samples.conj()).conj() if chirp_falls else fft(samples)
    cells = bins[..., radar.first_range_bin : radar.first_range_bin + layout.cells]
    return cells * fft.norm if radar.range_doppler else cells


def in_doppler(pulses: np.ndarray, layout: Layout, axis: int) -> np.ndarray:
    """The same for a cube's Doppler bins, from the pulses along this axis."""
    fft = layout.doppler_transform
    spectra = fft(np.moveaxis(pulses, axis, -1)) * fft.norm
    if layout.radar.doppler_order == "centred":
        spectra = np.fft.fftshift(spectra, -1)
    return np.moveaxis(spectra, -1, axis)
