"""Peak picking: a local maximum counts unless the sidelobes of others explain it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcov._autodiff.arithmetic import divide
from jaxcov.detection import peaks
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.search import Map
from jaxcov.pipeline.stages import sidelobes

Mask = Bool[Array, "frame doppler range"]

SHARED_PEAK = 0.7  # of a peak's power: a neighbour with more is as near to the target, given noise


class View(NamedTuple):
    """One filter's maps, both linear."""

    power: Map  # of an echo in the middle of the cell, per sample and channel
    level: Map  # over the background


class Thresholds(NamedTuple):
    """Linear. `Receiver` has their meanings."""

    adaptive: Float[Array, ""]
    conventional: Float[Array, ""]
    confirm: Float[Array, ""]


class Peaks(NamedTuple):
    conventional: Mask  # what the conventional beamformer detects alone
    confirmed: Mask  # those that are so strong that the adaptive filter has no say
    on_confirmed: Mask  # those again, with the neighbours that share their peaks
    adaptive: Mask  # the adaptive filter's other detections


def pick_peaks(
    conventional: View, adaptive: View, gain: Map, thresholds: Thresholds, design: Design
) -> Peaks:
    """`gain` is the adaptive filter's, s^H M^-1 s."""
    maxima = _local_maxima(conventional, thresholds.conventional, design)
    strong = jnp.where(maxima, jnp.sqrt(conventional.power), 0)
    clear_level = _discounted(conventional.level, strong, sidelobes.leakage(strong, design, True))
    seen = maxima & (clear_level > thresholds.conventional)
    confirmed = maxima & (clear_level > thresholds.confirm)

    confirmed_power = sidelobes.highest_near(jnp.where(confirmed, conventional.power, 0), design)
    beside_confirmed = confirmed_power > 0
    shares_peak = conventional.power > SHARED_PEAK * confirmed_power
    on_confirmed = beside_confirmed & shares_peak & (conventional.level > thresholds.confirm)

    maxima = _local_maxima(adaptive, thresholds.adaptive, design) & ~beside_confirmed
    weak = jnp.where(maxima, jnp.sqrt(adaptive.power), 0)
    tapered = design.mode.after_doppler_fft
    leak = sidelobes.leakage(jnp.where(confirmed, strong, weak), design, tapered)
    if not tapered:  # in a clutter notch the filter has little gain, and sidelobes count for more
        leak *= jnp.sqrt(divide(gain.max(1, keepdims=True), gain))
    found = maxima & (_discounted(adaptive.level, weak, leak) > thresholds.adaptive)

    allowed = design.can_hold_target[None]
    return Peaks(seen & allowed, confirmed & allowed, on_confirmed, found & allowed)


def _local_maxima(view: View, threshold: Array, design: Design) -> Mask:
    """The cells over the threshold that no neighbour among them outdoes in power."""
    power = jnp.where(view.level > threshold, view.power, 0)
    if design.range_stretch > 1 or design.doppler_stretch > 1:
        power = jnp.where(power >= sidelobes.highest_near(power, design), power, 0)
    if not design.range_wraps:
        return peaks(power, 0)
    # An emptied first cell is skipped, as it splits one echo's peak in two.
    first = int(design.has_offset_cell and design.offset_per_chirp)
    ring = jnp.concatenate([power[..., -1:], power[..., first:], power[..., first : first + 1]], -1)
    return jnp.pad(peaks(ring, 0)[..., 1:-1], [(0, 0), (0, 0), (first, 0)])


def _discounted(level: Map, amplitude: Map, leak: Map) -> Map:
    """The level that is left if the leak added in phase."""
    return level * jnp.maximum(1 - divide(leak, amplitude), 0) ** 2
