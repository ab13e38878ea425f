"""The stages in order, from a batch of raw frames to its maps.

Two filters look at every cell. The adaptive one sees targets under interference, and has the last
word on all but strong echoes. The conventional beamformer has known, low sidelobes and cannot null
a target that leaks into its own training cells. So it keeps what it sees out of training, and it
speaks for the strong echoes: it places their peaks, and bounds their sidelobes.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Complex, Float, Inexact, PyTree

from jaxcov import linalg
from jaxcov._autodiff.arithmetic import divide
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.search import FilterOutput, Map
from jaxcov.pipeline.stages import (
    adaptation,
    beamforming,
    cfar,
    compression,
    doppler,
    empty,
    network,
)
from jaxcov.pipeline.stages.network import Weights
from jaxcov.pipeline.stages.peaks import Thresholds, View, pick_peaks

NEVER_DB = 300.0  # a threshold that no level passes
COPIES_OF_FRAME = 8  # about how many arrays of a frame's size the stages hold at once


class FrameMaps(NamedTuple):
    """What a `Receiver` returns. Doppler runs from -(pulses // 2) upward.

    Attributes:
        level_db: The statistic in the best direction, over its background.
        angle_deg: The azimuth of that direction; NaN for a single channel.
        detected: One cell for each peak.
        threshold_db: Broadcasts against `level_db`.
        elevation_deg: None unless the array has height.
        power_db: The power of a target in the middle of the cell, per sample and channel.
        doppler_offset: Of the peak from the middle of its bin, where pulses are adapted over.
        confirmed: The detections that the conventional beamformer is sure of.
        conventional: The first six fields for the conventional beamformer.
        spectra: The channels after the range and Doppler filters.
    """

    level_db: Float[Array, "*batch doppler range"]
    angle_deg: Float[Array, "*batch doppler range"]
    detected: Bool[Array, "*batch doppler range"]
    threshold_db: Float[Array, "*batch 1 1"]
    elevation_deg: Float[Array, "*batch doppler range"] | None
    power_db: Float[Array, "*batch doppler range"]
    doppler_offset: Float[Array, "*batch doppler range"] | None = None
    confirmed: Bool[Array, "*batch doppler range"] | None = None
    conventional: "FrameMaps | None" = None
    spectra: Complex[Array, "*batch doppler range channel"] | None = None


class Tuning(NamedTuple):
    """The numbers of a `Receiver`, which has their meanings."""

    estimator: PyTree
    network: Weights | None = None
    blend: ArrayLike = 0.0
    local: ArrayLike = 1.0
    threshold_db: ArrayLike = NEVER_DB
    conventional_db: ArrayLike = NEVER_DB
    confirm_db: ArrayLike = NEVER_DB
    censor_db: ArrayLike | None = None
    allowance_db: ArrayLike = 0.0
    offset_db: ArrayLike = 0.0


class Evidence(NamedTuple):
    """What `fit` reads: each filter's own output."""

    conventional: FilterOutput
    adaptive: FilterOutput


def process(
    frames: Inexact[Array, "frame pulse channel sample"], tuning: Tuning, design: Design
) -> tuple[FrameMaps, Evidence]:
    """The maps of a batch of frames, and the two filters' outputs that they come from."""
    real = jnp.finfo(frames.dtype).dtype

    def linear(db: ArrayLike) -> Array:
        return 10 ** (jnp.asarray(db, real) / 10)

    cells = compression.range_cells(frames, design)  # dropped by the compiler if they go unused
    spectra = doppler.of_frames(frames, design)

    beams = beamforming.beamform(spectra, design)
    conventional = View(
        power=beams.matched / (design.channels * design.spectrum_gain),
        level=cfar.conventional_level(beams, design),
    )

    censor_db = tuning.confirm_db if tuning.censor_db is None else tuning.censor_db
    censored = conventional.level > linear(censor_db)
    snapshots = design.mode.snapshots(cells, spectra)
    is_empty = empty.leaves_training(beams.statistic, design)
    filtered = adaptation.adapt(snapshots, censored, is_empty, tuning.estimator, design)
    evidence = Evidence(beams, filtered)

    thresholds = Thresholds(
        adaptive=linear(tuning.threshold_db),
        conventional=linear(tuning.conventional_db),
        confirm=linear(tuning.confirm_db),
    )
    level = adaptive_level(evidence, tuning, design)
    # Where the interference is white, the adaptive filter is the conventional one with an error
    # of estimation. It is allowed that much, so that it loses no target to its own error.
    seconded = conventional.level * linear(tuning.offset_db)
    level = jnp.clip(seconded, level, level * linear(tuning.allowance_db))
    adaptive = View(divide(filtered.matched, filtered.gain) / design.mode.echo_gain, level)

    picked_from = jax.lax.stop_gradient((conventional, adaptive, filtered.gain))
    peaks = pick_peaks(*picked_from, thresholds, design)

    def confirmed_else(theirs: Map, ours: Map) -> Map:
        return jnp.where(peaks.on_confirmed, theirs, ours)

    if design.detector is None:
        # A confirmed target is as far over the threshold as the conventional beamformer puts it.
        outright = conventional.level * (thresholds.adaptive / thresholds.confirm)
        level = confirmed_else(jnp.maximum(level, outright), level)
    confirmed = peaks.confirmed & (level > thresholds.adaptive)

    joint = View(confirmed_else(conventional.power, adaptive.power), level)
    directions = filtered._replace(
        elevation=confirmed_else(beams.elevation, filtered.elevation),
        azimuth=confirmed_else(beams.azimuth, filtered.azimuth),
    )
    maps = _maps(joint, directions, confirmed | peaks.adaptive, tuning.threshold_db, design)
    maps = maps._replace(
        doppler_offset=None if design.mode.after_doppler_fft else filtered.doppler_offset,
        confirmed=confirmed,
        conventional=_maps(conventional, beams, peaks.conventional, tuning.conventional_db, design),
        spectra=spectra,
    )
    return maps, evidence


@functools.partial(jax.jit, static_argnums=1)
def run_batch(tuning: Tuning, design: Design, frames: Array) -> tuple[FrameMaps, Evidence]:
    """The one program that `fit` and `detect` compile, for frames with one batch axis."""
    return process(frames, tuning, design)


def batch_length(design: Design) -> int:
    """How many frames go through the stages at a time, which bounds the workspace."""
    scores = design.mode.lines * design.cells * design.mode.steering_count
    return linalg.chunk_length(max(COPIES_OF_FRAME * math.prod(design.shape), scores))


def adaptive_level(evidence: Evidence, tuning: Tuning, design: Design) -> Map:
    """The adaptive filter's own level, linear, before the conventional beamformer has its say."""
    real = evidence.adaptive.gain.dtype
    blend = jnp.asarray(tuning.blend, real)
    local = jnp.asarray(tuning.local, real)
    level = cfar.adaptive_level(evidence.adaptive, evidence.conventional, blend, local, design)
    if tuning.network is None:
        return level
    return network.corrected(
        tuning.network, level, evidence.adaptive, evidence.conventional, design
    )


def _maps(
    view: View, directions: FilterOutput, detected: Array, threshold_db: ArrayLike, design: Design
) -> FrameMaps:
    angle_deg, elevation_deg = design.grid.degrees(directions.elevation, directions.azimuth)
    for_each_frame = jnp.zeros_like(view.level[:, :1, :1])
    return FrameMaps(
        level_db=cfar.decibels(view.level),
        angle_deg=angle_deg,
        detected=detected,
        threshold_db=jnp.asarray(threshold_db, view.level.dtype) + for_each_frame,
        elevation_deg=elevation_deg,
        power_db=cfar.decibels(view.power),
    )
