"""How weak a target a receiver finds, at a measured false-alarm rate."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcov.pipeline import Receiver
from jaxcov.pipeline.learnable import Echoes, Frame, Mask, Stack, added, level_db_in_batches

PerTarget = Float[np.ndarray, " target"]

RATE = 3e-3  # low enough to lie in the tail, and a few frames can show it
MIN_ALARMS = 10  # that a threshold rests on, for which the rate rises if it must
REACH_DB = 24  # of the search, to either side of a target's guessed strength
HALVINGS = 5  # leave 1.5 dB, over which a level is nearly a straight line
RESAMPLES = 400  # of the bootstrap, which gives the standard error to 4%


class Gain(NamedTuple):
    db: float
    stderr_db: float


class Probe(NamedTuple):
    """Cells of a recording that hold no target, and targets to add, each alone, to its frames."""

    frames: Stack
    is_empty: Mask
    frame: Int[np.ndarray, " target"]
    echoes: Echoes
    guess_db: PerTarget  # of the power that each needs

    @property
    def rate(self) -> float:
        return max(RATE, MIN_ALARMS / self.is_empty.sum())

    def needed_db(self, receiver: Receiver, batch: int) -> PerTarget:
        """The power per sample at which each target's cell passes the measured threshold."""
        untouched_db = level_db_in_batches(receiver, self.frames, batch)
        threshold_db = np.quantile(untouched_db[self.is_empty], 1 - self.rate)
        targets = range(len(self.frame))

        def excess_db(power_db: PerTarget) -> PerTarget:
            maps = level_db_in_batches(receiver, map(self._frame_with, targets, power_db), batch)
            return maps[targets, self.echoes.row, self.echoes.cell] - threshold_db

        return crossing_db(excess_db, self.guess_db - REACH_DB, self.guess_db + REACH_DB, HALVINGS)

    def _frame_with(self, target: int, power_db: float) -> Frame:
        echo = self.echoes.take(np.full((1, 1), target))
        amplitude = np.full((1, 1), 10 ** (power_db / 20))
        return np.asarray(added(self.frames[self.frame[target]][None], echo, amplitude)[0])


def crossing_db(
    excess_db: Callable[[PerTarget], PerTarget], low: PerTarget, high: PerTarget, halvings: int
) -> PerTarget:
    """The power at which each target's level passes its threshold: bisected, then interpolated."""
    under = np.full(len(low), -1.0)
    over = np.ones(len(low))
    for _ in range(halvings):
        middle = (low + high) / 2
        excess = excess_db(middle)
        passes = excess > 0
        low = np.where(passes, low, middle)
        under = np.where(passes, under, excess)
        high = np.where(passes, middle, high)
        over = np.where(passes, excess, over)
    return low + (high - low) * under / (under - over)


def median_gain(before_db: PerTarget, after_db: PerTarget) -> Gain:
    """The median of the paired differences, and its standard error by the bootstrap."""
    gains = before_db - after_db
    resampled = np.random.default_rng(0).choice(gains, (RESAMPLES, len(gains)))
    return Gain(float(np.median(gains)), float(np.median(resampled, -1).std()))
