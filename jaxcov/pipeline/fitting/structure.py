"""Whether `Autoregressive` should take the place of the default estimator.

It pays where snapshots are few beside N, as in STAP, and it rests on an assumption. So it must pass
two tests. A forecast, which compiles nothing, says if it is worth trying. Then both receivers are
given the same added targets, and it must find clearly more of them, for no more false alarms.
"""

import dataclasses
import math
import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcov.estimators import FNE, Autoregressive
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.fitting import held_out, occupied, training_cells, trials
from jaxcov.pipeline.fitting.echoes import Echoes, added
from jaxcov.pipeline.fitting.occupied import Mask
from jaxcov.pipeline.fitting.sampling import Lines
from jaxcov.pipeline.fitting.threshold import Levels
from jaxcov.pipeline.fitting.trials import Trial
from jaxcov.pipeline.frames import Stack
from jaxcov.pipeline.receiver import Receiver, sealed

MIN_PULSES = 8  # with fewer, a window is most of the dwell, and there is little to gain
MIN_FORECAST_DB = 1.5  # the forecast is good to about 1 dB, and a trial doubles the time of `fit`

TARGETS = 96  # enough that a gain of 2 dB stands out from chance
CELLS_PER_TARGET = 16  # along range, so that the targets of one frame hardly meet
MAX_FRAMES = 24  # with added targets, which bounds the time where the range is short
STRENGTHS_DB = -9, 3  # over the power at which the default receiver should just find each
MIN_LEAD_SIGMAS = 3  # of the sign test on the targets that only one of the two finds
TAIL_RATE = 1e-2  # at which the two receivers' false alarms are compared: one frame can show it


class Contest(NamedTuple):
    """Which of the same added targets each receiver finds."""

    by_default: Bool[np.ndarray, " target"]
    by_rival: Bool[np.ndarray, " target"]
    rival: Receiver  # with the threshold that it competed at

    @property
    def is_won(self) -> bool:
        gained = (self.by_rival & ~self.by_default).sum()
        lost = (self.by_default & ~self.by_rival).sum()
        return bool(gained - lost > MIN_LEAD_SIGMAS * math.sqrt(gained + lost))

    def describe(self, default: Receiver) -> str:
        return (
            f"as it finds {self.by_rival.sum()} of {self.by_rival.size} weak added targets, and "
            f"{type(default.estimator).__name__} {self.by_default.sum()}"
        )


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
            stacklevel=5,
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


def rival(default: Receiver, clear: Lines, stride: int) -> Receiver | None:
    """The receiver to try, with no thresholds yet, or None if the forecast is against it.

    `clear` holds the snapshots with no target in them.
    """
    design = default.design
    if design.mode.after_doppler_fft or design.pulses < MIN_PULSES:
        return None
    model = Autoregressive(channels=_channels_per_pulse(design))
    if isinstance(default.estimator, FNE):
        edge = held_out.noise_edge(design.snapshots, design.dimension)
        floor = float(default.estimator.sigma2) / edge  # type: ignore[arg-type]
    else:
        floor = training_cells.noise_floor(clear[:, design.is_fitted])
    own_design = training_cells.choose_window(clear, design, True, stride, model, floor)
    default_db = held_out.needed_db(clear, design, floor)
    if default_db - held_out.needed_db(clear, own_design, floor, model) < MIN_FORECAST_DB:
        return None
    return dataclasses.replace(default, estimator=model, design=own_design)


def contest(default: Receiver, rival: Receiver, frames: Stack, batch: int) -> Contest:
    """Each at its own threshold, once the rival's lets no more false alarms through."""
    design = default.design
    by_default = trials.run(default, frames, batch)
    by_rival = trials.run(rival, frames, batch)
    is_empty = by_default.counted(design)
    for trial in by_default, by_rival:
        is_empty &= ~occupied.by_point_targets(trial.evidence.adaptive, trial.adaptive_db, design)
    if not is_empty.any():
        return Contest(np.zeros(0, bool), np.zeros(0, bool), rival)
    if rival.clutter == default.clutter == "gaussian":  # a spiky one's tail was measured already
        rival = _as_strict(
            rival, by_rival.adaptive_db[is_empty], default, by_default.adaptive_db[is_empty]
        )

    targets = _weak_targets(default, frames, by_default, is_empty)
    frame = np.arange(len(targets.frames))[:, None]
    places = frame, targets.row, targets.cell
    is_fair = is_empty[targets.source[:, None], targets.row, targets.cell]

    def found(receiver: Receiver) -> Bool[np.ndarray, " target"]:
        level_db = trials.run(receiver, targets.frames, batch).adaptive_db
        return level_db[places][is_fair] > receiver.threshold_db

    return Contest(found(default), found(rival), rival)


def _as_strict(
    rival: Receiver, rival_db: Levels, default: Receiver, default_db: Levels
) -> Receiver:
    """Raises its threshold until that is as far over its measured tail as the default's is.

    Surrogates are exactly stationary, so they flatter an estimator that takes that for granted.
    """
    clearance_db = default.threshold_db - np.quantile(default_db, 1 - TAIL_RATE)
    wanted_db = float(np.quantile(rival_db, 1 - TAIL_RATE) + clearance_db)
    return sealed(dataclasses.replace(rival, threshold_db=max(rival.threshold_db, wanted_db)))


def _weak_targets(default: Receiver, frames: Stack, untouched: Trial, is_empty: Mask) -> _Targets:
    design = default.design
    rng = np.random.default_rng(0)
    ranges = np.flatnonzero(is_empty.any((0, 1)))
    groups = np.array_split(ranges, max(len(ranges) // CELLS_PER_TARGET, 1))
    count = min(math.ceil(TARGETS / len(groups)), MAX_FRAMES)
    source = np.arange(count) % len(frames)
    cells = np.stack([rng.choice(group, count) for group in groups], -1)
    by_frame = np.arange(cells.size).reshape(cells.shape)
    echoes = Echoes.draw(rng, cells.ravel(), design).take(by_frame)

    needed = _needed_power(default, untouched)[source[:, None], echoes.row, cells]
    amplitudes = np.sqrt(needed) * 10 ** (rng.uniform(*STRENGTHS_DB, cells.shape) / 20)
    # A frame at a time, as each target's echo is as large as a frame.
    with_targets = [
        added(frames[source[[i]]], echoes.take(np.array([i])), amplitudes[[i]])
        for i in range(count)
    ]
    return _Targets(np.concatenate(with_targets), source, np.asarray(echoes.row), cells)


def _needed_power(receiver: Receiver, trial: Trial) -> Float[np.ndarray, "frame doppler range"]:
    """Per sample, of the target that would bring each cell to the threshold, as for the AMF."""
    own_power = trial.echo_power(receiver.design)
    if receiver.design.real:  # the real part of an echo has half of its power
        own_power *= 2
    shortfall_db = receiver.threshold_db - trial.adaptive_db.astype(float)
    return np.where(trial.adaptive_db > trials.EMPTY_DB, own_power * 10 ** (shortfall_db / 10), 0)
