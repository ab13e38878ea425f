"""The false-alarm rate of a threshold."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact, PyTree

from jaxcov import checks, linalg
from jaxcov.detection import Detector, amf
from jaxcov.simulation import random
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
    if decision.counts_false_alarms:
        rate = with_counting_floor(rate, trials)
    warn_if_rough(rate, "the false-alarm rate", trials)
    return Average(rate.mean.reshape(thresholds.shape), rate.stderr.reshape(thresholds.shape))


def is_rough(rate: Average) -> bool:
    """Whether any rate rests on so few of the trials that its error bar may be too short."""
    return bool(np.any((rate.stderr > MAX_TRUSTED_ERROR * rate.mean) | (rate.mean == 0)))


def warn_if_rough(rate: Average, subject: str, trials: int) -> None:
    """Warns, with `subject` for the rate's name, if it `is_rough`."""
    if is_rough(rate):
        warnings.warn(
            f"{subject} rests on a few of its {trials:,} trials: its error is over "
            f"{MAX_TRUSTED_ERROR:.0%}, and may be far understated; use more trials than that",
            stacklevel=3,
        )


class _Inputs(NamedTuple):
    scene: Scene
    estimator: PyTree
    levels: Levels


@dataclasses.dataclass(frozen=True)
class _FalseAlarms:
    """The experiment: the `moments` of each threshold's chance of a false alarm."""

    snapshot_count: int
    decision: Decision

    def __call__(self, inputs: _Inputs, chunk: Chunk) -> Float[Array, "4 P"]:
        snapshots, cell = inputs.scene.draw(chunk.indices, self.snapshot_count)
        cov = estimate(inputs.estimator, snapshots)
        chances = self.decision.false_alarms(cov, cell, inputs.scene, chunk.indices, inputs.levels)
        return moments(chances, chunk.valid)


class RateMeter:
    """One compiled program for the rates of any `threshold_count` thresholds."""

    def __init__(
        self,
        scene: Scene,
        estimator: PyTree,
        snapshot_count: int,
        decision: Decision,
        threshold_count: int,
        max_trials: int,
        devices: Sequence[Device] | None,
    ) -> None:
        self._decision = decision
        placeholders = decision.levels(np.full(threshold_count, 0.5))
        self._inputs = _Inputs(scene, estimator, placeholders)
        steering_count, dimension = scene.steering.shape
        rows = snapshot_count + steering_count + dimension + threshold_count
        self._runner = Runner(
            [_FalseAlarms(snapshot_count, decision)],
            self._inputs,
            trials=max_trials,
            chunk=linalg.chunk_length(max(rows * dimension, MIN_NUMBERS_PER_TRIAL)),
            devices=devices,
        )

    def warn_if_long(self, trials: int) -> None:
        self._runner.warn_if_long(self._inputs, trials)

    def rates(
        self, thresholds: Float[np.ndarray, " P"], trials: int, progress: bool = False
    ) -> Average:
        """The rates over the first `trials` trials. Raises a ValueError if one is NaN."""
        inputs = self._inputs._replace(levels=self._decision.levels(thresholds))
        steps = self._runner.steps(inputs, stop=trials)
        empty = Tally.empty((1, len(thresholds)))
        mean, stderr = accumulate(steps, empty, total=trials, progress=progress).average()
        if np.isnan(mean).any():
            raise ValueError(
                "the statistic is NaN on simulated data; check that the estimator and the "
                "detector give finite values on scenario.draw(...)"
            )
        return Average(mean[0], stderr[0])
