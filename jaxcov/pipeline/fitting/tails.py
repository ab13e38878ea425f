"""Decides whether the clutter is spiky, and sets the statistic and the thresholds to suit.

`clutter` measures the signs, and `threshold` has the two ways to set a threshold.
"""

import dataclasses
import warnings
from typing import TYPE_CHECKING, NamedTuple

from jaxcov.pipeline.design import Design
from jaxcov.pipeline.fitting import clutter, occupied, sampling, statistic, threshold, trials
from jaxcov.pipeline.fitting.trials import Trial
from jaxcov.pipeline.frames import Stack, thinned
from jaxcov.pipeline.receiver import Receiver
from jaxcov.pipeline.report.summary import AS_GIVEN

if TYPE_CHECKING:
    from jaxcov.pipeline.processing import Pipeline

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


class TailCells(NamedTuple):
    usable: occupied.Mask  # the cells whose tail is the clutter's
    deepest_rate: float  # down to which it can be trusted


def material_of(
    frames: Stack,
    design: Design,
    batch: int,
    is_background: bool,
    cells: sampling.Cells | None = None,
) -> Material:
    """`cells` are the frames' range cells, if those are at hand."""
    if cells is None:
        cells = sampling.range_cells(frames, design)
    has_moving_clutter = clutter.has_moving_clutter(cells, design)
    return Material(
        frames=thinned(frames, sampling.affordable(design, sampling.MAX_CELLS)),
        batch=batch,
        has_moving_clutter=has_moving_clutter,
        is_flat_in_doppler=not (has_moving_clutter or clutter.is_under_jammer(cells, design)),
        is_background=is_background,
    )


def with_thresholds(settings: "Pipeline", receiver: Receiver, material: Material) -> Receiver:
    design = receiver.design
    surrogates = trials.on_surrogates(
        receiver, material.frames, material.batch, is_flat=material.is_flat_in_doppler
    )
    receiver = threshold.in_gaussian_interference(receiver, surrogates)

    def gaussian(reason: str) -> Receiver:
        return dataclasses.replace(receiver, clutter="gaussian", reason=reason)

    is_open = settings.clutter is None
    if settings.clutter == "gaussian":
        return gaussian(AS_GIVEN)
    if is_open and not (material.has_moving_clutter or material.is_background):
        return gaussian("as no moving clutter fills the range")

    measured = trials.run(receiver, material.frames, material.batch)
    tail = tail_cells(measured, receiver, material, is_told=material.is_background or not is_open)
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
    return dataclasses.replace(spiky, clutter="spiky", reason=reason if is_open else AS_GIVEN)


def tail_cells(measured: Trial, receiver: Receiver, material: Material, is_told: bool) -> TailCells:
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
    may_use_frame = settings.cfar is None
    choice = statistic.choose(
        receiver, measured.first(few), usable[:few], may_use_frame, material.batch
    )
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
