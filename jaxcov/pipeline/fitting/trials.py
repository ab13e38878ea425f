"""A receiver's levels on measured frames and on their Gaussian surrogates."""

import functools
import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxcov.pipeline import chain
from jaxcov.pipeline.chain import NEVER_DB, Tuning
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.fitting import sampling
from jaxcov.pipeline.fitting.occupied import HostMap, Mask
from jaxcov.pipeline.fitting.surrogates import surrogates
from jaxcov.pipeline.frames import Frame, Stack, batches, working_dtype
from jaxcov.pipeline.stages import cfar

EMPTY_DB = -250  # a cell under this holds nothing at all

# The surrogates have cells enough for so many false alarms, within these limits. Past the upper
# one the tail is extrapolated, which is good to about 0.1 dB at a rate of 1e-5.
SURROGATE_ALARMS = 200
SURROGATE_CELLS = 5e4, 3e5
MAX_CALLS = 1000  # of the compiled receiver, which bounds the time for tiny frames


class Setup(NamedTuple):
    """A receiver in the making: all that `chain.process` needs."""

    tuning: Tuning
    design: Design

    @property
    def threshold_db(self) -> float:
        return cast(float, self.tuning.threshold_db)

    def tuned(self, **numbers: PyTree) -> "Setup":
        return Setup(self.tuning._replace(**numbers), self.design)


class Material(NamedTuple):
    """What the statistic and the thresholds are chosen from."""

    frames: Stack
    batch: int  # the number of frames that the receiver is compiled for
    has_moving_clutter: bool
    is_flat_in_doppler: bool
    is_background: bool  # the user says that they hold no target of interest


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

    def needed_amplitude(self, threshold_db: float, design: Design) -> HostMap:
        """Of the weakest target that each cell can show: the echo that brings it to the threshold.

        It takes the level to grow with the echo's power, as the AMF does. An empty cell gives 0.
        """
        adaptive = self.evidence.adaptive
        gain = np.maximum(np.asarray(adaptive.gain, float), np.finfo(float).tiny)
        own_power = np.asarray(adaptive.matched) / gain / design.mode.echo_gain
        if design.real:  # the real part of an echo has half of its power
            own_power *= 2
        shortfall = 10 ** ((threshold_db - self.adaptive_db.astype(float)) / 10)
        return np.sqrt(np.where(self.adaptive_db > EMPTY_DB, own_power * shortfall, 0))

    def first(self, frames: int) -> "Trial":
        return jax.tree.map(lambda values: values[:frames], self)

    def under(self, setup: Setup, batch: int) -> "Trial":
        """The same trial under this setup's statistic, without adapting again."""
        tuning = setup.tuning._replace(estimator=None)
        total = len(self.adaptive_db)
        parts = []
        for start in range(0, total, batch):
            index = np.minimum(np.arange(start, start + batch), total - 1)
            evidence = jax.tree.map(lambda values, index=index: values[index], self.evidence)
            parts.append(_adaptive_db(evidence, tuning, setup.design))
        return self._replace(adaptive_db=np.concatenate(parts)[:total])


def run(setup: Setup, frames: Iterable[Frame], batch: int) -> Trial:
    """`batch` is the number of frames that the receiver is compiled for."""
    apart = setup.tuned(confirm_db=NEVER_DB, allowance_db=0.0)
    parts = []
    total = 0
    for count, stack in batches(frames, batch):
        maps, evidence = chain.run_batch(apart.tuning, apart.design, stack)
        assert maps.conventional is not None
        parts.append((maps.conventional.level_db, maps.level_db, evidence))
        total += count
    trial = Trial(*jax.tree.map(lambda *each: np.concatenate(each)[:total], *parts))
    if not (np.isfinite(trial.conventional_db).all() and np.isfinite(trial.adaptive_db).all()):
        raise ValueError("the statistic is not finite; use double precision, or rescale the data")
    return trial


def on_surrogates(setup: Setup, material: Material, pfa: float) -> Trial:
    """On Gaussian surrogates of the frames, enough for this false-alarm rate."""
    design = setup.design
    frames = material.frames
    cells = float(np.clip(SURROGATE_ALARMS / pfa, *SURROGATE_CELLS))
    calls = min(math.ceil(sampling.affordable(design, cells) / material.batch), MAX_CALLS)
    source = surrogates(
        sampling.range_cells(frames, design),
        design,
        working_dtype(frames),
        material.is_flat_in_doppler,
    )
    return run(setup, itertools.islice(source, calls * material.batch), material.batch)


@functools.partial(jax.jit, static_argnums=2)
def _adaptive_db(evidence: chain.Evidence, tuning: Tuning, design: Design) -> jax.Array:
    return cfar.decibels(chain.adaptive_level(evidence, tuning, design))
