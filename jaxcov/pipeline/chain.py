"""The stages in order, from a batch of raw frames to its maps.

Two filters look at every cell. The adaptive one sees targets under interference. The fixed, tapered
one has known, low sidelobes and cannot null a target that leaks into its own training cells, so it
speaks for the targets that it sees clearly: it keeps them out of training, places their peaks, and
bounds their sidelobes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Inexact

from jaxcov._autodiff.arithmetic import divide
from jaxcov.pipeline import adaptation, filters, layout, levels, network, search, sidelobes
from jaxcov.pipeline.design import Design

Map = Float[Array, "*batch doppler range"]


class FrameMaps(NamedTuple):
    """What a `Receiver` returns. Doppler runs from -(pulses // 2) upward.

    Attributes:
        level_db: The statistic at the best angle, over its background.
        angle_deg: The azimuth of that look; NaN for a single channel.
        detected: One cell for each target.
        threshold_db: Broadcasts against `level_db`.
        elevation_deg: None unless the array has height.
        power_db: The power of a target in the middle of the cell, per sample and channel.
        doppler_offset: Of the best look from the middle of its bin, where pulses are adapted over.
        confirmed: The detections that the fixed beams see as well.
        conventional: The first six fields for fixed, tapered beams.
        spectra: The channels after the range and Doppler filters.
    """

    level_db: Map
    angle_deg: Map
    detected: Bool[Array, "*batch doppler range"]
    threshold_db: Float[Array, "*batch 1 1"]
    elevation_deg: Map | None
    power_db: Map
    doppler_offset: Any = None
    confirmed: Any = None
    conventional: Any = None
    spectra: Any = None


class Tuning(NamedTuple):
    """The numbers of a `Receiver`, which has their meanings."""

    estimator: Any
    network: Any
    blend: Any
    local: Any
    threshold_db: Any
    conventional_db: Any
    confirm_db: Any


class Evidence(NamedTuple):
    """What `fit` reads: each filter's own findings."""

    fixed: search.Looks
    adaptive: search.Looks


def process(
    frames: Inexact[Array, "F P C S"], tuning: Tuning, design: Design
) -> tuple[FrameMaps, Evidence]:
    real = jnp.finfo(frames.dtype).dtype
    limits_db = [jnp.asarray(value, real) for value in tuning[-3:]]
    threshold, conventional, confirm = (10 ** (limit / 10) for limit in limits_db)

    cells = filters.range_cells(frames, design)
    spectra: Complex[Array, "F D R C"] = filters.doppler_spectra(cells, design)
    fixed = search.fixed_beams(spectra, design)
    fixed_level = levels.normalised(fixed.statistic, design)
    cube = spectra if design.adapt == "channels" else layout.snapshots(cells, design)
    looks = adaptation.adapt(cube, fixed_level > confirm, tuning.estimator, design)
    level = adaptive_level(Evidence(fixed, looks), tuning, design)

    fixed_gain = design.range_gain * float(design.doppler_taper.sum()) ** 2
    fixed_power = fixed.matched / (design.channels * fixed_gain)
    power = divide(looks.matched, looks.gain) / float(layout.echo_gain(design))
    seen, confirmed, near, found = _pick(
        *jax.lax.stop_gradient((fixed_power, fixed_level, power, level, looks.gain)),
        (threshold, conventional, confirm),
        design,
    )
    # A confirmed target's level is at least as far over the threshold as the fixed beams put it.
    outright = fixed_level * 10 ** ((limits_db[0] - limits_db[2]) / 10)
    fused = jnp.where(near, jnp.maximum(level, outright), level)
    fused = fused if design.detector is None else level

    def view(level: Array, at: Any, detected: Array, limit_db: Array, power: Array) -> FrameMaps:
        azimuth, elevation = design.grid.degrees(*at)
        limit_db = limit_db + jnp.zeros_like(level[:, :1, :1])
        level_db, power_db = levels.decibels(level), levels.decibels(power)
        return FrameMaps(level_db, azimuth, detected, limit_db, elevation, power_db)

    at = jnp.where(near, fixed.up, looks.up), jnp.where(near, fixed.across, looks.across)
    confirmed &= fused > threshold
    maps = view(fused, at, confirmed | found, limits_db[0], jnp.where(near, fixed_power, power))
    return maps._replace(
        doppler_offset=None if design.adapt == "channels" else looks.offset,
        confirmed=confirmed,
        conventional=view(fixed_level, (fixed.up, fixed.across), seen, limits_db[1], fixed_power),
        spectra=spectra,
    ), Evidence(fixed, looks)


def adaptive_level(evidence: Evidence, tuning: Tuning, design: Design) -> Map:
    """The adaptive filter's own level, linear, before the fixed beams have their say."""
    fixed, looks = evidence
    blend, local = (jnp.asarray(value, looks.gain.dtype) for value in (tuning.blend, tuning.local))
    level = levels.adaptive_level(looks, blend, local, design)
    if tuning.network is None:
        return level
    return network.corrected(tuning.network, level, looks, fixed, design)


def _pick(
    fixed_power: Array,
    fixed_level: Array,
    power: Array,
    level: Array,
    gain: Array,
    limits: tuple[Array, Array, Array],
    design: Design,
) -> tuple[Array, Array, Array, Array]:
    """The fixed beams' detections; those that they confirm; those again, with the neighbours that
    share their peaks; and the adaptive filter's other detections."""
    threshold, conventional, confirm = limits
    tops = sidelobes.summits(fixed_power, fixed_level > conventional, design)
    strong = jnp.where(tops, jnp.sqrt(fixed_power), 0)
    left = sidelobes.discounted(fixed_level, strong, sidelobes.leakage(strong, design, True))
    seen, confirmed = tops & (left > conventional), tops & (left > confirm)
    beside = sidelobes.highest_near(jnp.where(confirmed, fixed_power, 0))
    near = (beside > 0) & (fixed_power > 0.7 * beside) & (fixed_level > confirm)

    tops = sidelobes.summits(power, level > threshold, design) & (beside == 0)
    weak, tapered = jnp.where(tops, jnp.sqrt(power), 0), design.adapt == "channels"
    leak = sidelobes.leakage(jnp.where(confirmed, strong, weak), design, tapered)
    if not tapered:  # in a clutter notch the filter has little gain, and sidelobes count for more
        leak *= jnp.sqrt(divide(gain.max(1, keepdims=True), gain))
    return seen, confirmed, near, tops & (sidelobes.discounted(level, weak, leak) > threshold)
