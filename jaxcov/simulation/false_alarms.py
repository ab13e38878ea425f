"""The false-alarm rate of a threshold."""

import contextlib
import dataclasses
import functools
import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Complex, Float, Inexact, PyTree

from jaxcov import checks, linalg
from jaxcov.detection import Detector, amf
from jaxcov.simulation import random, unlucky
from jaxcov.simulation.averaging import Average, Tally, accumulate, moments, with_counting_floor
from jaxcov.simulation.cells import Decision, Levels, Scene
from jaxcov.simulation.estimates import EstimatorLike, estimate, prepared
from jaxcov.simulation.precision import needs_double
from jaxcov.simulation.scenario import Scenario, as_steering, check_secondary
from jaxcov.simulation.trials import Chunk, Device, Runner

DEFAULT_TRIALS = 100_000  # in the paper's jamming at K = 2N, FNE's rate of 1e-6 to 5%
TYPICAL_RATE = 1e-6  # the precision is chosen for this one, as the true rate is not yet known
# Above this relative error, the equal of 100 counted alarms, the error itself is poorly known.
MAX_TRUSTED_ERROR = 0.1
# A plain mean of exact chances may have missed the trials that matter most, and its error bar with
# them, if its relative error is over the first of these and a trial's variance over the second.
MAX_PLAIN_ERROR = 0.05
MAX_PLAIN_RELATIVE_VARIANCE = 20
MIN_PLAIN_RATE = 1e-30  # under this, single precision may lose the whole variance to underflow
# A weighted mean's standard error is raised by so many of its own. A run that missed the tail
# understates both, and with FNE at 1e-12 it takes this many for such a run to warn.
TAIL_MARGIN = 6
# This keeps a CPU's chunk to 2,048 trials, so that a calibration's short first runs stay short.
MIN_NUMBERS_PER_TRIAL = 512


def false_alarm_rate(
    scenario: Scenario,
    estimator: EstimatorLike,
    steering: Inexact[ArrayLike, "A N"],
    *,
    k: int,
    threshold: Float[ArrayLike, "*shape"],
    detector: Detector = amf,
    secondary: Scenario | None = None,
    trials: int = DEFAULT_TRIALS,
    seed: int = 0,
    devices: Sequence[Device] | None = None,
    progress: bool = False,
) -> Average:
    """The probability that the largest statistic over `steering` exceeds a threshold.

    For one steering vector s and `amf`, `kelly` or `ace`, it averages the exact probability given
    each trial's estimate, so it reaches rates far under 1 / trials. For the AMF that is

        exp(-t s^H w / (w^H M w)),   w = estimate^-1 s.

    Where that mean rests on a few trials, it is taken again on snapshots that are often unlucky,
    with importance weights. That needs Gaussian snapshots, and at least N of them.

    For a search over several steering vectors, or another detector, it counts alarms.

    Args:
        scenario: The interference in the cell under test: one scene, not a pool.
        estimator: An estimator, or any function from snapshots (..., K, N) to covariances.
        steering: The steering vectors that the detector searches, as rows.
        k: The number of training snapshots.
        threshold: On the detector's linear statistic: a number, or an array of them.
        detector: `amf`, `kelly`, `ace`, or a function with their signature.
        secondary: The interference in the training snapshots, if it is not `scenario`.
        trials: How many to average, at least 2.
        seed: Fixes the draws, which are independent of `calibrate`'s with the same seed.
        devices: Those that share the trials; by default, all.
        progress: Show a progress bar.

    Returns:
        The rate and its standard error, each in the shape of `threshold`.

    Raises:
        ValueError: If a setting is out of range, `steering` or `secondary` does not suit the
            scenario, or the statistic is NaN.
        TypeError: If `detector` is not a function.

    Warns:
        UserWarning: If a rate's error is over 10%, or the job will take over an hour.

    Examples:
        With the covariance known, the AMF passes t at the rate exp(-t).

        >>> white, known = Scenario(np.eye(2)), lambda x: np.eye(2)
        >>> rate = false_alarm_rate(white, known, [1, 1], k=4, threshold=20.0, trials=10)
        >>> print(f"{rate.mean:.2e}")
        2.06e-09
    """
    steering = as_steering(scenario, steering)
    check_secondary(scenario, secondary)
    decision = Decision.of(detector, steering)
    thresholds = decision.as_thresholds(threshold)
    k = checks.as_count("k", k, 1)
    scene = Scene(random.seed_words(seed, random.SWEEP_STREAM), scenario, secondary, steering)
    with jax.enable_x64(needs_double([scenario, secondary], [estimator], [k], TYPICAL_RATE)):
        pytree = prepared(estimator, "the estimator", k, steering.shape[-1])
        meter = RateMeter(scene, pytree, k, decision, thresholds.size, trials, devices)
        meter.warn_if_long(trials)
        rate = meter.rates(thresholds.ravel(), trials, progress)
        if meter.can_weigh and is_doubtful(rate, trials).any():
            meter = meter.weighted()
            rate = where_doubtful(rate, trials, meter.rates(thresholds.ravel(), trials, progress))
    if decision.counts_false_alarms:
        rate = with_counting_floor(rate, trials)
    warn_if_rough(rate, "the false-alarm rate", trials, meter.is_plain)
    return Average(rate.mean.reshape(thresholds.shape), rate.stderr.reshape(thresholds.shape))


def is_rough(rate: Average) -> bool:
    """Whether any rate rests on so few of the trials that its error bar may be too short."""
    return bool(np.any((rate.stderr > MAX_TRUSTED_ERROR * rate.mean) | (rate.mean == 0)))


