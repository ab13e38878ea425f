"""How weak a target a receiver finds, at a measured false-alarm rate."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from jaxcov.learning.echoes import Echoes, added
from jaxcov.pipeline import Receiver
from jaxcov.pipeline import frames as host
from jaxcov.pipeline.receiver import run_batch

RATE = 3e-3
FEWEST = 10  # alarms that a threshold rests on, for which the rate rises if it must
REACH_DB = 24  # of the search, to either side of a target's guessed strength


class Probe(NamedTuple):
    """Cells of a recording that hold no target, and targets to add, each alone, to its frames."""

    frames: Inexact[np.ndarray, "F P C S"]
    empty: Bool[np.ndarray, "F D R"]
    frame: Int[np.ndarray, " T"]
    echoes: Echoes
    guess_db: Float[np.ndarray, " T"]  # of the power that each needs

    @property
    def rate(self) -> float:
        return max(RATE, FEWEST / self.empty.sum())

    def needed_db(self, receiver: Receiver, size: int) -> Float[np.ndarray, " T"]:
        """The power per sample at which each target's cell passes the measured threshold."""
        threshold = np.quantile(level_db(receiver, self.frames, size)[self.empty], 1 - self.rate)
        count, own = len(self.frame), jax.tree.map(lambda a: a[:, None], self.echoes)

        def frame_with(i: int, db: float) -> np.ndarray:
            echo = jax.tree.map(lambda a: a[i : i + 1], own)
            return added(self.frames[self.frame[i]][None], echo, np.full((1, 1), 10 ** (db / 20)))[
                0
            ]

        low, high = self.guess_db - REACH_DB, self.guess_db + REACH_DB
        under, over = np.full(count, -1.0), np.ones(count)
        for _ in range(5):
            middle = (low + high) / 2
            maps = level_db(receiver, map(frame_with, range(count), middle), size)
            excess = maps[np.arange(count), self.echoes.row, self.echoes.cell] - threshold
            low, under = np.where(excess > 0, [low, under], [middle, excess])
            high, over = np.where(excess > 0, [middle, excess], [high, over])
        return low + (high - low) * under / (under - over)


def level_db(receiver: Receiver, frames: object, size: int) -> Float[np.ndarray, "F D R"]:
    parts = [
        np.asarray(run_batch(receiver.tuning, receiver.design, stack)[0].level_db)[:count]
        for count, stack in host.batches(frames, size)  # type: ignore[arg-type]
    ]
    return np.concatenate(parts)


def median_gain(before: np.ndarray, after: np.ndarray) -> tuple[float, float]:
    """The median of the paired differences, and its standard error by the bootstrap."""
    resampled = np.random.default_rng(0).choice(before - after, (400, len(before)))
    return float(np.median(before - after)), float(np.median(resampled, -1).std())
