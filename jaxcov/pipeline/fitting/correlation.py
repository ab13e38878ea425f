"""Measures the taper and the padding of the FFTs that frames have had.

Undoing an FFT gives the tapered samples back, and then the zeros that padded them. Noise and echoes
alike fill those samples evenly, so the power along them shows the taper squared. That profile is
the Fourier transform of the correlation between neighbouring cells, and for a pulsed radar's gates
it is the receiver's passband. The taper and the length are fitted to its root, by least squares.
Where every bin of the FFT is at hand and was not rounded, the zeros show the length exactly.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from jaxcov.pipeline import tapers
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.fitting import beams, sampling
from jaxcov.pipeline.frames import Stack, thinned
from jaxcov.pipeline.radar import Radar
from jaxcov.pipeline.tapers import Taper, Transform, Window

Lines = Complex[np.ndarray, "line bin"]

MAX_LINES = 1024
MIN_BINS = 8  # along an axis, for its profile to have a shape
MIN_RESOLVED = {"range": 12, "Doppler": 4}  # independent cells. Fewer would be one steady signal
LENGTH_STEP = 1.04  # between the lengths that are tried first
# Between Hamming's taper and none lie Taylor's and the milder of Kaiser's. These stand for them.
PEDESTALS = 0.25, 0.5
SHAPES: tuple[Taper, ...] = (
    *tapers.TAPERS,
    *(tuple(low + (1 - low) * tapers.peaked("hann", 64)) for low in PEDESTALS),
)
MIN_GAIN = 25  # in squared standard errors, for another description to replace the expected one
MIN_ERROR = 1e-9  # so that rounding decides nothing where the frames have no noise
MIN_CORRELATION = 0.25  # between neighbouring gates: less does not move a false-alarm rate


class _Axis(NamedTuple):
    name: str
    lines: Lines
    is_whole: bool  # the lines hold every bin of an FFT


class _Fit(NamedTuple):
    error: float  # the share of the profile that it does not explain
    transform: Transform


def measured(frames: Stack, design: Design, is_window_open: bool) -> tuple[Radar, Window]:
    """The radar and the window, with what was left open of the padding and the tapers filled in."""
    radar = design.radar
    cells = thinned(frames, sampling.MAX_NUMPY_SAMPLES // frames[0].size).astype(complex)
    doppler_length, range_length = tapers.stated_lengths(design.window)

    along_range = _Axis("range", sampling.noise_lines(cells, design), design.range_wraps)
    is_given = bool(radar.range_padding or range_length)
    in_range = _best(
        along_range, design.range_transform, is_window_open, is_given, radar.compressed
    )
    if in_range is None and is_window_open and design.has_range_fft:
        in_range = design.range_transform._replace(shape="none")
    if in_range is not None:
        radar = dataclasses.replace(radar, range_padding=radar.range_padding or in_range.padding)

    in_doppler = design.doppler_transform
    if radar.range_doppler:
        centred = np.fft.ifftshift(cells, 1) if radar.doppler_order == "centred" else cells
        along_doppler = _Axis("Doppler", centred.swapaxes(1, 3).reshape(-1, design.dopplers), True)
        is_given = bool(radar.doppler_padding or doppler_length)
        in_doppler = _best(along_doppler, in_doppler, is_window_open, is_given, False) or in_doppler
        padding = radar.doppler_padding or in_doppler.padding
        radar = dataclasses.replace(radar, doppler_padding=padding)
    if not is_window_open:
        return radar, design.window
    return radar, tapers.as_window(
        [_taper_of(in_doppler), _taper_of(in_range or design.range_transform)]
    )


def _taper_of(fft: Transform) -> str | np.ndarray:
    return fft.shape if isinstance(fft.shape, str) else tapers.peaked(fft.shape, fft.length)


def _best(
    axis: _Axis, expected: Transform, is_shape_open: bool, is_length_given: bool, may_be_white: bool
) -> Transform | None:
    """The FFT that the lines came from; None if they `may_be_white`, and show no correlation."""
    may_be_white &= not is_length_given
    lines = axis.lines[axis.lines.any(-1)]
    bins = lines.shape[1]
    if bins < MIN_BINS or not len(lines):
        return None if may_be_white else expected
    lines = thinned(lines, MAX_LINES)
    size = expected.size
    edges = np.ones(bins)
    if not axis.is_whole:
        # Some of an FFT's bins have edges, which a taper of their own keeps from smearing the
        # profile. And no few cells with an echo in every line may outweigh the rest.
        edges = tapers.peaked("hann", bins)
        if len(lines) >= MIN_BINS:
            levels = np.sqrt((abs(lines) ** 2).mean(0))
            lines = lines / np.maximum(levels, np.median(levels[levels > 0]))
    power = abs(np.fft.ifft(lines * edges, size)) ** 2
    profile = np.median(power / power.mean(-1, keepdims=True), axis=0)
    if not profile.any():
        return None if may_be_white else expected
    profile /= profile.sum()
    blur = np.fft.rfft(abs(np.fft.fft(edges, size)) ** 2)
    amplitudes = np.fft.rfft(np.sqrt(profile))

    def fit(shape: Taper, length: int) -> _Fit:
        """At the best start."""
        model = abs(np.fft.irfft(np.fft.rfft(tapers.peaked(shape, length) ** 2, size) * blur, size))
        likeness = np.fft.irfft(amplitudes * np.fft.rfft(np.sqrt(model / model.sum())).conj(), size)
        return _Fit(1 - likeness.max() ** 2, Transform(shape, length, size))

    def is_clearly_better(one: _Fit, other: _Fit) -> bool:
        return bins * (other.error - one.error) > MIN_GAIN * max(one.error, MIN_ERROR)

    shortest = min(int(np.ceil(MIN_RESOLVED[axis.name] * size / bins)), size)

    filled = beams.filled_samples(profile)
    is_exact = (
        axis.is_whole and not is_length_given and filled[0] <= 1 and shortest < len(filled) < size
    )
    known_length = expected.length if is_length_given else len(filled) if is_exact else None

    def best_length(shape: Taper) -> _Fit:
        if known_length:
            return fit(shape, known_length)
        count = int(np.log(size / shortest) / np.log(LENGTH_STEP)) + 1
        lengths = np.unique(np.geomspace(size, shortest, count).round().astype(int)).tolist()
        best = min(range(len(lengths)), key=lambda i: fit(shape, lengths[i]).error)
        between = range(lengths[max(best - 1, 0)], lengths[min(best + 1, len(lengths) - 1)] + 1)
        return min((fit(shape, length) for length in between), key=lambda each: each.error)

    usual = fit(expected.shape, expected.length)
    best = best_length(expected.shape)
    if is_shape_open:
        other = min(map(best_length, SHAPES), key=lambda each: each.error)
        best = other if is_clearly_better(other, best) else best
    if is_exact:
        return _with_zero_ends(best.transform, is_shape_open) if filled[0] else best.transform
    is_steady = not is_length_given and best.transform.length == shortest < size
    is_correlated = abs(np.fft.rfft(profile)[1]) > MIN_CORRELATION
    if may_be_white and (
        is_steady or not (is_correlated and is_clearly_better(best, fit("none", size)))
    ):
        return None
    return best.transform if not is_steady and is_clearly_better(best, usual) else expected


def _with_zero_ends(fft: Transform, is_shape_open: bool) -> Transform:
    """NumPy's Hann and Blackman tapers have a zero at each end, and SciPy's at the first alone."""
    weights = np.pad(tapers.peaked(fft.shape, fft.length), (1, 1 - fft.length % 2))[: fft.size]
    return Transform(
        tuple(weights.tolist()) if is_shape_open else fft.shape, len(weights), fft.size
    )
