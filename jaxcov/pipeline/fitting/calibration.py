"""The last step of `fit`: decides whether the clutter is spiky, and sets the thresholds to suit.

`fit`, `recalibrate` and training all come through `calibrate`. `clutter` measures the signs, and
`threshold` has the two ways to set a threshold.
"""

from typing import NamedTuple

from jaxcov.pipeline.chain import NEVER_DB, Tuning, batch_length
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.facts import Calibration, Verdict
from jaxcov.pipeline.fitting import clutter, occupied, sampling, statistic, threshold, trials
from jaxcov.pipeline.fitting.occupied import Mask
from jaxcov.pipeline.fitting.threshold import TailCells
from jaxcov.pipeline.fitting.trials import Material, Setup, Trial
from jaxcov.pipeline.frames import Stack, batch_size, thinned

MAX_COMPARED_CELLS = 1.5e5  # that each candidate statistic is tried on: 450 alarms
MIN_USABLE_CELLS = 600  # for a tail to be measured at all: 30 alarms at the highest rate


class Request(NamedTuple):
    """What is asked of `calibrate`.

    Attributes:
        pfa: The false-alarm rate.
        clutter: "gaussian" or "spiky", or None to judge it.
        trusts_tail: The user says that the tail is interference, to its very end.
        chooses_statistic: Spiky clutter may have another statistic. Otherwise the setup's is kept.
        may_use_frame: That choice may take the whole frame's level as the background.
        measured_on: If given, the threshold is measured on these cells, whatever the clutter.
    """

    pfa: float
    clutter: str | None = None
    trusts_tail: bool = False
    chooses_statistic: bool = False
    may_use_frame: bool = True
    measured_on: Mask | None = None


class Calibrated(NamedTuple):
    setup: Setup
    facts: Calibration


class _Judgement(NamedTuple):
    """`setup` has the conventional thresholds, and the statistic that suits the clutter."""

    setup: Setup
    facts: Calibration
    measured: Trial | None = None  # in spiky clutter, with what that setup censors
    tail: TailCells | None = None


def material_of(frames: Stack, design: Design, total: int, is_background: bool) -> Material:
    """`total` is the number of frames in the recording, which the program is compiled for."""
    cells = sampling.range_cells(frames, design)
    has_moving_clutter = clutter.has_moving_clutter(cells, design)
    return Material(
        frames=thinned(frames, sampling.affordable(design, sampling.MAX_CELLS)),
        batch=batch_size(total, batch_length(design)),
        has_moving_clutter=has_moving_clutter,
        is_flat_in_doppler=not (has_moving_clutter or clutter.is_under_jammer(cells, design)),
        is_background=is_background,
    )


def calibrate(setup: Setup, material: Material, request: Request) -> Calibrated:
    """The setup with all its thresholds set, and what they rest on."""
    pfa = request.pfa
    # The signs of spiky clutter are those of the plain AMF, as another statistic may hide them.
    plain = Setup(Tuning(setup.tuning.estimator, censor_db=NEVER_DB), setup.design)
    surrogates = trials.on_surrogates(plain, material, pfa)
    plain = threshold.in_gaussian_interference(plain, surrogates, pfa)
    own, facts, measured, tail = _judge(plain, surrogates, material, request)

    if not request.chooses_statistic:
        kept = setup.tuning
        own = own.tuned(network=kept.network, blend=kept.blend, local=kept.local)
    is_plain = own.tuning.network is None and own.tuning.blend == 0 and own.tuning.local == 1
    if not is_plain:
        surrogates = surrogates.under(own, material.batch)

    if tail is None and request.measured_on is None:
        own = own if is_plain else threshold.in_gaussian_interference(own, surrogates, pfa)
        return Calibrated(own, facts._replace(cells=float(max(surrogates.live_db.size, 1))))

    if measured is None:
        measured = trials.run(own, material.frames, material.batch)
    elif not is_plain:
        measured = measured.under(own, material.batch)
    tail = tail or TailCells(measured.counted(own.design), threshold.CROWDED_RATE)
    if request.measured_on is not None:
        tail = tail._replace(usable=tail.usable & request.measured_on)
    own = threshold.adaptive_on_measured_tail(own, surrogates, measured, tail, pfa)
    cells = int(tail.usable.sum())
    reached = threshold.measurable(tail.deepest_rate, cells)
    return Calibrated(own, facts._replace(cells=float(cells), measured_rate=reached))


def _judge(plain: Setup, surrogates: Trial, material: Material, request: Request) -> _Judgement:
    design = plain.design
    facts = Calibration(from_background=float(material.is_background))

    def gaussian(verdict: Verdict) -> _Judgement:
        return _Judgement(plain, facts._replace(verdict=float(verdict)))

    is_open = request.clutter is None
    if request.clutter == "gaussian":
        return gaussian(Verdict.GIVEN_AS_GAUSSIAN)
    if is_open and not (material.has_moving_clutter or material.is_background):
        return gaussian(Verdict.NO_MOVING_CLUTTER)

    measured = trials.run(plain, material.frames, material.batch)
    tail = _tail_cells(measured, design, material, request)
    facts = facts._replace(tail_cells=float(tail.usable.sum()))
    if facts.tail_cells < MIN_USABLE_CELLS:
        return gaussian(Verdict.TOO_FEW_CELLS)
    everywhere = not material.is_background
    excess_db = clutter.tail_excess_db(measured, surrogates, tail.usable, design, everywhere)
    facts = facts._replace(tail_excess_db=excess_db)
    if is_open and excess_db < clutter.MIN_EXCESS_DB:
        return gaussian(Verdict.LIGHT_TAIL)

    spiky = threshold.conventional_on_measured_tail(plain, surrogates, measured, tail, request.pfa)
    if design.censor:  # the spikes now train
        measured = trials.run(spiky, material.frames, material.batch)
    few = sampling.affordable(design, MAX_COMPARED_CELLS)
    usable = tail.usable[:few]
    choice = statistic.choose(
        spiky, measured.first(few), usable, request.may_use_frame, material.batch
    )
    if is_open and everywhere and design.dimension > 1 and design.detector is None:
        rate = threshold.measurable(statistic.RATE, int(usable.sum()))
        cost_db = choice.needed_db - threshold.level_at(surrogates.live_db, rate)
        if cost_db > excess_db + clutter.MAX_EXTRA_COST_DB:
            return gaussian(Verdict.LOCAL_ECHOES)

    verdict = Verdict.HEAVY_TAIL if is_open else Verdict.GIVEN_AS_SPIKY
    spiky = spiky.tuned(blend=choice.blend, local=choice.local)
    return _Judgement(spiky, facts._replace(verdict=float(verdict)), measured, tail)


def _tail_cells(measured: Trial, design: Design, material: Material, request: Request) -> TailCells:
    """Leaves out point targets and, unless there is moving clutter, a room's walls."""
    found = measured.evidence.adaptive, measured.adaptive_db, design
    targets = occupied.by_point_targets(*found)
    deepest_rate = threshold.DEEPEST_RATE
    if request.trusts_tail:
        deepest_rate = min(request.pfa, deepest_rate)
    elif targets.mean() > threshold.CROWDED_RATE:
        # Under so many sure targets lie weaker ones, which would pass for the clutter's tail.
        targets = occupied.by_point_targets(*found, occupied.LIKELY_RESIDUAL)
        deepest_rate = threshold.CROWDED_RATE
    usable = measured.counted(design) & ~targets
    if not material.has_moving_clutter and design.is_moving.any():
        usable &= design.is_moving[:, None]
    return TailCells(usable, deepest_rate)
