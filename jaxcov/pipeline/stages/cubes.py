"""Range-Doppler cubes, whose two tapered FFTs are done already. It takes JAX or NumPy arrays.

Each step on raw frames is linear, so it has an equal here, and a cube gives its frame's rows. The
cube's tapers are taken to peak at 1, and its FFTs not to be scaled, as NumPy's are.
"""

import numpy as np
from jaxtyping import Complex, Float

from jaxcov.pipeline.design import Design
from jaxcov.pipeline.radar import TAPERS, AnyArray, times

Cube = Complex[AnyArray, "... doppler channel range"]


def cleaned(cube: Cube, design: Design) -> Cube:
    """Centred and at the receiver's scale, less the ADC's offset and, if asked, static clutter."""
    xp = cube.__array_namespace__()
    at_rest = design.pulses // 2
    if design.radar.doppler_order == "fft":
        cube = xp.roll(cube, at_rest, -3)
    cube = times(cube, np.array(1 / _scale(design)))

    # A constant along the samples, or the pulses, leaves the taper's own spectrum round zero.
    offset = design.radar.compress(np.ones(design.samples, complex), design.window)
    cube = cube - times(cube[..., :1], offset / offset[0])
    if design.radar.calibration is not None:
        cube = times(cube, np.array(design.radar.calibration)[:, None])
    if design.remove_static:
        static = np.fft.fftshift(np.fft.fft(design.doppler_taper))[:, None, None]
        cube = cube - times(cube[..., at_rest : at_rest + 1, :, :], static / static[at_rest])
    return cube


def pulses_of(cube: Cube, design: Design) -> Complex[AnyArray, "... pulse channel range"]:
    """Undoes the Doppler FFT of a cleaned cube, and its taper."""
    fft = cube.__array_namespace__().fft
    pulses = fft.ifft(fft.ifftshift(cube, axes=-3), axis=-3)
    return times(pulses, 1 / design.doppler_taper[:, None, None])


def of_frames(frames: Complex[np.ndarray, "... pulse channel sample"], design: Design) -> Cube:
    """The cube that raw frames would be handed out as."""
    return in_doppler(in_range(frames, design), design, axis=-3).astype(frames.dtype)


def in_range(samples: np.ndarray, design: Design) -> np.ndarray:
    """The first of a cube's two FFTs, along the last axis."""
    norm = np.linalg.norm(_peaked(design, design.samples))
    return design.radar.compress(samples, design.window) * norm


def in_doppler(pulses: np.ndarray, design: Design, axis: int) -> np.ndarray:
    """The second, along this axis."""
    spectra = np.fft.fft(np.moveaxis(pulses, axis, -1) * _peaked(design, design.pulses))
    if design.radar.doppler_order == "centred":
        spectra = np.fft.fftshift(spectra, -1)
    return np.moveaxis(spectra, -1, axis)


def _peaked(design: Design, length: int) -> Float[np.ndarray, " length"]:
    return TAPERS[design.window](length + 2)[1:-1]


def _scale(design: Design) -> float:
    """Of the cube, over what tapers of unit energy would give."""
    norms = (np.linalg.norm(_peaked(design, length)) for length in (design.pulses, design.samples))
    return float(np.prod(list(norms)))
