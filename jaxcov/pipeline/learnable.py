"""All that `jaxcov.learning` may use of the pipeline's inside, to train a receiver."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Complex, Inexact
from numpy.typing import ArrayLike

from jaxcov.pipeline import chain
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.fitting import occupied, sampling, trials
from jaxcov.pipeline.fitting.calibration import Calibrated, Request, calibrate, material_of
from jaxcov.pipeline.fitting.echoes import Echoes, added
from jaxcov.pipeline.fitting.occupied import HostMap, Mask
from jaxcov.pipeline.fitting.sampling import affordable, multiplications
from jaxcov.pipeline.fitting.trials import Material, Setup, Trial
from jaxcov.pipeline.frames import (
    Frame,
    Frames,
    Stack,
    as_frames,
    batches,
    thinned,
    working_dtype,
)
from jaxcov.pipeline.radar import AnyArray
from jaxcov.pipeline.receiver import Receiver, calibrated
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

    material: Material
    is_empty: Mask  # the cells that hold interference and no target
    trial: Trial

    @property
    def frames(self) -> Stack:
        return self.material.frames


def survey(fitted: Receiver, frames: Frames | ArrayLike, target_rate: float) -> Survey:
    """What passes a threshold for `target_rate` is taken for a target."""
    design = fitted.design
    frames = as_frames(frames)
    stack = sampling.sample(frames, affordable(design, sampling.MAX_CELLS)).frames
    material = material_of(stack.astype(working_dtype(stack)), design, len(frames), False)
    setup = Setup(fitted.tuning, design)
    measured = trials.run(setup, material.frames, material.batch)
    points = occupied.by_point_targets(measured.evidence.adaptive, measured.adaptive_db, design)
    strict, _ = calibrate(setup, material, Request(target_rate, fitted.clutter))
    targets = sidelobes.highest_near(measured.adaptive_db > strict.threshold_db, design)
    return Survey(material, measured.counted(design) & ~points & ~targets, measured)


def survey_again(fitted: Receiver, first: Survey, frames: Stack, is_empty: Mask) -> Survey:
    """For other frames, whose targets are known already."""
    measured = trials.run(Setup(fitted.tuning, fitted.design), frames, first.material.batch)
    material = first.material._replace(frames=frames)
    return Survey(material, is_empty & measured.counted(fitted.design), measured)


def with_measured_threshold(
    trained: Receiver, surveyed: Survey, cells: Bool[np.ndarray, " range"]
) -> Receiver:
    """Sets the threshold from the cells at these ranges that hold no target."""
    # In spiky clutter the survey took the highest spikes for targets, and they must count.
    counted = (surveyed.is_empty | (trained.clutter == "spiky")) & cells
    request = Request(RATE_SHARE * trained.pfa, trained.clutter, measured_on=counted)
    setup, facts = calibrate(Setup(trained.tuning, trained.design), surveyed.material, request)
    facts = trained.calibration._replace(cells=facts.cells, measured_rate=facts.measured_rate)
    return calibrated(Calibrated(setup, facts), trained.pfa)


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
        maps, _ = chain.run_batch(receiver.tuning, receiver.design, stack)
        parts.append(np.asarray(maps.level_db)[:count])
    return np.concatenate(parts)
