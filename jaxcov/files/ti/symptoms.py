"""Signs in an FMCW frame that its file was read in the wrong layout.

The thresholds here are choices, which `test_a_wrong_layout_or_order_is_noticed` holds to their
purpose on weak and strong echoes.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Inexact, Real

from jaxcov.files.ti.boards import RX_PER_DEVICE
from jaxcov.files.ti.lanes import FOUR_LANES, TWO_LANES, unpacked

# A cell holds an echo if its power, averaged over C channels, is over (2 + 30 / C) medians. The
# fewer the channels, the further noise alone strays from its median.
ECHO_MEDIANS = 2
ECHO_MEDIANS_PER_CHANNEL = 30
MIN_FAR_TO_NEAR_ENERGY = 4  # for a scene to look mirrored

NOISE_KURTOSIS = 2  # E|z|^4 / (E|z|^2)^2, for complex Gaussian z
# Another layout is clearly better if its focus is over 1.15 times the present one's, plus 0.5.
BETTER_FOCUS_FACTOR = 1.15
BETTER_FOCUS_MARGIN = 0.5
MAX_COMPARED_SAMPLES = 2**17  # bounds the time that a comparison of layouts takes
MIN_COMPARED_PULSES = 2  # so that there is a Doppler axis


class Layout(NamedTuple):
    """An order of a capture's words."""

    lanes: int  # 1 for plain pairs of I and Q
    interleaved: bool  # the receivers alternate within a chirp


LAYOUT_FLAGS = {
    Layout(TWO_LANES, interleaved=False): "--lanes 2, with --axes that end in channel,sample",
    Layout(TWO_LANES, interleaved=True): "--lanes 2, with --axes that end in sample,channel",
    Layout(FOUR_LANES, interleaved=True): "--lanes 4, with --axes that end in sample,channel",
    Layout(1, interleaved=False): "--dtype int16, with --axes that end in channel,sample,iq",
}


def looks_mirrored(frame: Complex[np.ndarray, "pulse channel sample"]) -> bool:
    """Echoes weaken with range, so nearly all of them in the far half suggests swapped I and Q."""
    _, channels, samples = frame.shape
    centred = frame - frame.mean(axis=-1, keepdims=True)
    range_cells = np.fft.fft(centred * np.hanning(samples))
    range_doppler = np.fft.fft(range_cells, axis=0)
    power = (abs(range_doppler) ** 2).mean(axis=1)

    threshold = np.median(power) * (ECHO_MEDIANS + ECHO_MEDIANS_PER_CHANNEL / channels)
    energy_by_range = np.maximum(power - threshold, 0).sum(axis=0)
    # The taper spreads what is left at zero frequency over bins -1 to 1, so those are left out.
    middle = samples // 2
    near = energy_by_range[2:middle].sum()
    far = energy_by_range[middle + 1 : -1].sum()
    return bool(far > MIN_FAR_TO_NEAR_ENERGY * near + threshold)


def focus(frame: Inexact[np.ndarray, "pulse channel sample"]) -> float:
    """How few cells of range, angle and Doppler hold the energy: their excess kurtosis.

    It is 0 for noise. Every layout of the same words has the same energy, and a wrong one splits
    each echo up. Padding to twice the length makes the measure the same on the bins and between.
    """
    padded_shape = [2 * length for length in frame.shape]
    power = abs(np.fft.fftn(frame - frame.mean(), padded_shape, axes=(0, 1, 2))) ** 2
    if not power.any():
        return 0.0
    return float((power**2).mean() / power.mean() ** 2 - NOISE_KURTOSIS)


def arranged(
    words: Real[np.ndarray, " words"], layout: Layout, channels: int, samples: int
) -> Complex[np.ndarray, "pulse channel sample"]:
    """As many whole pulses as the words hold, if they are in this layout."""
    group_words = 2 * layout.lanes
    whole_groups = words[: len(words) // group_words * group_words]
    values = unpacked(whole_groups, layout.lanes, q_first=False)
    pulses = len(values) // (channels * samples)
    values = values[: pulses * channels * samples]
    if layout.interleaved:
        receivers = RX_PER_DEVICE if channels % RX_PER_DEVICE == 0 else channels
        values = values.reshape(-1, samples, receivers).mT
    return values.reshape(pulses, channels, samples)


def better_layout(
    frame: Complex[np.ndarray, "pulse channel sample"], words: Real[np.ndarray, " words"]
) -> str | None:
    """The flags of a layout that focuses the frame's words clearly better, if there is one."""
    _, channels, samples = frame.shape
    max_pulses = max(MAX_COMPARED_SAMPLES // (channels * samples), MIN_COMPARED_PULSES)
    frame = frame[:max_pulses]
    word_count = 2 * frame.size
    fills_groups_of_every_layout = frame.size % FOUR_LANES == 0
    if len(words) < word_count or not fills_groups_of_every_layout:
        return None
    scores = {
        layout: focus(arranged(words[:word_count], layout, channels, samples))
        for layout in LAYOUT_FLAGS
    }
    best = max(scores, key=lambda layout: scores[layout])
    if scores[best] > BETTER_FOCUS_FACTOR * focus(frame) + BETTER_FOCUS_MARGIN:
        return LAYOUT_FLAGS[best]
    return None
