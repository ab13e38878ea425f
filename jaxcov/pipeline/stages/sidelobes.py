"""The sidelobe mask: the most that the echoes which were found can put into every other cell."""

import functools

import numpy as np
from jaxtyping import Float

from jaxcov import linalg
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.radar import AnyArray, times
from jaxcov.pipeline.stages.cfar import DYNAMIC_RANGE

OFFSETS = np.linspace(-0.5, 0.5, 9)  # where in its cell an echo may lie
OFF_CENTRE = 1e-3  # bins: keeps a trial echo off the notch at rest, and off a tie between two bins
SLACK = 1.25  # on the envelopes, for the error in the amplitude of a sidelobe's source
RANDOM_SIDELOBE_SIGMAS = 2  # of the sidelobes that adapting to a sample adds, 1 / sqrt(K) rms


@functools.lru_cache(8)
def range_envelope(design: Design) -> Float[np.ndarray, " lag"]:
    """The largest amplitude at each lag, in an FFT's order, of an echo that peaks at 1."""
    response = design.range_response(OFFSETS)
    return _widened((response / response.max(-1, keepdims=True)).max(0), design.range_stretch)


@functools.lru_cache(8)
def doppler_envelope(design: Design, tapered: bool) -> Float[np.ndarray, "doppler doppler"]:
    """Column d is the largest amplitude in each bin of an echo that peaks at 1 in bin d.

    `tapered` is for the Doppler FFT. Otherwise it is for a filter that is adapted across pulses.
    """
    bins = design.dopplers
    tones = design.tones((design.doppler_bins[:, None] + OFFSETS + OFF_CENTRE).ravel())
    steps = 1 if tapered else design.steps
    response = abs(np.fft.fft(tones * design.doppler_taper if tapered else tones, bins * steps))
    response = np.roll(response, bins // 2 * steps + steps // 2, -1)
    response = response.reshape(len(tones), bins, steps).max(-1)
    if design.remove_static:
        response[:, bins // 2] = 0
    envelope = np.eye(bins)
    np.maximum.at(envelope, response.argmax(-1), response / response.max(-1, keepdims=True))
    envelope = _widened(envelope, design.doppler_stretch)
    if tapered:
        return envelope.T
    random = RANDOM_SIDELOBE_SIGMAS / max(design.snapshots, design.dimension) ** 0.5
    return np.minimum(envelope.T + random, 1)


def _widened(envelope: Float[np.ndarray, "... lag"], stretch: int) -> np.ndarray:
    """On a padded axis, noise may put an echo's peak half a stretch from where the echo is."""
    shifts = range(-(stretch // 2), stretch // 2 + 1)
    return np.max([np.roll(envelope, shift, -1) for shift in shifts], 0)


def leakage(
    sources: Float[AnyArray, "frame doppler range"], design: Design, tapered: bool
) -> Float[AnyArray, "frame doppler range"]:
    """The most amplitude that peaks of these amplitudes can put in each other cell.

    It takes JAX or NumPy arrays.
    """
    xp = sources.__array_namespace__()
    matmul = np.matmul if xp is np else linalg.matmul
    echoes = sources + design.image * mirrored(sources, design) if design.image else sources
    spread = matmul(doppler_envelope(design, tapered).astype(sources.dtype)[None], echoes)
    envelope = range_envelope(design)
    spectrum = times(xp.fft.rfft(spread, len(envelope)), np.fft.rfft(envelope))
    total = xp.fft.irfft(spectrum, len(envelope))[..., : design.cells]
    rounding = DYNAMIC_RANGE**0.5 * sources.max((-2, -1), keepdims=True)
    return SLACK * xp.maximum(total - sources, 0) + rounding


def highest_near(values: AnyArray, design: Design) -> AnyArray:
    """The largest of each cell and those within a stretch, in JAX or NumPy. None is negative."""
    xp = values.__array_namespace__()
    for axis, reach in (-2, design.doppler_stretch), (-1, design.range_stretch):
        length = values.shape[axis]
        widths = [(0, 0)] * values.ndim
        widths[axis] = reach, reach
        wraps = axis == -2 or design.range_wraps
        longer = xp.pad(values, widths, "wrap" if wraps else "constant")
        spans = [slice(start, start + length) for start in range(2 * reach + 1)]
        shifted = [longer[..., span, :] if axis == -2 else longer[..., span] for span in spans]
        values = functools.reduce(xp.maximum, shifted)
    return values


def mirrored(values: AnyArray, design: Design) -> AnyArray:
    """Each cell's value at the opposite beat frequency and Doppler."""
    xp = values.__array_namespace__()
    doppler_shift = 1 - design.dopplers % 2  # an even FFT has one more negative bin than positive
    return xp.roll(xp.flip(values, (-2, -1)), (doppler_shift, 1), (-2, -1))
