"""A receiver's levels on measured frames and on their Gaussian surrogates."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxcov.pipeline import chain
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.fitting import sampling
from jaxcov.pipeline.fitting.occupied import HostMap, Mask
from jaxcov.pipeline.fitting.surrogates import surrogates
from jaxcov.pipeline.frames import Frame, Stack, batches, working_dtype
from jaxcov.pipeline.receiver import NEVER_DB, Receiver, run_batch
from jaxcov.pipeline.stages import cfar

EMPTY_DB = -250  # a cell under this holds nothing at all

# The surrogates have cells enough for so many false alarms, within these limits. Past the upper
# one the tail is extrapolated, which is good to about 0.1 dB at a rate of 1e-5.
SURROGATE_ALARMS = 200
SURROGATE_CELLS = 5e4, 3e5
MAX_CALLS = 1000  # of the compiled receiver, which bounds the time for tiny frames


class Trial(NamedTuple):
    """What each filter finds in some frames, by itself. The arrays are on the host."""

    conventional_db: HostMap
    adaptive_db: HostMap
    evidence: chain.Evidence

    @property
    def live_db(self) -> Float[np.ndarray, " cell"]:
        """The adaptive levels of the cells that are not empty."""
        return self.adaptive_db[self.adaptive_db > EMPTY_DB]

    def counted(self, design: Design) -> Mask:
        """The cells that a false-alarm rate is taken over."""
        return (self.adaptive_db > EMPTY_DB) & design.is_clear & design.is_fitted

    def echo_power(self, design: Design) -> HostMap:
        """Per sample, of the target that would give each cell's adaptive output."""
        adaptive = self.evidence.adaptive
        gain = np.maximum(np.asarray(adaptive.gain, float), np.finfo(float).tiny)
        return np.asarray(adaptive.matched) / gain / design.mode.echo_gain

    def first(self, frames: int) -> "Trial":
        return jax.tree.map(lambda values: values[:frames], self)

    def under(self, receiver: Receiver, batch: int) -> "Trial":
        """The same trial under this receiver's statistic, without adapting again."""
        tuning = receiver.tuning._replace(estimator=None)
        total = len(self.adaptive_db)
        parts = []
        for start in range(0, total, batch):
            index = np.minimum(np.arange(start, start + batch), total - 1)
            evidence = jax.tree.map(lambda values, index=index: values[index], self.evidence)
            parts.append(_adaptive_db(evidence, tuning, receiver.design))
        return self._replace(adaptive_db=np.concatenate(parts)[:total])


def run(receiver: Receiver, frames: Iterable[Frame], batch: int) -> Trial:
    """`batch` is the number of frames that the receiver is compiled for."""
    apart = dataclasses.replace(receiver, confirm_db=NEVER_DB, allowance_db=0.0)
    parts = []
    total = 0
    for count, stack in batches(frames, batch):
        maps, evidence = run_batch(apart.tuning, apart.design, stack)
        assert maps.conventional is not None
        parts.append((maps.conventional.level_db, maps.level_db, evidence))
        total += count
    trial = Trial(*jax.tree.map(lambda *each: np.concatenate(each)[:total], *parts))
    if not (np.isfinite(trial.conventional_db).all() and np.isfinite(trial.adaptive_db).all()):
        raise ValueError("the statistic is not finite; use double precision, or rescale the data")
    return trial


def on_surrogates(receiver: Receiver, frames: Stack, batch: int, is_flat: bool = False) -> Trial:
    """The receiver on Gaussian surrogates of the frames, enough for its false-alarm rate."""
    design = receiver.design
    cells = float(np.clip(SURROGATE_ALARMS / receiver.pfa, *SURROGATE_CELLS))
    calls = min(math.ceil(sampling.affordable(design, cells) / batch), MAX_CALLS)
    source = surrogates(
        sampling.range_cells(frames, design), design, working_dtype(frames), is_flat
    )
    return run(receiver, itertools.islice(source, calls * batch), batch)


@functools.partial(jax.jit, static_argnums=2)
def _adaptive_db(evidence: chain.Evidence, tuning: chain.Tuning, design: Design) -> jax.Array:
    return cfar.decibels(chain.adaptive_level(evidence, tuning, design))
