"""Signs in an FMCW frame that its file was read in the wrong layout.

The thresholds here are choices, which `test_a_wrong_layout_or_order_is_noticed` holds to their
purpose on weak and strong echoes.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Inexact, Real, Shaped

from jaxcov.files.ti.boards import RX_PER_DEVICE
from jaxcov.files.ti.lanes import FOUR_LANES, TWO_LANES, Packing, as_sent, unpacked

# A cell holds an echo if its power, averaged over C channels, is over (2 + 30 / C) medians. The
# fewer the channels, the further noise alone strays from its median.
ECHO_MEDIANS = 2
ECHO_MEDIANS_PER_CHANNEL = 30
MIN_FAR_TO_NEAR_ENERGY = 4  # for a scene to look mirrored

NOISE_KURTOSIS = 2  # E|z|^4 / (E|z|^2)^2, for complex Gaussian z
# Another layout is clearly better if its focus is over 1.15 times the present one's, plus 0.5.
BETTER_FOCUS_FACTOR = 1.15
BETTER_FOCUS_MARGIN = 0.5
# Of the difference that noise alone makes between two readings' log-likelihoods.
CLEAR_STANDARD_DEVIATIONS = 10
ROUNDING_POWER = 1 / 12  # of a sample; it keeps the logarithm of silence finite
MAX_COMPARED_SAMPLES = 2**17  # bounds the time that a comparison of layouts takes
MIN_COMPARED_PULSES = 2  # so that there is a Doppler axis


class Layout(NamedTuple):
    """An order of a capture's words."""

    packing: Packing
    interleaved: bool  # the receivers alternate within a chirp
    chirps_per_block: int = 1  # of one receiver, before the next receiver's


USUAL_LAYOUTS = (
    Layout(Packing(TWO_LANES), interleaved=False),
    Layout(Packing(FOUR_LANES), interleaved=True),
    Layout(Packing(TWO_LANES, reordered=True), interleaved=False),
    Layout(Packing(FOUR_LANES, reordered=True), interleaved=True),
)
KNOWN_LAYOUTS = (*USUAL_LAYOUTS, Layout(Packing(TWO_LANES), interleaved=True))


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
    spectrum = np.fft.fftn(frame - frame.mean(), padded_shape, axes=(0, 1, 2))
    power = abs(spectrum).astype(float) ** 2
    if not power.any():
        return 0.0
    return float((power**2).mean() / power.mean() ** 2 - NOISE_KURTOSIS)


def is_clearly_better(other_focus: float, present_focus: float) -> bool:
    """Whether another reading of the same words should be preferred."""
    return other_focus > BETTER_FOCUS_FACTOR * present_focus + BETTER_FOCUS_MARGIN


def has_fewer_spurs(
    other: Inexact[np.ndarray, "pulse channel sample"],
    present: Inexact[np.ndarray, "pulse channel sample"],
) -> bool:
    """Whether another order of the same words clearly leaves a cleaner range spectrum.

    Reordering real samples only swaps neighbours. That costs a near echo under 1% of its focus,
    and still makes ghosts of it. Whittle's likelihood sees those: for K spectra with the mean P,
    it is -K sum(log P). In noise, two orders differ in it by about the root of the range cells.
    """
    pulses, channels, samples = present.shape
    transform = np.fft.fft if np.iscomplexobj(present) else np.fft.rfft

    def log_likelihood(frame: Inexact[np.ndarray, "pulse channel sample"]) -> float:
        power = (abs(transform(frame * np.hanning(samples))) ** 2).mean(axis=(0, 1))
        return -pulses * channels * float(np.log(power + ROUNDING_POWER * samples).sum())

    gain = log_likelihood(other) - log_likelihood(present)
    return bool(gain > CLEAR_STANDARD_DEVIATIONS * np.sqrt(samples))


def without_offsets(words: Real[np.ndarray, " words"]) -> Real[np.ndarray, " words"]:
    """Whole groups of any layout, less the mean of each place in a group.

    A wrong layout would turn the converters' offsets into a tone, and so seem to focus.
    """
    group_words = 2 * FOUR_LANES
    groups = words[: len(words) // group_words * group_words].reshape(-1, group_words)
    return (groups - groups.mean(axis=0)).ravel() if len(groups) else groups.ravel()


def arranged(
    words: Real[np.ndarray, " words"],
    layout: Layout,
    channels: int,
    samples: int,
    *,
    real: bool = False,
) -> Inexact[np.ndarray, "pulse channel sample"]:
    """As many whole pulses as the words hold, if they are in this layout."""
    group_words = 2 * layout.packing.lanes
    values = as_sent(words[: len(words) // group_words * group_words], layout.packing)
    if not real:
        values = unpacked(values, layout.packing.lanes, q_first=False)
    block_samples = layout.chirps_per_block * channels * samples
    values = values[: len(values) // block_samples * block_samples]
    receivers = RX_PER_DEVICE if channels % RX_PER_DEVICE == 0 else channels
    if layout.interleaved:
        values = values.reshape(-1, samples, receivers).mT
    return in_chirp_order(values.reshape(-1, channels, samples), receivers, layout.chirps_per_block)


def in_chirp_order(
    frame: Shaped[np.ndarray, "pulse channel sample"], receivers: int, chirps_per_block: int
) -> Shaped[np.ndarray, "pulse channel sample"]:
    """Mends a frame that was read as if each receiver sent one chirp at a time."""
    blocks = frame.reshape(-1, receivers, chirps_per_block, frame.shape[-1])
    return blocks.swapaxes(1, 2).reshape(frame.shape)


def better_layout(
    frame: Complex[np.ndarray, "pulse channel sample"],
    words: Real[np.ndarray, " words"],
    present: Layout,
) -> str | None:
    """The flags of a layout that focuses the frame's words clearly better, if there is one."""
    _, channels, samples = frame.shape
    max_pulses = max(MAX_COMPARED_SAMPLES // (channels * samples), MIN_COMPARED_PULSES)
    frame = frame[:max_pulses]
    word_count = 2 * frame.size
    fills_groups_of_every_layout = frame.size % FOUR_LANES == 0
    if len(words) < word_count or not fills_groups_of_every_layout:
        return None
    words = without_offsets(words[:word_count])
    scores = {layout: focus(arranged(words, layout, channels, samples)) for layout in KNOWN_LAYOUTS}
    best = max(scores, key=lambda layout: scores[layout])
    present_focus = max(focus(frame), focus(arranged(words, present, channels, samples)))
    if not is_clearly_better(scores[best], present_focus):
        return None
    flags = f"--lanes {best.packing.lanes}"
    if best.packing.reordered:
        flags += " --reordered"
    elif present.packing.reordered:
        flags += " --no-reordered"
    last_axes = "sample,channel" if best.interleaved else "channel,sample"
    return f"{flags}, with --axes that end in {last_axes}"
