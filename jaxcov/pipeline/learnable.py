"""All that `jaxcov.learning` may use of the pipeline's inside, to train a receiver."""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Complex, Inexact
from numpy.typing import ArrayLike

from jaxcov.pipeline import chain
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.fitting import occupied, sampling, tails, threshold, trials
from jaxcov.pipeline.fitting.echoes import Echoes, added
from jaxcov.pipeline.fitting.occupied import HostMap, Mask
from jaxcov.pipeline.fitting.sampling import affordable, multiplications
from jaxcov.pipeline.frames import (
    Frame,
    Frames,
    Stack,
    as_frames,
    batch_size,
    batches,
    thinned,
    working_dtype,
)
from jaxcov.pipeline.radar import AnyArray
from jaxcov.pipeline.receiver import Receiver, batch_length, run_batch, sealed
from jaxcov.pipeline.search import Map
from jaxcov.pipeline.stages import cfar, cubes, sidelobes
from jaxcov.pipeline.stages.doppler import doppler_spectra
from jaxcov.pipeline.stages.network import initial as initial_network

__all__ = [
    "AnyArray",
    "Design",
    "Echoes",
    "Frame",
    "Frames",
    "HostMap",
    "Mask",
    "Stack",
    "Survey",
    "added",
    "affordable",
    "cubes",
    "initial_network",
    "level_db_in_batches",
    "multiplications",
    "own_level_db",
    "some_snapshots",
    "survey",
    "survey_again",
    "with_measured_threshold",
]

MAX_SNAPSHOT_SAMPLES = 2**20  # that `some_snapshots` compresses
# Of the rate, that a trained receiver's threshold aims for. A measured rate is good to about 30%,
# and the error is taken on the safe side, since a trained level is less steady from sea to sea.
RATE_SHARE = 0.7


class Survey(NamedTuple):
    """What a fitted receiver makes of the frames that it will be trained on."""

    frames: Stack
    batch: int  # the number of frames that the receiver is compiled for
    is_empty: Mask  # the cells that hold interference and no target
    level_db: HostMap
    power: HostMap  # per sample, of the target that would give that level


def survey(fitted: Receiver, frames: Frames | ArrayLike, target_rate: float) -> Survey:
    """What passes a threshold for `target_rate` is taken for a target."""
    design = fitted.design
    frames = as_frames(frames)
    batch = batch_size(len(frames), batch_length(design))
    stack = sampling.sample(frames, affordable(design, sampling.MAX_CELLS)).frames
    stack = stack.astype(working_dtype(stack))
    measured = trials.run(fitted, stack, batch)
    adaptive = measured.evidence.adaptive
    points = occupied.by_point_targets(adaptive, measured.adaptive_db, design)
    usable = measured.counted(design) & ~points

    strict = dataclasses.replace(fitted, pfa=target_rate)
    surrogates = trials.on_surrogates(strict, stack, batch)
    if fitted.clutter == "spiky":
        strict = threshold.adaptive_in_spiky_clutter(strict, surrogates, measured, usable)
    else:
        strict = threshold.in_gaussian_interference(strict, surrogates)
    targets = sidelobes.highest_near(measured.adaptive_db > strict.threshold_db)

    return _as_survey(stack, batch, usable & ~targets, measured, design)


def survey_again(fitted: Receiver, frames: Stack, is_empty: Mask, batch: int) -> Survey:
    """For frames whose targets are known already."""
    measured = trials.run(fitted, frames, batch)
    is_empty = is_empty & measured.counted(fitted.design)
    return _as_survey(frames, batch, is_empty, measured, fitted.design)


def _as_survey(
    frames: Stack, batch: int, is_empty: Mask, measured: trials.Trial, design: Design
) -> Survey:
    return Survey(frames, batch, is_empty, measured.adaptive_db, measured.echo_power(design))


def with_measured_threshold(
    trained: Receiver, surveyed: Survey, cells: Bool[np.ndarray, " range"]
) -> Receiver:
    """Sets the threshold from the cells at these ranges that hold no target."""
    measured = trials.run(trained, surveyed.frames, surveyed.batch)
    surrogates = trials.on_surrogates(trained, surveyed.frames, surveyed.batch)
    tail = tails.TailCells(surveyed.is_empty, threshold.CROWDED_RATE)
    if trained.clutter == "spiky":
        # The survey took the highest spikes for targets. The threshold must count them, as fit's.
        material = tails.material_of(
            surveyed.frames, trained.design, surveyed.batch, is_background=False
        )
        tail = tails.tail_cells(measured, trained, material, is_told=False)
    usable = tail.usable & cells
    cautious = dataclasses.replace(trained, pfa=RATE_SHARE * trained.pfa)
    cautious = threshold.adaptive_in_spiky_clutter(
        cautious, surrogates, measured, usable, tail.deepest_rate
    )
    return sealed(dataclasses.replace(cautious, pfa=trained.pfa))


def some_snapshots(
    frames: Stack, design: Design, cells: Bool[np.ndarray, " range"], max_count: int
) -> Complex[np.ndarray, "snapshot N"]:
    """Non-zero ones, from these ranges."""
    compressed = sampling.range_cells(frames, design, MAX_SNAPSHOT_SAMPLES)
    lines = design.mode.snapshots(compressed, doppler_spectra(compressed, design))
    pool = lines[:, :, cells].reshape(-1, design.dimension)
    return thinned(pool[pool.any(-1)], max_count)


def own_level_db(receiver: Receiver, frames: Inexact[Array, "frame pulse channel sample"]) -> Map:
    """The adaptive filter's level, before the conventional beamformer has its say. Pure JAX."""
    _, evidence = chain.process(frames, receiver.tuning, receiver.design)
    return cfar.decibels(chain.adaptive_level(evidence, receiver.tuning, receiver.design))


def level_db_in_batches(receiver: Receiver, frames: Iterable[Frame], batch: int) -> HostMap:
    """`level_db` of any number of frames, by the program that `fit` compiled."""
    parts = []
    for count, stack in batches(frames, batch):
        maps, _ = run_batch(receiver.tuning, receiver.design, stack)
        parts.append(np.asarray(maps.level_db)[:count])
    return np.concatenate(parts)
