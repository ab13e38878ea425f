"""The second step of `fit`: chooses from the frames what the settings leave open."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxcov.detection.fields import varies_along_range
from jaxcov.estimators import FNE, AutoFNE, Autoregressive
from jaxcov.estimators.base import as_pytree
from jaxcov.pipeline import tapers
from jaxcov.pipeline.chain import Tuning
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.fitting import (
    blanking,
    clutter,
    correlation,
    faults,
    sampling,
    structure,
    training_cells,
)
from jaxcov.pipeline.fitting.trials import Setup
from jaxcov.pipeline.frames import Stack
from jaxcov.pipeline.settings import Settings
from jaxcov.pipeline.stages.doppler import doppler_spectra

KAPPA = 1e10  # for a pooled floor: no ceiling, short of what rounding would swamp


class Choices(NamedTuple):
    """Neither has thresholds yet."""

    default: Setup
    candidate: Setup | None  # one that uses structure, if it is worth a trial


def choose(settings: Settings, frames: Stack) -> Choices:
    design = first_design(settings, frames[0])
    if design.radar.holds_cells:
        radar, window = correlation.measured(frames, design, tapers.is_left_open(settings.window))
        settings = dataclasses.replace(settings, radar=radar, window=window)
        design = first_design(settings, frames[0])
    blanked = blanking.blanked_runs(frames, design)
    design = dataclasses.replace(design, blanked=blanked)

    cells = sampling.range_cells(frames, design)
    is_open = settings.adapt is None and design.channels == 1
    has_moving_clutter = clutter.has_moving_clutter(cells, design)
    if is_open and has_moving_clutter:
        design = first_design(dataclasses.replace(settings, adapt="pulses"), frames[0])

    is_own = _has_own_filter(settings) and design.cfar == "cross"
    design = dataclasses.replace(
        design,
        blanked=blanked,
        scale_free=is_own and design.mode.after_doppler_fft,
        in_moving_clutter=has_moving_clutter or clutter.is_under_jammer(cells, design),
        image=faults.image_amplitude(cells, design),
    )
    return _with_training(settings, design, cells)


def first_design(settings: Settings, frame: np.ndarray) -> Design:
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
        window=tapers.as_window(settings.window),
        cfar=settings.cfar or "cross",
        angles=settings.angles,
        remove_static=settings.remove_static,
        detector=settings.detector,
        offset_per_chirp=True,
    )
    guard = training_cells.default_guard(design) if settings.guard is None else settings.guard
    design = dataclasses.replace(design, guard=guard)
    train = training_cells.default_train(design) if settings.train is None else settings.train
    reported = reported_cells(settings.range_limits, design)
    design = dataclasses.replace(design, train=train, reported=reported)
    design.check_window()
    return design


def _has_own_filter(settings: Settings) -> bool:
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


def _with_training(settings: Settings, design: Design, cells: sampling.Cells) -> Choices:
    """Chooses the estimator and the training cells."""
    estimator = as_pytree(settings.estimator or AutoFNE())
    spectra = doppler_spectra(cells, design)
    lines = design.mode.snapshots(cells, spectra).reshape(-1, design.cells, design.dimension)
    model = estimator if isinstance(estimator, Autoregressive) else None
    if model is not None:
        structure.check_suits(model, design)

    clear = None
    if settings.train is None:
        clear = training_cells.without_targets(lines, spectra, design)
        varies_by_cell = varies_along_range(estimator, design.mode.snapshots(cells, spectra)[:1])
        design = training_cells.choose_window(clear, design, not varies_by_cell, model)
        if settings.estimator is None and design.snapshots < design.dimension:
            floor = training_cells.pooled_floor(lines if clear is None else clear, design)
            estimator = FNE(floor, KAPPA)
    sampling.check_span(lines, design.snapshots)

    default = Setup(Tuning(estimator), design)
    # A threshold in dB was meant for the levels of one estimator, so that must not change.
    if clear is None or not _has_own_filter(settings) or settings.threshold_db is not None:
        return Choices(default, None)
    return Choices(default, structure.candidate(default, clear))
