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
    occupied,
    sampling,
    statistic,
    structure,
    threshold,
    training_cells,
    trials,
)
from jaxcov.pipeline.fitting.trials import Trial
from jaxcov.pipeline.frames import FRAME_AXES, Frames, Stack, batch_size, thinned
from jaxcov.pipeline.receiver import NEVER_DB, Receiver, batch_length
from jaxcov.pipeline.stages.doppler import doppler_spectra

if TYPE_CHECKING:
    from jaxcov.pipeline.processing import Pipeline

KAPPA = 1e10  # for a pooled floor: no ceiling, short of what rounding would swamp
MAX_CONTEST_CELLS = 1.5e5  # that each candidate statistic is tried on: 450 alarms
MIN_USABLE_CELLS = 600  # for a tail to be measured at all: 30 alarms at the highest rate
TRUSTED_EXTRAPOLATION = 30  # times below the measured rate, within which the line is a fair guide


class Material(NamedTuple):
    """What the statistic and the thresholds are chosen from."""

    frames: Stack
    batch: int  # the number of frames that the receiver is compiled for
    has_moving_clutter: bool
    is_flat_in_doppler: bool
    is_background: bool  # the user says that they hold no target of interest


class Candidates(NamedTuple):
    """Receivers with no thresholds yet."""

    default: Receiver
    rival: Receiver | None  # one that uses structure, if it is worth a trial


class TailCells(NamedTuple):
    usable: occupied.Mask  # the cells whose tail is the clutter's
    deepest_rate: float  # down to which it can be trusted


def fit(settings: "Pipeline", frames: Frames, background: Frames | None) -> Receiver:
    design = first_design(settings, np.asarray(frames[0]))
    max_count = int(sampling.MAX_CELLS / (design.pulses * design.cells))
    sample = sampling.sample(frames, max_count)
    sampling.check_scale(sample.frames)
    domain.check(sample.frames, design)
    faults.warn_of_sample(sample, design)
    if background is not None:
        _check_background(np.asarray(background[0]), design)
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
    has_moving_clutter = clutter.moving_clutter_db(cells, design) > clutter.MIN_CLUTTER_DB
    if settings.adapt is None and design.channels == 1 and has_moving_clutter:
        design = first_design(dataclasses.replace(settings, adapt="pulses"), sample.frames[0])

    is_own = _has_own_filter(settings) and settings.cfar is None
    design = dataclasses.replace(
        design,
        scale_free=is_own and design.mode.after_doppler_fft,
        image=faults.image_amplitude(cells, design),
    )

    receiver, rival = _with_training(settings, design, cells)
    design = receiver.design
    material = Material(
        frames=thinned(sample.frames, sampling.affordable(design, sampling.MAX_CELLS)),
        batch=batch_size(len(frames), batch_length(design)),
        has_moving_clutter=has_moving_clutter,
        is_flat_in_doppler=clutter.is_flat_in_doppler(cells, design),
        is_background=background is not None,
    )
    if rival is None:
        receiver = _with_thresholds(settings, receiver, material)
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


def _check_background(frame: np.ndarray, design: Design) -> None:
    if frame.shape != design.shape or np.iscomplexobj(frame) == design.real:
        kind = "real" if design.real else "complex"
        raise ValueError(
            f"the background's frames are {frame.dtype} {frame.shape}, and the recording's are "
            f"{kind} {FRAME_AXES} = {design.shape}; record both with the same settings"
        )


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
    settings: "Pipeline", default: Receiver, rival: Receiver, material: Material
) -> Receiver:
    """Sets the thresholds of both, and keeps the one that wins, with its own warnings alone."""
    with warnings.catch_warnings(record=True) as default_doubts:
        warnings.simplefilter("always")
        default = _with_thresholds(settings, default, material)
    with warnings.catch_warnings(record=True) as rival_doubts:
        warnings.simplefilter("always")
        rival = _with_thresholds(settings, rival, material)

    contest = structure.contest(default, rival, material.frames, material.batch)
    print("CONTEST", contest.describe(default), contest.is_won, rival.describe())
    for doubt in rival_doubts if contest.is_won else default_doubts:
        warnings.warn(doubt.message, stacklevel=4)
    return rival if contest.is_won else default