def is_doubtful(rate: Average, trials: int) -> Bool[np.ndarray, "..."]:
    """For each plain mean of exact chances, whether it may have missed their tail."""
    max_error = max(MAX_PLAIN_ERROR, math.sqrt(MAX_PLAIN_RELATIVE_VARIANCE / trials))
    return np.asarray((rate.stderr > max_error * rate.mean) | (rate.mean < MIN_PLAIN_RATE))


def where_doubtful(plain: Average, trials: int, weighted: Average) -> Average:
    return Average(*np.where(is_doubtful(plain, trials), weighted, plain))


def warn_if_rough(rate: Average, subject: str, trials: int, is_plain: bool, depth: int = 1) -> None:
    """`subject` is the rate's name, and `is_plain` says that it is a mean with no weights.

    `depth` counts the calls between the user's and this one.
    """
    if is_rough(rate) or (is_plain and is_doubtful(rate, trials).any()):
        warnings.warn(
            f"{subject} rests on a few of its {trials:,} trials, so its error is large, and may "
            "be far understated; use more trials than that",
            stacklevel=2 + depth,
        )


class _Inputs(NamedTuple):
    scene: Scene
    estimator: PyTree
    levels: Levels
    span: Complex[np.ndarray, "R N"] | None  # for unlucky snapshots, if they are wanted


@dataclasses.dataclass(frozen=True)
class _FalseAlarms:
    """The experiment: the `moments` of each threshold's chance of a false alarm.

    With weights, those of its square follow.
    """

    snapshot_count: int
    decision: Decision

    def __call__(self, inputs: _Inputs, chunk: Chunk) -> Float[Array, "4 P"]:
        snapshots, cell = inputs.scene.draw(chunk.indices, self.snapshot_count)
        if inputs.span is not None:
            span = jnp.asarray(inputs.span)
            snapshots, weights = unlucky.draw(
                inputs.scene, span, chunk.indices, self.snapshot_count
            )
        cov = estimate(inputs.estimator, snapshots)
        chances = self.decision.false_alarms(cov, cell, inputs.scene, chunk.indices, inputs.levels)
        if inputs.span is not None:
            chances *= weights[:, None]
            chances = jnp.concatenate([chances, chances**2], 1)
        return moments(chances, chunk.valid)


@dataclasses.dataclass(frozen=True)
class RateMeter:
    """One compiled program for the rates of any `threshold_count` thresholds."""

    scene: Scene
    estimator: PyTree
    snapshot_count: int
    decision: Decision
    threshold_count: int
    max_trials: int
    devices: Sequence[Device] | None
    is_weighted: bool = False

    @property
    def is_plain(self) -> bool:
        """Whether it averages exact chances, with no weights."""
        return not (self.is_weighted or self.decision.counts_false_alarms)

    @property
    def can_weigh(self) -> bool:
        return self.is_plain and unlucky.can_draw(self.scene, self.snapshot_count)

    def weighted(self) -> "RateMeter":
        return dataclasses.replace(self, is_weighted=True)

    def _precision(self) -> contextlib.AbstractContextManager:
        """Unlucky snapshots have eigenvalues that only double precision resolves."""
        return jax.enable_x64(True) if self.is_weighted else contextlib.nullcontext()

    def _inputs(self, thresholds: Float[np.ndarray, " P"] | None = None) -> _Inputs:
        thresholds = np.full(self.threshold_count, 0.5) if thresholds is None else thresholds
        span = unlucky.strong_span(self.scene) if self.is_weighted else None
        return _Inputs(self.scene, self.estimator, self.decision.levels(thresholds), span)

    @functools.cached_property
    def _runner(self) -> Runner[_Inputs]:
        steering_count, dimension = self.scene.steering.shape
        rows = self.snapshot_count + steering_count + dimension + self.threshold_count
        return Runner(
            [_FalseAlarms(self.snapshot_count, self.decision)],
            self._inputs(),
            trials=self.max_trials,
            chunk=linalg.chunk_length(max(rows * dimension, MIN_NUMBERS_PER_TRIAL)),
            devices=self.devices,
        )

    def warn_if_long(self, trials: int) -> None:
        with self._precision():
            self._runner.warn_if_long(self._inputs(), trials)

    def rates(
        self, thresholds: Float[np.ndarray, " P"], trials: int, progress: bool = False
    ) -> Average:
        """The rates over the first `trials` trials. Raises a ValueError if one is NaN."""
        empty = Tally.empty((1, len(thresholds) * (1 + self.is_weighted)))
        with self._precision():
            steps = self._runner.steps(self._inputs(thresholds), stop=trials)
            mean, stderr = accumulate(steps, empty, total=trials, progress=progress).average()
        if np.isnan(mean).any():
            raise ValueError(
                "the statistic is NaN on simulated data; check that the estimator and the "
                "detector give finite values on scenario.draw(...)"
            )
        rates = Average(mean[0], stderr[0])
        return _with_tail_allowed_for(rates) if self.is_weighted else rates


def _with_tail_allowed_for(with_squares: Average) -> Average:
    """Widens an error bar that is itself unsure, as it is where the weights miss part of the tail.

    A standard error is known to half the relative error of the mean square.
    """
    mean, mean_square = np.split(with_squares.mean, 2)
    stderr, square_stderr = np.split(with_squares.stderr, 2)
    unsureness = square_stderr / np.where(mean_square > 0, 2 * mean_square, 1)
    return Average(mean, stderr * (1 + TAIL_MARGIN * unsureness))
