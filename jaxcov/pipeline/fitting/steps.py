"""`fit`, step by step: from a `Pipeline`'s settings and some frames to a `Receiver`."""

import dataclasses
import warnings
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcov.detection.windows import check_window
from jaxcov.estimators import FNE, AutoFNE, Autoregressive
from jaxcov.estimators.base import as_pytree, parameters
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.fitting import (
    clutter,
    domain,
    faults,
    sampling,
    structure,
    tails,
    threshold,
    training_cells,
)
from jaxcov.pipeline.frames import Frames, batch_size
from jaxcov.pipeline.receiver import NEVER_DB, Receiver, batch_length
from jaxcov.pipeline.stages.doppler import doppler_spectra

if TYPE_CHECKING:
    from jaxcov.pipeline.processing import Pipeline

KAPPA = 1e10  # for a pooled floor: no ceiling, short of what rounding would swamp


class Candidates(NamedTuple):
    """Receivers with no thresholds yet."""

    default: Receiver
    rival: Receiver | None  # one that uses structure, if it is worth a trial


def fit(settings: "Pipeline", frames: Frames, background: Frames | None) -> Receiver:
    design = first_design(settings, np.asarray(frames[0]))
    max_count = sampling.max_frames(design)
    sample = sampling.sample(frames, max_count)
    sampling.check_scale(sample.frames)
    domain.check(sample.frames, design)
    faults.warn_of_sample(sample, design)
    if background is not None:
        sampling.check_background(np.asarray(background[0]), design)
        sample = sampling.sample(background, max_count)
        if not sample.frames.any():
            raise ValueError("the background is all zeros; record the scene with no target in it")
        sampling.check_scale(sample.frames)
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always")
            domain.check(sample.frames, design)
            faults.warn_of_sample(sample, design)
        for doubt in doubts:
            warnings.warn(f"in the background, {doubt.message}", stacklevel=3)

    cells = sampling.range_cells(sample.frames, design)
    is_open = settings.adapt is None and design.channels == 1
    if is_open and clutter.has_moving_clutter(cells, design):
        design = first_design(dataclasses.replace(settings, adapt="pulses"), sample.frames[0])

    is_own = _has_own_filter(settings) and design.cfar == "cross"
    design = dataclasses.replace(
        design,
        scale_free=is_own and design.mode.after_doppler_fft,
        image=faults.image_amplitude(cells, design),
    )

    receiver, rival = _with_training(settings, design, cells)
    design = receiver.design
    batch = batch_size(len(frames), batch_length(design))
    material = tails.material_of(sample.frames, design, batch, background is not None, cells)
    if rival is None:
        receiver = tails.with_thresholds(settings, receiver, material)
    else:
        receiver = _better_of(settings, receiver, rival, material)
    if settings.threshold_db is not None:
        return threshold.given(receiver, float(settings.threshold_db), None)
    return receiver


def first_design(settings: "Pipeline", frame: np.ndarray) -> Design:
    """What follows from the settings and the frame's shape, before any value is looked at."""
    adapt = settings.adapt or "channels"
    if settings.adapt is None and isinstance(settings.estimator, Autoregressive):
        is_space_time = settings.estimator.channels > settings.radar.transmitters
        adapt = "both" if is_space_time else "pulses"
    design = Design(
        shape=frame.shape,  # type: ignore[arg-type]
        real=not np.iscomplexobj(frame),
        radar=settings.radar,
        adapt=adapt,
        window=settings.window,
        cfar=settings.cfar or "cross",
        angles=settings.angles,
        remove_static=settings.remove_static,
        detector=settings.detector,
        offset_per_chirp=True,
    )
    guard = training_cells.default_guard(design.cells) if settings.guard is None else settings.guard
    design = dataclasses.replace(design, guard=guard)
    train = training_cells.default_train(design) if settings.train is None else settings.train
    check_window(design.cells, train, guard)
    return dataclasses.replace(
        design, train=train, reported=reported_cells(settings.range_limits, design)
    )


def _has_own_filter(settings: "Pipeline") -> bool:
    """The user has left the estimator, its training cells and the statistic to `fit`."""
    return settings.estimator is None and settings.train is None and settings.detector is None


def reported_cells(limits: tuple[float, float] | None, design: Design) -> tuple[int, int] | None:
    """The first cell within the limits, and the one after the last."""
    if limits is None:
        return None
    ranges = design.ranges
    inside = np.flatnonzero((limits[0] <= ranges) & (ranges <= limits[1]))
    if not len(inside):
        unit = "m" if design.has_metres else "bins"
        raise ValueError(
            f"range_limits {limits[0]:g} to {limits[1]:g} {unit} hold no range cell; these frames "
            f"span {ranges[0]:.4g} to {ranges[-1]:.4g} {unit}, so give limits that overlap them"
        )
    return int(inside[0]), int(inside[-1]) + 1


def _with_training(settings: "Pipeline", design: Design, cells: sampling.Cells) -> Candidates:
    """Chooses the estimator and the training cells."""
    estimator = as_pytree(settings.estimator or AutoFNE())
    spectra = doppler_spectra(cells, design)
    lines = design.mode.snapshots(cells, spectra).reshape(-1, design.cells, design.dimension)
    model = estimator if isinstance(estimator, Autoregressive) else None
    if model is not None:
        structure.check_suits(model, design)

    clear = None
    stride = 1
    if settings.train is None:
        clear = training_cells.without_targets(lines, spectra, design)
        fields = parameters(estimator).values()
        varies_by_cell = any(np.shape(value)[-1:] > (1,) for value in fields)
        stride = training_cells.decorrelation(lines)
        design = training_cells.choose_window(clear, design, not varies_by_cell, stride, model)
        if settings.estimator is None and design.snapshots < design.dimension:
            floor = training_cells.pooled_floor(lines if clear is None else clear, design)
            estimator = FNE(floor, KAPPA)
    sampling.check_span(lines, design.snapshots)

    default = Receiver(estimator=estimator, design=design, pfa=settings.pfa, censor_db=NEVER_DB)
    # A threshold in dB was meant for the levels of one estimator, so that must not change.
    if clear is None or not _has_own_filter(settings) or settings.threshold_db is not None:
        return Candidates(default, None)
    return Candidates(default, structure.rival(default, clear, stride))


def _better_of(
    settings: "Pipeline", default: Receiver, rival: Receiver, material: tails.Material
) -> Receiver:
    """Sets the thresholds of both, and keeps the one that wins, with its own warnings alone."""
    with warnings.catch_warnings(record=True) as default_doubts:
        warnings.simplefilter("always")
        default = tails.with_thresholds(settings, default, material)
    with warnings.catch_warnings(record=True) as rival_doubts:
        warnings.simplefilter("always")
        rival = tails.with_thresholds(settings, rival, material)

    contest = structure.contest(default, rival, material.frames, material.batch)
    for doubt in rival_doubts if contest.is_won else default_doubts:
        warnings.warn(doubt.message, stacklevel=4)
    if not contest.is_won:
        return default
    return dataclasses.replace(contest.rival, evidence=contest.describe(default))
