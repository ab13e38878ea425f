"""Whether `Autoregressive` should take the place of the default estimator.

It pays where snapshots are few beside N, as in STAP, and it rests on an assumption. So it must pass
two tests. A held-out estimate, which compiles nothing, says if it is worth trying. Then both
receivers are given the same added targets, and it must find clearly more of them, for no more false
alarms.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxcov.estimators import FNE, Autoregressive
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.fitting import held_out, occupied, training_cells, trials
from jaxcov.pipeline.fitting.calibration import Calibrated
from jaxcov.pipeline.fitting.echoes import Echoes, added
from jaxcov.pipeline.fitting.occupied import Mask
from jaxcov.pipeline.fitting.sampling import Lines
from jaxcov.pipeline.fitting.trials import Material, Setup, Trial
from jaxcov.pipeline.frames import Stack

MIN_PULSES = 8  # with fewer, a window is most of the dwell, and there is little to gain
MIN_HELD_OUT_DB = 1.5  # that estimate is good to about 1 dB, and a trial doubles the time of `fit`

TARGETS = 96  # enough that a gain of 2 dB stands out from chance
CELLS_PER_TARGET = 16  # along range, so that the targets of one frame hardly meet
MAX_FRAMES = 24  # with added targets, which bounds the time where the range is short
STRENGTHS_DB = -9, 3  # over the power at which the default receiver should just find each
MIN_LEAD_SIGMAS = 3  # of the sign test on the targets that only one of the two finds
TAIL_RATE = 1e-2  # at which the two receivers' false alarms are compared: one frame can show it


class _Targets(NamedTuple):
    frames: Stack  # with the targets in them
    source: Int[np.ndarray, " frame"]  # which of the untouched frames each was made from
    row: Int[np.ndarray, "frame target"]
    cell: Int[np.ndarray, "frame target"]


def check_suits(model: Autoregressive, design: Design) -> None:
    """For one that the user gave. It warns of antennas that are taken for pulses."""
    if design.mode.after_doppler_fft:
        warnings.warn(
            "Autoregressive is for pulses, and is harmful across real antennas, whose errors of "
            'gain and phase it cannot follow; adapt across "pulses" or "both" (--adapt)',
            stacklevel=6,
        )
    elif model.channels != _channels_per_pulse(design):
        raise ValueError(
            f"adapting {design.mode.words} puts {_channels_per_pulse(design)} channels in "
            f"each pulse of a snapshot, and Autoregressive was given channels={model.channels}; "
            "give it that many"
        )
    model.window_length(design.dimension)  # raises for an order that is too high


def _channels_per_pulse(design: Design) -> int:
    """In a snapshot that holds all the pulses."""
    return design.dimension // design.pulses


def candidate(default: Setup, clear: Lines) -> Setup | None:
    """The setup to try, or None if the held-out estimate is against it.

    `clear` holds the snapshots with no target in them.
    """
    design = default.design
    if design.mode.after_doppler_fft or design.pulses < MIN_PULSES:
        return None
    model = Autoregressive(channels=_channels_per_pulse(design))
    if isinstance(default.tuning.estimator, FNE):
        edge = held_out.noise_edge(design.snapshots, design.dimension)
        floor = float(default.tuning.estimator.sigma2) / edge  # type: ignore[arg-type]
    else:
        floor = training_cells.noise_floor(clear[:, design.is_fitted])
    own_design = training_cells.choose_window(clear, design, True, model, floor)
    default_db = held_out.needed_db(clear, design, floor)
    if default_db - held_out.needed_db(clear, own_design, floor, model) < MIN_HELD_OUT_DB:
        return None
    return Setup(default.tuning._replace(estimator=model), own_design)


def better_of(default: Calibrated, structured: Calibrated, material: Material) -> Calibrated:
    """Each at its own threshold, once the structured one's lets no more false alarms through."""
    design = default.setup.design
    by_default = trials.run(default.setup, material.frames, material.batch)
    by_structured = trials.run(structured.setup, material.frames, material.batch)
    is_empty = by_default.counted(design)
    for trial in by_default, by_structured:
        is_empty &= ~occupied.by_point_targets(trial.evidence.adaptive, trial.adaptive_db, design)
    if not is_empty.any():
        return default

    own = structured.setup
    if not (default.facts.measured_rate or structured.facts.measured_rate):
        # Surrogates are exactly stationary, so they flatter an estimator that takes that for
        # granted. Its threshold must be as far over its measured tail as the default's is.
        default_tail_db, own_tail_db = (
            float(np.quantile(trial.adaptive_db[is_empty], 1 - TAIL_RATE))
            for trial in (by_default, by_structured)
        )
        wanted_db = own_tail_db + default.setup.threshold_db - default_tail_db
        own = own.tuned(threshold_db=max(own.threshold_db, wanted_db))

    targets = _weak_targets(default.setup, material.frames, by_default, is_empty)
    places = np.arange(len(targets.frames))[:, None], targets.row, targets.cell
    is_fair = is_empty[targets.source[:, None], targets.row, targets.cell]
    by_old, by_new = (
        trials.run(setup, targets.frames, material.batch).adaptive_db[places][is_fair]
        > setup.threshold_db
        for setup in (default.setup, own)
    )
    if not is_clear_lead(by_new, by_old):
        return default
    facts = structured.facts._replace(
        added_targets=float(by_new.size),
        found_by_adopted=float(by_new.sum()),
        found_by_default=float(by_old.sum()),
    )
    return Calibrated(own, facts)


def is_clear_lead(one: Bool[np.ndarray, " target"], other: Bool[np.ndarray, " target"]) -> bool:
    """The sign test, on which of the same targets two receivers find."""
    gained = (one & ~other).sum()
    lost = (other & ~one).sum()
    return bool(gained - lost > MIN_LEAD_SIGMAS * math.sqrt(gained + lost))


def _weak_targets(default: Setup, frames: Stack, untouched: Trial, is_empty: Mask) -> _Targets:
    design = default.design
    rng = np.random.default_rng(0)
    ranges = np.flatnonzero(is_empty.any((0, 1)))
    groups = np.array_split(
        ranges, max(len(ranges) // (CELLS_PER_TARGET * design.range_stretch), 1)
    )
    count = min(math.ceil(TARGETS / len(groups)), MAX_FRAMES)
    source = np.arange(count) % len(frames)
    cells = np.stack([rng.choice(group, count) for group in groups], -1)
    by_frame = np.arange(cells.size).reshape(cells.shape)
    echoes = Echoes.draw(rng, cells.ravel(), design).take(by_frame)

    needed = untouched.needed_amplitude(default.threshold_db, design)
    needed = needed[source[:, None], echoes.row, cells]
    amplitudes = needed * 10 ** (rng.uniform(*STRENGTHS_DB, cells.shape) / 20)
    # A frame at a time, as each target's echo is as large as a frame.
    with_targets = [
        added(frames[source[[i]]], echoes.take(np.array([i])), amplitudes[[i]])
        for i in range(count)
    ]
    return _Targets(np.concatenate(with_targets), source, np.asarray(echoes.row), cells)
