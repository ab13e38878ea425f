"""Whether frames are raw samples, cubes or magnitudes, and where a cube's zero Doppler lies."""

import warnings

import numpy as np
from jaxtyping import Float

from jaxcov.pipeline.design import Design
from jaxcov.pipeline.fitting import beams
from jaxcov.pipeline.frames import Stack
from jaxcov.pipeline.layout import NO_PHASE

MIN_LENGTH = 8  # of an axis, for a profile along it to mean anything
MIN_PEAK = 10  # of a profile, over its median. Raw frames have about the same power in every pulse
# A taper makes the neighbours of an FFT's output opposite in sign: by 0.55 for Hann's, and 0.5 for
# Hamming's. Those three bins apart are unrelated, where a raw tone's samples would still agree.
MAX_NEIGHBOUR_AGREEMENT = -0.3
FAR_LAG = 3
MAX_FAR_AGREEMENT = 0.15
# Samples swing evenly about their middle. Measured between the outer percentiles, the magnitudes of
# noise lean 0.3 of their span to one side, and their dB 0.4 to the other.
MIN_LEAN = 0.13
MIN_VALUES = 2048  # for chance to leave the lean under 0.1
MIN_LEVELS = 8  # between those percentiles, as coarse integers lean by rounding alone


def looks_transformed(frames: Stack) -> bool:
    """Whether frames (frame, pulse, channel, sample) have been through both FFTs."""
    _, pulses, _, samples = frames.shape
    if min(pulses, samples) < MIN_LENGTH or not np.iscomplexobj(frames):
        return False
    has_static_line = doppler_order(frames) is not None and _is_peaked(_profile(frames, -1))
    return has_static_line or (had_fft(frames, -3) and had_fft(frames, -1))


def had_fft(frames: Stack, axis: int) -> bool:
    """Whether complex frames show a taper or padding along this axis."""
    lines = beams.lines_along(frames[:1], axis)
    return _was_tapered(frames, axis) or MIN_LENGTH <= beams.unpadded_length(lines) < lines.shape[1]


def looks_like_magnitudes(frames: Stack) -> bool:
    """Whether real frames hold magnitudes, powers or dB, and not samples."""
    if np.iscomplexobj(frames) or frames[0].size < MIN_VALUES:
        return False
    values = frames[0].astype(float)
    for axis in -3, -1:  # what is the same in each pulse, or in each sample, may well lean
        if values.shape[axis] >= MIN_LENGTH:
            values = values - np.median(values, axis, keepdims=True)
    low, middle, high = np.percentile(values, [1, 50, 99])
    is_coarse = (frames[0] % 1 == 0).all() and high - low < MIN_LEVELS
    return bool(not is_coarse and abs(high + low - 2 * middle) > MIN_LEAN * (high - low))


def doppler_order(cubes: Stack) -> str | None:
    """The order that puts the strongest Doppler bin at rest; None if neither does."""
    profile = _profile(cubes, -3)
    if len(profile) < MIN_LENGTH or not _is_peaked(profile):
        return None
    zero_of = {"fft": profile[0], "centred": profile[len(profile) // 2]}
    order = max(zero_of, key=zero_of.__getitem__)
    # A mover may well be stronger, so the line need only stand out, there and not at the other.
    stands_out = zero_of[order] > MIN_PEAK * max(np.median(profile), min(zero_of.values()))
    index = 0 if order == "fft" else len(profile) // 2
    is_local_peak = zero_of[order] >= max(profile[index - 1], profile[index + 1])
    return order if stands_out and is_local_peak else None


def check(frames: Stack, design: Design) -> None:
    """Warns if the frames are not in the form that the radar says, and refuses magnitudes."""
    radar = design.radar
    if radar.holds_cells and beams.look_like_beams(frames[:1], -2):
        warnings.warn(
            "the channels look like beams, and not like antennas, so angles will be wrong; if they "
            "have had an FFT, name that axis angle in --axes, or in files.Recording",
            stacklevel=6,
        )
    if radar.range_doppler:
        if frames.any() and not frames.imag.any():
            raise ValueError(NO_PHASE)
        order = doppler_order(frames)
        if order not in (None, radar.doppler_order):
            where = "index 0" if order == "fft" else "the middle"
            warnings.warn(
                f"the line of echoes at rest lies at {where} of the Doppler axis, so velocities "
                f"may be half the axis off; if so, pass --doppler-order {order}",
                stacklevel=6,
            )
    elif looks_like_magnitudes(frames):
        warnings.warn(
            "the frames look like magnitudes or dB, and not like samples, so targets will be "
            "missed; adaptation needs the phase, so save the samples or the complex cube",
            stacklevel=6,
        )
    elif looks_transformed(frames):
        warnings.warn(
            "the frames look like range-Doppler cubes, and not like pulses; if they are, name the "
            "axes doppler and range in --axes, or give Radar(range_doppler=True)",
            stacklevel=6,
        )


def _profile(frames: Stack, axis: int) -> Float[np.ndarray, " length"]:
    """The power along one axis. It is a median over frames, so that no burst in one decides."""
    others = tuple(other for other in (-3, -2, -1) if other != axis)
    return np.median((abs(frames).astype(float) ** 2).mean(others), 0)


def _is_peaked(profile: np.ndarray) -> bool:
    return bool(profile.max() > MIN_PEAK * np.median(profile))


def _was_tapered(frames: Stack, axis: int) -> bool:
    signs = np.moveaxis(np.sign(frames[:1]), axis, 0)
    near = (signs[1:] * signs[:-1].conj()).mean()
    far = (signs[FAR_LAG:] * signs[:-FAR_LAG].conj()).mean()
    return bool(near.real < MAX_NEIGHBOUR_AGREEMENT and abs(far) < MAX_FAR_AGREEMENT)
