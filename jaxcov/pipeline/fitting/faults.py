"""What is wrong with a recording: an ADC that clips, dead or deaf channels, and blank frames."""

import warnings
from collections import defaultdict
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxcov.pipeline.design import Design
from jaxcov.pipeline.fitting import sampling
from jaxcov.pipeline.frames import Frame
from jaxcov.pipeline.stages import doppler, sidelobes

# An ADC that clips piles samples up on its rail: more lie there than in a thin band inside it.
RAIL_BAND = 0.02  # of the span. A sine that is 0.12 dB too large has more on the rail
MIN_CLIPPED_SAMPLES = 8  # on one rail of one channel, so that no tie by chance counts,
MIN_CLIPPED_SHARE = 2e-3  # and this share of them, as coarse codes tie more often

# A deaf channel has its noise and no echoes, so it is judged on echoes well over the noise.
MIN_ECHO = 100  # times the median power
MAX_DEAF_SHARE = 0.05  # of the channels' mean power: 13 dB down, past any error of gain
MIN_ECHO_RANGES = 2  # as in one cell, two echoes may cancel on one antenna
ECHO_QUANTILE = 0.75  # of the echoes must be that weak
MAX_LISTENED_FRAMES = 8  # the first ones, as a channel is seldom deaf for part of a recording
MAX_LISTED = 8  # channels in one message

# An imbalance between I and Q mirrors each echo in range and Doppler.
MIN_IMAGE = 4  # times the median power, for an image to show over the noise
MIN_IMAGE_AMPLITUDE = 1e-3  # of the echo's: less is a sidelobe, as no mixer is balanced so well
MAX_IMAGE_AMPLITUDE = 0.1  # from 1.2 dB and 8 degrees. More is a target of its own
END_CELLS = 4  # at each end of the range, where an echo's own main lobe reaches its image


class RecordingWarning(UserWarning):
    """A fault of the radar or of the capture, which makes detections wrong."""


class Findings(NamedTuple):
    """Of one frame. Channels that the calibration leaves out are passed over."""

    clipped: list[int]  # channels
    dead: list[int]
    shares: Float[np.ndarray, "echo channel"] | None = None  # from `echo_shares`
    is_blank: bool = False


def examine(frame: Frame, design: Design) -> Findings:
    by_channel = np.ascontiguousarray(frame.swapaxes(0, 1)).reshape(design.channels, -1)
    is_constant = (by_channel == by_channel[:, :1]).all(-1)
    if is_constant.all():
        return Findings([], [], is_blank=True)
    is_clipped = np.zeros(design.channels, bool)
    if not design.radar.holds_cells:
        words = by_channel.view(by_channel.real.dtype)
        is_clipped = _is_clipped(words) | _is_clipped(-words)
    is_used = _is_used(design)
    return Findings(
        clipped=np.flatnonzero(is_clipped & is_used).tolist(),
        dead=np.flatnonzero(is_constant & is_used).tolist(),
    )


def echo_shares(
    spectra: Complex[np.ndarray, "doppler range channel"], design: Design
) -> Float[np.ndarray, "echo channel"] | None:
    """Each channel's power in a frame's strong echoes, over the mean; None if they are too few."""
    channels = abs(spectra.astype(complex)) ** 2
    power = channels.mean(-1)
    is_peak = (power >= sidelobes.highest_near(power, design)) & design.can_hold_target
    echoes = is_peak & (power > MIN_ECHO * np.median(power))
    if echoes.any(0).sum() < MIN_ECHO_RANGES:
        return None
    return np.where(_is_used(design), channels[echoes] / power[echoes, None], 1)


