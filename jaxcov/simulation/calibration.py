"""Thresholds by Monte Carlo, for detectors that have no closed form."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float, Inexact, PyTree, UInt32

from jaxcov import checks, linalg
from jaxcov._core.covariance import Covariance, as_covariance
from jaxcov.detection import Detector, amf
from jaxcov.estimators.base import as_pytree
from jaxcov.simulation import random
from jaxcov.simulation.scenario import Scenario, as_steering
from jaxcov.simulation.trials import AXIS, Chunk, Device, stream

# A rate that is counted from n alarms is good to 1 / sqrt(n), relatively.
DEFAULT_ALARMS = 200  # 7%
MIN_COUNTED_ALARMS = 50  # 14%; with fewer expected, the tail is fitted instead
MAX_DEFAULT_TRIALS = 2_000_000  # bounds the wait; it gives the default alarms down to 1e-4

# The fit takes the highest values only, as the Pareto law holds only in the tail. The two upper
# limits are choices; the lower is one value for each of the law's parameters.
MAX_FITTED_VALUES = 1000
VALUES_PER_FITTED_VALUE = 10
MIN_FITTED_VALUES = 2


class Tail:
    """Keeps the largest of the values that stream past, and finds the level passed at a low rate.

    Args:
        rate: The share of the values that are to exceed the threshold.
        total: How many values there are in all.

    Attributes:
        kept: How many of the largest values it needs. It is enough to add only those.

    Raises:
        ValueError: If `rate` is not between 0 and 1.

    Examples:
        >>> tail = Tail(0.1, 1000)
        >>> tail.add(np.arange(1000.0))
        >>> tail.threshold()
        899.5
    """

    def __init__(self, rate: float, total: int) -> None:
        checks.check_probability("pfa", rate)
        self._expected_alarms = rate * total
        fitted_count = min(MAX_FITTED_VALUES, total // VALUES_PER_FITTED_VALUE)
        # One more than these, as the base from which they are measured.
        self.kept = max(math.ceil(self._expected_alarms), fitted_count, MIN_FITTED_VALUES) + 1
        self._largest = np.empty(0)

    def add(self, values: ArrayLike) -> None:
        """Takes in more values, of any shape. Raises a ValueError if one is NaN."""
        values = np.ravel(values)
        if np.isnan(values).any():
            raise ValueError("the statistic is NaN on simulated data; try double precision")
        candidates = np.concatenate([self._largest, values])
        count = min(self.kept, len(candidates))
        self._largest = np.partition(candidates, -count)[-count:]

    def threshold(self) -> float:
        """An order statistic or, for a rate too low to count, a generalised Pareto fit."""
        descending = np.sort(self._largest)[::-1]
        base = descending[-1]
        excesses = descending[:-1] - base
        can_count = self._expected_alarms >= min(MIN_COUNTED_ALARMS, len(excesses))
        if can_count or _is_mostly_tied(excesses):
            # n values exceed a level midway between those at the places n - 1 and n.
            place = self._expected_alarms - 0.5
            return float(np.interp(place, np.arange(len(descending)), descending))
        return float(base + _pareto_excess(excesses, self._expected_alarms))


def _is_mostly_tied(descending_excesses: Float[np.ndarray, " values"]) -> bool:
    """Whether half of them sit at the base or at the top, which leaves no slope to fit."""
    return not 0 < np.median(descending_excesses) < descending_excesses[0]


def _pareto_excess(descending_excesses: Float[np.ndarray, " values"], alarms: float) -> float:
    """The excess that `alarms` of these would pass, by a generalised Pareto law fitted to them.

    The law is P(Y > y) = (1 + shape y / scale)^(-1 / shape). Its parameters come from Hosking and
    Wallis's probability-weighted moments, a0 = E[Y] and a1 = E[Y P(Y)]:

        shape = 2 - a0 / (a0 - 2 a1)        scale = 2 a0 a1 / (a0 - 2 a1)
    """
    count = len(descending_excesses)
    share_above = np.linspace(0, 1, count)
    a0 = descending_excesses.mean()
    a1 = (descending_excesses * share_above).mean()
    shape = 2 - a0 / (a0 - 2 * a1)
    scale = 2 * a0 * a1 / (a0 - 2 * a1)
    return scale * np.expm1(shape * math.log(count / alarms)) / shape


def calibrate(
    scenario: Scenario,
    estimator: Callable[[Array], Covariance],
    steering: Inexact[ArrayLike, "A N"],
    *,
    k: int,
    pfa: float,
    detector: Detector = amf,
    trials: int | None = None,
    seed: int = 0,
    devices: Sequence[Device] | None = None,
) -> float:
    """The threshold that the largest statistic over `steering` exceeds with probability `pfa`.

    It holds for this scenario and k snapshots only, as regularised detectors are not CFAR. The
    realised rate is good to about 1 / sqrt(pfa trials), relatively. With under 50 alarms expected,
    the tail is extrapolated by a generalised Pareto fit, after Hosking and Wallis.

    Args:
        scenario: The interference: one scene, not a pool.
        estimator: An estimator, or any function from snapshots (..., K, N) to covariances.
        steering: The steering vectors that the detector searches, as rows.
        k: The number of training snapshots.
        pfa: The false-alarm rate of a cell, over the whole search.
        detector: `amf`, `kelly`, `ace`, or a function with their signature.
        trials: By default 200 / pfa, and at most two million.
        seed: Fixes the draws, which are independent of a `sweep`'s with the same seed.
        devices: Those that share the trials; by default, all.

    Returns:
        The threshold on the detector's linear statistic.

    Raises:
        ValueError: If a setting is out of range, `steering` does not suit the scenario, or the
            statistic is NaN.
        TypeError: If `detector` is not a function.
    """
    checks.check_probability("pfa", pfa)
    checks.check_detector(detector)
    steering = as_steering(scenario, steering)
    if trials is None:
        trials = min(math.ceil(DEFAULT_ALARMS / pfa), MAX_DEFAULT_TRIALS)
    tail = Tail(pfa, trials)
    experiment = _LargestStatistic(checks.as_count("k", k, 1), detector)
    inputs = _Inputs(
        key_words=random.seed_words(seed, random.CALIBRATION_STREAM),
        scenario=scenario,
        estimator=as_pytree(estimator),
        steering=steering,
    )
    numbers_per_trial = k * steering.shape[-1] + steering.size  # the snapshots, and the weights
    chunk = linalg.chunk_length(numbers_per_trial)
    for step in stream([experiment], inputs, trials=trials, chunk=chunk, devices=devices):
        (largest,) = step.results
        tail.add(largest[: step.trial_count])
    return tail.threshold()


class _Inputs(NamedTuple):
    key_words: UInt32[np.ndarray, "2"]
    scenario: Scenario
    estimator: PyTree
    steering: Complex[np.ndarray, "A N"]


@dataclasses.dataclass(frozen=True)
class _LargestStatistic:
    """The experiment: in each trial, the largest statistic of a cell that holds no target."""

    snapshot_count: int
    detector: Detector

    def __call__(self, inputs: _Inputs, chunk: Chunk) -> Float[Array, " trials"]:
        key = random.as_key(inputs.key_words)
        drawn = inputs.scenario.draw(key, chunk.indices, self.snapshot_count + 1)
        cov = as_covariance(inputs.estimator(drawn[:, 1:]))
        under_test = drawn[:, 0]
        statistic = self.detector(cov, under_test, jnp.asarray(inputs.steering))
        return jax.lax.all_gather(jnp.max(statistic, -1), AXIS, tiled=True)
