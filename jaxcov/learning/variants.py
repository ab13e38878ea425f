"""A recording's interference as it might be on another day: moved, wider, stronger or weaker.

A receiver that has met one scene learns its accidents. These variants change the scene along the
axes that the filter adapts over, so that training shows when the prior is not to be trusted.
"""

import numpy as np
import scipy  # which loads each of its packages on first use
from jaxtyping import Complex, Float

from jaxcov import rounding
from jaxcov.pipeline.learnable import Design, Mask, Stack, cubes

Pulses = Complex[np.ndarray, "frame pulse channel sample"]
PerFrame = Float[np.ndarray, " frame"]
Matrices = Complex[np.ndarray, "*frame N N"]

PULSE_AXIS = 1
CHANNEL_AXIS = 2

# Shifts are spread evenly in their logarithm, from this one up to the largest that there is, since
# a prior that is slightly wrong is the hardest to tell. All are in Doppler bins, or beamwidths.
MIN_SHIFT = 0.1
# Half of the variants are spread, by a deviation of up to so many cycles. That fills the band, or
# the estimator would learn the clutter's rank, and put its floor inside a wider sea.
MAX_SPREAD = 0.15
SECOND_FRAME_OFFSET = 1.5  # the deviation of the offset at which a second frame is added,
SECOND_FRAME_DB = -20, 0  # and its power: from a faint shoulder to a second peak
MAX_POWER_CHANGE_DB = 25  # of the interference over the noise, either way: a calm sea to a gale
MAX_SPAN_DB = 55  # over the noise, past which none is raised, as single precision must resolve both


def varied(
    frames: Stack, is_empty: Mask, count: int, design: Design, rng: np.random.Generator
) -> tuple[Stack, Mask]:
    """So many frames, each of another scene, and their cells that still hold no real target."""
    pulses = _as_pulses(frames, design)
    first = np.arange(count) % len(frames)
    second = rng.integers(len(frames), size=count)
    sizes = np.array([design.pulses, design.channels])
    is_adapted = np.array([design.adapt != "channels", design.adapt != "pulses"]) & (sizes > 1)

    shifts = MIN_SHIFT * (sizes / 2 / MIN_SHIFT) ** rng.uniform(size=(count, 2))
    shifts *= rng.choice([-1, 1], (count, 2)) * is_adapted
    offsets = rng.normal(0, SECOND_FRAME_OFFSET, (count, 2)) * is_adapted
    amplitudes = 10 ** (rng.uniform(*SECOND_FRAME_DB, count) / 20)
    amplitudes[first == second] = 0  # a frame would only beat with itself

    scenes = pulses[first]
    for axis in np.array([PULSE_AXIS, CHANNEL_AXIS])[is_adapted]:
        change_db = MAX_POWER_CHANGE_DB * rng.uniform(-1, 1, count) / is_adapted.sum()
        spread = MAX_SPREAD * rng.uniform(-1, 1, count).clip(min=0)
        scenes = _recoloured(scenes, axis, spread, change_db)
    beside = amplitudes[:, None, None, None] * _shifted(pulses[second], shifts + offsets, design)
    scenes = _shifted(scenes, shifts, design) + beside

    padding = design.doppler_transform.padding
    in_first = _rolled(is_empty[first], padding * shifts[:, 0])
    in_second = _rolled(is_empty[second], padding * (shifts + offsets)[:, 0])
    return _as_frames(scenes, design).astype(frames.dtype), in_first & in_second


def _shifted(pulses: Pulses, shifts: Float[np.ndarray, "frame 2"], design: Design) -> Pulses:
    """Everything in each frame, moved by so many Doppler bins and beamwidths in azimuth."""
    times = np.arange(design.pulses)[:, None] + design.radar.delays(design.channels)
    tones = np.exp(2j * np.pi * shifts[:, :1, None] * times / design.pulses)
    directions = np.zeros((len(shifts), 2))
    directions[:, 1] = shifts[:, 1] * design.grid.azimuth.width / design.channels
    turns = np.exp(1j * np.angle(design.grid.steering(directions)))
    return pulses * (tones * turns[:, None])[..., None]


def _recoloured(pulses: Pulses, axis: int, spread: PerFrame, change_db: PerFrame) -> Pulses:
    """Filters along this axis, so that its covariance R becomes a power of R times a taper.

    The taper spreads each line of the spectrum, with a deviation of `spread` cycles. The power at
    most doubles the interference's dB over the noise, or takes them all away.
    """
    rows = np.moveaxis(pulses, axis, -1)
    flat = rows.reshape(-1, rows.shape[-1])
    covariance = flat.T @ flat.conj()
    values = np.linalg.eigvalsh(covariance)
    noise = values[rounding.is_live(values)].min()
    covariance /= noise

    span_db = 10 * np.log10(values[-1] / noise)
    change_db = np.minimum(change_db, max(MAX_SPAN_DB - span_db, 0))
    exponents = 1 + change_db / max(span_db, MAX_POWER_CHANGE_DB)
    lags = np.arange(len(values)) - np.arange(len(values))[:, None]
    tapers = np.exp(-2 * (np.pi * spread[:, None, None] * lags) ** 2)
    filters = _power(covariance * tapers, exponents[:, None] / 2) @ _power(covariance, -0.5)
    return np.moveaxis(rows @ filters.mT[:, None], -1, axis)


def _power(covariance: Matrices, exponent: float | Float[np.ndarray, "frame 1"]) -> Matrices:
    """Of a covariance in units of the noise, whose eigenvalues are taken to be 1 or more."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * (np.maximum(values, 1) ** exponent)[..., None, :]) @ vectors.conj().mT


def _rolled(masks: Mask, bins: PerFrame) -> Mask:
    return np.stack([np.roll(mask, round(by), 0) for mask, by in zip(masks, bins, strict=True)])


def _as_pulses(frames: Stack, design: Design) -> Pulses:
    """Complex and in slow time, where a shift in Doppler is a product."""
    if design.real:
        return scipy.signal.hilbert(frames.astype(float))
    frames = frames.astype(complex)
    if not design.radar.range_doppler:
        return frames
    if design.radar.doppler_order == "fft":
        frames = np.fft.fftshift(frames, PULSE_AXIS)
    return np.asarray(cubes.pulses_of(frames, design))


def _as_frames(pulses: Pulses, design: Design) -> Stack:
    if design.radar.range_doppler:
        return cubes.in_doppler(pulses, design, PULSE_AXIS)
    return pulses.real if design.real else pulses