class FaultLog:
    """Gathers the findings of many frames, and then warns once of each kind of fault."""

    def __init__(self) -> None:
        self._clipped: dict[int, set[int]] = defaultdict(set)  # a channel's frames
        self._dead: dict[int, set[int]] = defaultdict(set)
        self._shares: list[Float[np.ndarray, "echo channel"]] = []
        self._blank: set[int] = set()
        self._seen = 0

    def add(self, number: int, findings: Findings) -> None:
        self._seen += 1
        if findings.is_blank:
            self._blank.add(number)
        for channel in findings.clipped:
            self._clipped[channel].add(number)
        for channel in findings.dead:
            self._dead[channel].add(number)
        if findings.shares is not None:
            self._shares.append(findings.shares)

    def warn(self, stacklevel: int) -> None:
        messages = []
        if self._clipped:
            messages.append(
                f"the ADC clips on {self._where(self._clipped)}, which makes false targets at "
                "multiples of a strong echo's range and Doppler; lower the gain and record again"
            )
        remedy = "check its antenna and cable, or leave it out with a calibration factor of 0"
        if self._dead:
            messages.append(
                f"a dead channel, whose samples never change: {self._where(self._dead)}. That "
                f"costs sensitivity and raises the sidelobes in angle; {remedy}"
            )
        deaf = [channel for channel in self._deaf() if channel not in self._dead]
        if deaf:
            messages.append(
                f"a deaf channel, whose echoes are over {-10 * np.log10(MAX_DEAF_SHARE):.0f} dB "
                f"under the others': {_channels(deaf)}. That costs sensitivity; {remedy}"
            )
        if self._blank:
            messages.append(
                f"blank frames, whose samples never change, in {self._span(self._blank)}. They "
                "give no rows, whatever was there; check the capture, or choose others (--frames)"
            )
        for message in messages:
            warnings.warn(message, RecordingWarning, stacklevel=stacklevel + 1)

    def _deaf(self) -> list[int]:
        if not self._shares:
            return []
        shares = np.quantile(np.concatenate(self._shares), ECHO_QUANTILE, axis=0)
        return np.flatnonzero(shares < MAX_DEAF_SHARE).tolist()

    def _where(self, frames_of: dict[int, set[int]]) -> str:
        return f"{_channels(frames_of)}, in {self._span(set().union(*frames_of.values()))}"

    def _span(self, frames: set[int]) -> str:
        first = min(frames)
        last = max(frames)
        span = f"frame {first}" if first == last else f"frames {first} to {last}"
        return f"{span} ({len(frames)} of the {self._seen} checked)"


def warn_of_sample(sample: sampling.Sample, design: Design) -> None:
    """For the frames that `fit` reads."""
    log = FaultLog()
    for position, (number, frame) in enumerate(zip(sample.numbers, sample.frames, strict=True)):
        findings = examine(frame * 1.0, design)
        if position < MAX_LISTENED_FRAMES:
            spectra = doppler.doppler_spectra(sampling.range_cells(frame[None], design), design)
            findings = findings._replace(shares=echo_shares(spectra[0], design))
        log.add(number, findings)
    log.warn(stacklevel=6)


def image_amplitude(cells: sampling.Cells, design: Design) -> float:
    """Of the mirror image of each frame's strongest echo, relative to it; 0 if none shows.

    It is rounded up to a power of two, so that the recordings of one radar share a program.
    """
    ends = END_CELLS * design.range_stretch
    if not (design.is_fmcw and design.range_wraps) or design.cells <= 2 * ends:
        return 0.0
    power = (abs(doppler.doppler_spectra(cells, design)) ** 2).sum(-1)
    inner = slice(ends, -ends)
    echoes = power[..., inner].reshape(len(power), -1)
    images = sidelobes.mirrored(power, design)[..., inner].reshape(len(power), -1)
    strongest = np.arange(len(power)), echoes.argmax(-1)
    shows = images[strongest] > MIN_IMAGE * np.median(echoes, -1)
    ratios = np.divide(images[strongest], echoes[strongest], np.zeros(len(power)), where=shows)
    amplitude = np.sqrt(np.median(ratios))
    return (
        float(2 ** np.ceil(np.log2(amplitude)))
        if MIN_IMAGE_AMPLITUDE < amplitude < MAX_IMAGE_AMPLITUDE
        else 0.0
    )


def _is_used(design: Design) -> Bool[np.ndarray, " channel"]:
    return np.array(design.radar.calibration or [1] * design.channels) != 0


def _is_clipped(words: Float[np.ndarray, "channel word"]) -> Bool[np.ndarray, " channel"]:
    """At the upper rail. A noise-free tone may repeat its peak, but has nothing just inside it."""
    rail = words.max(-1, keepdims=True)
    on_rail = (words == rail).sum(-1)
    is_piled = on_rail >= max(MIN_CLIPPED_SAMPLES, MIN_CLIPPED_SHARE * words.shape[-1])
    if not is_piled.any():
        return is_piled
    band = RAIL_BAND * (rail - words.min(-1, keepdims=True))
    inside = (words > rail - band).sum(-1) - on_rail
    return is_piled & (on_rail > inside) & (inside > 0)


def _channels(numbers: Collection[int]) -> str:
    listed = ", ".join(map(str, sorted(numbers)[:MAX_LISTED]))
    if len(numbers) > MAX_LISTED:
        listed += f" and {len(numbers) - MAX_LISTED} more"
    return f"channel {listed}" if len(numbers) == 1 else f"channels {listed}"
