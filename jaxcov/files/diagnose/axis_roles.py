"""Guesses what each axis of an array is from its length, and checks that on the samples.

The thresholds are choices. The measured recordings of `test_inspect.py` lie well to either side.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact

from jaxcov.files.arrays import Source
from jaxcov.files.formats.stored import Stored
from jaxcov.pipeline.fitting import beams, domain

CUBE_AXES = 3  # pulse, channel and sample
MIN_LONG_AXES = 2  # pulse and sample
MAX_TRANSMITTERS = 4  # of one chip
MAX_RECEIVERS = 16
PROBED_ORDER = ("frame", "tx", "pulse", "channel", "sample")
MAX_PROBED_VALUES = 2**24  # a larger frame is judged by its lengths alone
MIN_JUDGED_LENGTH = 8
MIN_SAMPLES = 16  # of a chirp

# An FMCW chirp's echoes last throughout it, so its power is nearly even over the samples: their
# geometric mean is 0.6 to 1 of their mean. Over range cells it was under 0.3.
MIN_EVENNESS_OF_SAMPLES = 0.45
# What stands still is the same in every pulse, and makes up much of most scenes.
MIN_STEADY_SHARE_OF_PULSES = 0.5
MAX_STEADY_SHARE_BY_CHANCE = 0.1
MIN_STEADY_RATIO = 10  # of that share along one axis to the other's, for it to tell them apart
MIN_LIKENESS = 0.9  # a correlation, above which two slices show the same thing

Probe = Inexact[np.ndarray, "slice pulse channel sample"]


class Guess(NamedTuple):
    """The names of the axes, or why they cannot be told."""

    axes: list[str]
    obstacle: str = ""
    doppler_order: str | None = None  # of a range-Doppler cube, if its echoes at rest show it


def guess(stored: Stored, max_gib: float) -> Guess:
    """The shortest axis is usually the channels, and the innermost of the others the samples."""
    axes = _from_lengths(stored)
    if axes is None:
        return Guess(
            [], f"which axis is which in the shape {stored.shape}; give --shape and --axes"
        )
    probe = _probe(stored, axes, max_gib)
    if probe is not None and domain.looks_like_magnitudes(probe):
        return Guess(
            axes,
            "a command for it, as it looks like magnitudes or dB, and adaptation needs the phase; "
            "save the samples or the complex cube",
        )
    if probe is not None and (cube := _as_cube(probe, axes, stored)):
        return cube
    samples = stored.shape[axes.index("sample")]
    if samples < MIN_SAMPLES:
        return Guess(axes, f"which axis of {stored.shape} holds the samples; give --axes")
    if probe is None:
        return Guess(axes)

    if {"tx", "channel"} == set(axes[-2:]) and not stored.matlab:
        # Data sets that put the antennas last have the pulses and the samples in either order.
        over_pulses, over_samples = _steady_shares(probe)
        if max(over_pulses, over_samples) < MIN_STEADY_RATIO * min(over_pulses, over_samples):
            return Guess(axes, _either_order(axes))
        if over_samples > over_pulses:
            axes = _exchanged(axes, "pulse", "sample")
            probe = probe.swapaxes(1, 3)
    obstacle = _obstacle(probe, axes, stored.shape)
    if obstacle or not _could_be_transmitters(stored, axes):
        return Guess(axes, obstacle)
    # What stands still is the same in each frame. Each transmitter gives it other phases.
    steady = probe.mean(axis=1, keepdims=True)
    if _are_alike(steady):
        return Guess(axes)
    as_transmitters = ["tx" if name == "frame" else name for name in axes]
    steady_share = (abs(steady) ** 2).mean() / (abs(probe) ** 2).mean()
    if steady_share > MAX_STEADY_SHARE_BY_CHANCE and _are_alike(_range_doppler_magnitudes(probe)):
        return Guess(as_transmitters)
    return Guess(
        axes,
        f"whether the axis of length {stored.shape[axes.index('frame')]} counts frames or "
        f"transmitters; give --axes {','.join(axes)} or --axes {','.join(as_transmitters)}",
    )


def _as_cube(probe: Probe, axes: list[str], stored: Stored) -> Guess | None:
    """None unless the probe has had both FFTs."""
    if not np.iscomplexobj(probe):
        return None
    # Less their padding, the antennas are the fewest.
    lengths = {
        axis: beams.unpadded_length(beams.lines_along(probe[:1], axis)) for axis in (2, 1, 3)
    }
    across = min(lengths, key=lengths.__getitem__)
    probe = probe.swapaxes(2, across)
    if not domain.looks_transformed(probe):
        return None
    axes = _exchanged(axes, "channel", PROBED_ORDER[across + 1])
    names = {"pulse": "doppler", "sample": "range"}
    if beams.look_like_beams(probe[:1], 2):
        names["channel"] = "angle"

    # Echoes at rest lie on a line at zero Doppler. Only that axis can have one in its middle.
    axes = [names.get(name, name) for name in axes]
    exchanged = _exchanged(axes, "doppler", "range")
    order = domain.doppler_order(probe)
    other_order = domain.doppler_order(probe.swapaxes(1, 3))
    if other_order == "centred" != order:
        axes = exchanged
        order = other_order
    elif order in (None, other_order):
        return Guess(
            axes,
            "which axis of this range-Doppler cube is which, as no one line of echoes at rest "
            f"shows it; give --axes {','.join(axes)} or --axes {','.join(exchanged)}, and "
            "--doppler-order fft if zero Doppler comes first",
        )
    if _could_be_transmitters(stored, axes):
        as_transmitters = ["tx" if name == "frame" else name for name in axes]
        return Guess(
            axes,
            f"whether the short axis of this range-Doppler cube counts frames or transmitters; "
            f"give --axes {','.join(axes)} or --axes {','.join(as_transmitters)}",
        )
    return Guess(axes, doppler_order=order)


def _exchanged(axes: list[str], one: str, other: str) -> list[str]:
    return [{one: other, other: one}.get(name, name) for name in axes]


def _either_order(axes: list[str]) -> str:
    exchanged = _exchanged(axes, "pulse", "sample")
    return (
        f"which axis holds the pulses; give --axes {','.join(axes)} or --axes {','.join(exchanged)}"
    )


def _steady_shares(probe: Probe) -> tuple[float, float]:
    """Of the power, what is the same in every pulse, and what is the same in every sample."""
    power = (abs(probe) ** 2).mean()
    return (abs(probe.mean(1)) ** 2).mean() / power, (abs(probe.mean(3)) ** 2).mean() / power


def _from_lengths(stored: Stored) -> list[str] | None:
    shape = stored.shape
    names: dict[int, str] = {}
    unnamed = list(range(len(shape)))  # from the outermost to the innermost
    if stored.matlab:
        unnamed.reverse()

    def assign(axis: int, name: str) -> None:
        names[axis] = name
        unnamed.remove(axis)

    def shortest() -> int:
        return min(sorted(unnamed), key=lambda axis: shape[axis])

    if stored.series:
        assign(0, "frame")
    if not stored.is_complex:
        # An axis of length 2 is I and Q if it is the last, or if a cube is left without it.
        possible = sorted(unnamed) if len(unnamed) > CUBE_AXES else sorted(unnamed)[-1:]
        pairs = [axis for axis in possible if shape[axis] == 2]
        if pairs:
            assign(pairs[-1], "iq")
    if len(unnamed) > CUBE_AXES and not stored.series:
        # No frame has so few pulses, so with two long axes, the two short ones are both antennas.
        long_count = sum(shape[axis] > MAX_TRANSMITTERS for axis in unnamed)
        is_one_frame = (
            len(unnamed) == CUBE_AXES + 1
            and long_count == MIN_LONG_AXES
            and shape[unnamed[0]] > MAX_TRANSMITTERS
        )
        if not is_one_frame:
            assign(unnamed[0], "frame")

    long_axes = sum(shape[axis] > 1 for axis in unnamed)
    if len(unnamed) > CUBE_AXES + 1 or long_axes < MIN_LONG_AXES:
        return None
    if len(unnamed) > CUBE_AXES:
        assign(shortest(), "tx")
    if len(unnamed) == CUBE_AXES:
        assign(shortest(), "channel")
    outer, inner_axis = unnamed
    assign(outer, "pulse")
    assign(inner_axis, "sample")
    return [names[axis] for axis in range(len(shape))]


def _probe(stored: Stored, axes: list[str], max_gib: float) -> Probe | None:
    """The first two frames, less their mean; None if they cannot be had, or show nothing."""
    frames = stored.shape[axes.index("frame")] if "frame" in axes else 1
    if stored.size // frames > MAX_PROBED_VALUES:
        return None
    try:
        if "frame" in axes:
            values = stored.read(max_gib, axes.index("frame"), slice(2))
        else:
            values = stored.read(max_gib)
        values = Source("", signed=True).decode(values, axes, PROBED_ORDER)
    except ValueError:  # trying the suggestion out will say why
        return None
    lengths = dict(zip(axes, stored.shape, strict=True))
    cube = (lengths["pulse"], lengths.get("channel", 1), lengths["sample"])
    probe = values.reshape(-1, *cube).astype(np.result_type(values.dtype, float))
    if not np.isfinite(probe).all():
        return None
    probe = probe - probe.mean()
    return probe / abs(probe).max() if probe.any() else None


def _obstacle(probe: Probe, axes: list[str], shape: tuple[int, ...]) -> str:
    _, pulses, _, samples = probe.shape
    if min(pulses, samples) < MIN_JUDGED_LENGTH:
        return ""
    power = abs(probe) ** 2
    by_sample = power.mean(axis=(0, 1, 2))
    evenness = np.exp(np.log(by_sample + np.finfo(float).tiny).mean()) / by_sample.mean()
    if evenness < MIN_EVENNESS_OF_SAMPLES:
        as_range = ",".join("range" if name == "sample" else name for name in axes)
        return (
            f"what the axes of {shape} are. The power varies along the one of length {samples}, as "
            "over an FMCW chirp it would not. If it holds range cells, give --axes, such as "
            f"{as_range}; if it holds a pulsed radar's samples, give --chirp-duration too, and "
            "--shape if its pulses are joined"
        )

    if np.iscomplexobj(probe) and domain.had_fft(probe, 3):
        return (
            f"what the axes of {shape} are. The one of length {samples} looks like an FFT's bins; "
            "name it range or doppler in --axes"
        )

    over_pulses, over_samples = _steady_shares(probe)
    if over_samples > MIN_STEADY_SHARE_OF_PULSES:  # which the ADC's offset alone would explain
        if over_pulses < MAX_STEADY_SHARE_BY_CHANCE:
            return _either_order(axes)
        if "frame" in axes and len(probe) > 1 and not _are_alike(probe.mean((1, 3))):
            return f"which axis of {shape} holds the samples; give --axes"
    return ""


def _could_be_transmitters(stored: Stored, axes: list[str]) -> bool:
    """Whether what was taken for the frames is as short as that, and lies beside the receivers."""
    if stored.series or "tx" in axes or not {"frame", "channel"} <= set(axes):
        return False
    frame_axis = axes.index("frame")
    channel_axis = axes.index("channel")
    return (
        abs(frame_axis - channel_axis) == 1
        and 1 < stored.shape[frame_axis] <= MAX_TRANSMITTERS
        and 1 < stored.shape[channel_axis] <= MAX_RECEIVERS
    )


def _range_doppler_magnitudes(probe: Probe) -> Probe:
    spectra = np.fft.fft2(probe, axes=(1, 3))
    magnitudes = np.sqrt((abs(spectra) ** 2).sum(axis=2, keepdims=True))
    return magnitudes - magnitudes.mean()


def _are_alike(probe: Probe) -> bool:
    first, second = probe
    return bool(
        np.vdot(first, second).real > MIN_LIKENESS * np.linalg.norm(first) * np.linalg.norm(second)
    )
