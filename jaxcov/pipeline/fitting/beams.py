"""Frames whose antennas have had an FFT too: how to tell, and how to get the antennas back."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxcov.pipeline.frames import thinned

Lines = Complex[np.ndarray, "line bin"]  # along the axis in question

MAX_LINES = 4096  # whose median power in each sample is good to 3%
MIN_STEP = 100  # in power, from the weakest sample to what rounding leaves in the padding
# A taper is symmetric. One dead antenna of four leaves this share of the power unmatched.
MAX_ASYMMETRY = 0.4
MIN_USUAL_WEIGHT = 0.2  # of the highest. Blackman's median is 0.34
MIN_TAPER = 2  # the middle's power over the ends', beyond what the antennas' own gains differ by

MIN_BEAMS = 8  # with fewer, an echo fills most of them, as it does the antennas
STRONG_ECHO = 30  # times the median power
# An echo's highest power along the axis, over its mean. That is 1 across antennas, under 3 for two
# echoes in one cell, and about the number of antennas across beams.
MIN_CONCENTRATION = 3


class Antennas(NamedTuple):
    """Where they are among the samples that undoing the angle FFT gives, and their taper."""

    samples: Int[np.ndarray, " antenna"]
    weights: Float[np.ndarray, " antenna"]

    def of(self, beams: Complex[np.ndarray, "... angle range"]) -> np.ndarray:
        """Undoes a centred FFT along the last axis but one."""
        samples = np.fft.ifft(np.fft.ifftshift(beams, -2), axis=-2)[..., self.samples, :]
        return samples / self.weights[:, None].astype(samples.real.dtype)


def lines_along(frames: np.ndarray, axis: int) -> Lines:
    """Some of those that are not all zero."""
    lines = np.moveaxis(frames, axis, -1).reshape(-1, frames.shape[axis])
    lines = lines[lines.any(-1)]
    return thinned(lines, MAX_LINES).astype(complex) if len(lines) else lines


def antennas_behind(lines: Lines) -> Antennas:
    """Raises ValueError unless the lines can be all the bins of an FFT over a uniform line."""
    power = _power_of_samples(lines)
    samples = filled_samples(power)
    own = power[samples]
    mirrored = own[::-1]
    weights = np.sqrt(np.maximum(own, mirrored) / own.max())
    is_lopsided = abs(own - mirrored).sum() > MAX_ASYMMETRY * (own + mirrored).sum()
    is_hollow = np.median(weights) < MIN_USUAL_WEIGHT
    if is_lopsided or is_hollow:
        raise ValueError(
            f"the {len(power)} angle bins are not a whole FFT over a line of antennas, so the "
            "antennas cannot be had back: the bins may be cropped, on a grid of degrees, or over "
            "two axes. Save the cube from before the angle FFT, or with all its bins"
        )
    is_tapered = weights[len(own) // 2] ** 2 > MIN_TAPER * weights[0] ** 2 and weights.all()
    return Antennas(samples, weights if is_tapered else np.ones(len(own)))


def unpadded_length(lines: Lines) -> int:
    """How many samples an FFT took, if the lines show padding; else the number of its bins."""
    if not len(lines):
        return lines.shape[1]
    samples = filled_samples(_power_of_samples(lines))
    # One steady tone also fills few samples, but seldom the first ones, and more than one of them.
    return len(samples) if samples[0] <= 1 < len(samples) else lines.shape[1]


def look_like_beams(frames: np.ndarray, axis: int) -> bool:
    """Whether this axis is padded, or each strong echo lies in a few of its entries."""
    size = frames.shape[axis]
    if size < MIN_BEAMS or not np.iscomplexobj(frames):
        return False
    if unpadded_length(lines_along(frames, axis)) <= size // 2:
        return True
    power = np.moveaxis(abs(frames).astype(float) ** 2, axis, -1).reshape(-1, size)
    mean = power.mean(-1)
    echoes = power[mean > STRONG_ECHO * np.median(mean)]
    if len(np.unique(echoes.argmax(-1))) < 2:  # one channel with too much gain would do that too
        return False
    return bool(np.median(echoes.max(-1) / echoes.mean(-1)) > MIN_CONCENTRATION)


def _power_of_samples(lines: Lines) -> Float[np.ndarray, " sample"]:
    return np.median(abs(np.fft.ifft(lines)) ** 2, axis=0)


def filled_samples(power: Float[np.ndarray, " sample"]) -> Int[np.ndarray, " filled"]:
    """The run of samples, which may wrap round, that stands a step over the padding."""
    size = len(power)
    ascending = np.sort(power) + power.max() * np.finfo(np.float32).eps ** 2
    steps = ascending[1:] / ascending[:-1]
    if size < 2 or not steps.max() > MIN_STEP:
        return np.arange(size)
    live = np.flatnonzero(power >= np.sort(power)[steps.argmax() + 1])
    gaps = np.diff(live, prepend=live[-1] - size)
    if gaps[0] < gaps.max() <= 2:  # a dead antenna, and no padding
        return np.arange(size)
    return (live[gaps.argmax()] + np.arange(size - gaps.max() + 1)) % size