def _with_thresholds(settings: "Pipeline", receiver: Receiver, material: Material) -> Receiver:
    """Decides whether the clutter is spiky, and sets the statistic and the thresholds to suit."""
    design = receiver.design
    surrogates = trials.on_surrogates(
        receiver, material.frames, material.batch, pooled=material.is_flat_in_doppler
    )
    receiver = threshold.in_gaussian_interference(receiver, surrogates)

    def gaussian(reason: str) -> Receiver:
        return dataclasses.replace(receiver, clutter="gaussian", reason=reason)

    is_open = settings.clutter is None
    if settings.clutter == "gaussian":
        return gaussian("as given")
    if is_open and not (material.has_moving_clutter or material.is_background):
        return gaussian("as no moving clutter fills the range")

    measured = trials.run(receiver, material.frames, material.batch)
    tail = _tail_cells(measured, receiver, material, is_told=material.is_background or not is_open)
    usable = tail.usable
    if usable.sum() < MIN_USABLE_CELLS:
        return gaussian(f"as {usable.sum()} cells are too few to show a tail")
    everywhere = not material.is_background
    excess_db = clutter.tail_excess_db(measured, surrogates, usable, design, everywhere)
    where = "across the range" if everywhere else "in the background"
    if is_open and excess_db < clutter.MIN_EXCESS_DB:
        return gaussian(f"as the tail is no heavier {where}")

    spiky, cost_db = _in_spiky_clutter(settings, receiver, material, surrogates, measured, tail)
    if is_open and everywhere and cost_db > excess_db + clutter.MAX_EXTRA_COST_DB:
        return gaussian("as the strong echoes gather at some ranges, as targets do")
    _warn_if_far_extrapolated(settings, spiky, tail)
    reason = f"as the tail is {excess_db:.1f} dB over a Gaussian one {where}"
    return dataclasses.replace(spiky, clutter="spiky", reason=reason if is_open else "as given")


def _tail_cells(
    measured: Trial, receiver: Receiver, material: Material, is_told: bool
) -> TailCells:
    """Leaves out point targets and, unless there is moving clutter, a room's walls.

    `is_told` if the user says that the tail is interference, which is then trusted to its end.
    """
    design = receiver.design
    found = measured.evidence.adaptive, measured.adaptive_db, design
    targets = occupied.by_point_targets(*found)
    deepest_rate = threshold.DEEPEST_RATE
    if is_told:
        deepest_rate = min(receiver.pfa, deepest_rate)
    elif targets.mean() > threshold.CROWDED_RATE:
        # Under so many sure targets lie weaker ones, which would pass for the clutter's tail.
        targets = occupied.by_point_targets(*found, occupied.LIKELY_RESIDUAL)
        deepest_rate = threshold.CROWDED_RATE
    usable = measured.counted(design) & ~targets
    if not material.has_moving_clutter and design.is_moving.any():
        usable &= design.is_moving[:, None]
    return TailCells(usable, deepest_rate)


def _in_spiky_clutter(
    settings: "Pipeline",
    receiver: Receiver,
    material: Material,
    surrogates: Trial,
    measured: Trial,
    tail: TailCells,
) -> tuple[Receiver, float]:
    """The receiver that holds the rate, and the dB that this costs a target in a typical cell."""
    design = receiver.design
    usable, rate = tail
    receiver = threshold.conventional_in_spiky_clutter(receiver, surrogates, measured, usable, rate)
    if design.censor:  # the spikes now train
        measured = trials.run(receiver, material.frames, material.batch)

    few = sampling.affordable(design, MAX_CONTEST_CELLS)
    pooled = settings.cfar is None
    choice = statistic.choose(receiver, measured.first(few), usable[:few], pooled, material.batch)
    cost_db = 0.0
    if design.dimension > 1 and design.detector is None:
        surrogate_db = surrogates.live_db
        compared_at = threshold.measurable(statistic.RATE, int(usable[:few].sum()))
        cost_db = choice.needed_db - threshold.level_at(surrogate_db, compared_at)

    receiver = dataclasses.replace(receiver, blend=choice.blend, local=choice.local)
    surrogates = surrogates.under(receiver, material.batch)
    measured = measured.under(receiver, material.batch)
    receiver = threshold.adaptive_in_spiky_clutter(receiver, surrogates, measured, usable, rate)
    return receiver, cost_db


def _warn_if_far_extrapolated(settings: "Pipeline", receiver: Receiver, tail: TailCells) -> None:
    reached = threshold.measurable(tail.deepest_rate, int(tail.usable.sum()))
    if settings.threshold_db is None and receiver.pfa * TRUSTED_EXTRAPOLATION < reached:
        warnings.warn(
            f"the interference is not Gaussian, and the threshold for {receiver.pfa:g} is "
            f"{receiver.basis}, so the realised rate may differ; a long recording with no target, "
            "as the background (--background), shows the tail further down",
            stacklevel=5,
        )
