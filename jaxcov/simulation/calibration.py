"""Thresholds by Monte Carlo, for detectors that have no closed form."""

import dataclasses
import math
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
from jaxcov.simulation.averaging import Average
from jaxcov.simulation.cells import Decision, Scene
from jaxcov.simulation.estimates import EstimatorLike, estimate, prepared
from jaxcov.simulation.false_alarms import DEFAULT_TRIALS, RateMeter, is_doubtful, warn_if_rough
from jaxcov.simulation.precision import needs_double
from jaxcov.simulation.scenario import Scenario, as_steering, check_secondary
from jaxcov.simulation.tail import Tail as Tail
from jaxcov.simulation.trials import AXIS, Chunk, Device, Runner

MAX_DEFAULT_TRIALS = 2_000_000  # bounds the wait
DEFAULT_ALARMS = 200  # where they are counted; the rate is then good to 7%
DEFAULT_RATE_ERROR = 0.03  # relative, where the exact probability is averaged

# There, the threshold is sought on a grid of log odds: log t, or log(t / (1 - t)) if t is under 1.
PILOT_TRIALS = 2**13  # they find the place; the count then doubles as often as the error asks
GRID = np.arange(8) - 3.5
FIRST_SPACING = 1.0
FINE_SPACING = 0.15  # a spline through the log rates then adds no error that shows
MAX_LOG_THRESHOLD = 80  # single precision ends at 88
MAX_LOG_ODDS = 30  # at 37, t rounds to 1 in double precision


def calibrate(
    scenario: Scenario,
    estimator: EstimatorLike,
    steering: Inexact[ArrayLike, "A N"],
    *,
    k: int,
    pfa: float,
    detector: Detector = amf,
    secondary: Scenario | None = None,
    trials: int | None = None,
    seed: int = 0,
    devices: Sequence[Device] | None = None,
) -> float:
    """The threshold that the largest statistic over `steering` exceeds with probability `pfa`.

    It holds for this scenario and k snapshots only, as regularised detectors are not CFAR.

    For one steering vector and `amf`, `kelly` or `ace`, it solves `false_alarm_rate` = `pfa`, which
    reaches rates far under 1 / trials. Otherwise it counts alarms, and the realised rate is good to
    about 1 / sqrt(pfa trials), relatively. With under 50 alarms expected, the tail is then
    extrapolated by a generalised Pareto fit, after Hosking and Wallis.

    Args:
        scenario: The interference in the cell under test: one scene, not a pool.
        estimator: An estimator, or any function from snapshots (..., K, N) to covariances.
        steering: The steering vectors that the detector searches, as rows.
        k: The number of training snapshots.
        pfa: The false-alarm rate of a cell, over the whole search.
        detector: `amf`, `kelly`, `ace`, or a function with their signature.
        secondary: The interference in the training snapshots, if it is not `scenario`.
        trials: By default as many as give the rate to 3%, or 200 / pfa where alarms are counted,
            and at most two million.
        seed: Fixes the draws, which are independent of a `sweep`'s with the same seed.
        devices: Those that share the trials; by default, all.

    Returns:
        The threshold on the detector's linear statistic.

    Raises:
        ValueError: If a setting is out of range, `steering` or `secondary` does not suit the
            scenario, the statistic is NaN, or no threshold gives this rate.
        TypeError: If `detector` is not a function.

    Warns:
        UserWarning: If the threshold is extrapolated, its rate's error is over 10%, or the job
            will take over an hour.
    """
    checks.check_probability("pfa", pfa)
    steering = as_steering(scenario, steering)
    check_secondary(scenario, secondary)
    decision = Decision.of(detector, steering)
    k = checks.as_count("k", k, 1)
    if trials is not None:
        trials = checks.as_count("trials", trials, 2)
    scene = Scene(random.seed_words(seed, random.CALIBRATION_STREAM), scenario, secondary, steering)
    with jax.enable_x64(needs_double([scenario, secondary], [estimator], [k], pfa)):
        pytree = prepared(estimator, "the estimator", k, steering.shape[-1])
        calibration = Calibration(scene, pytree, "the estimator", k, decision, trials, devices)
        return calibration.thresholds([pfa]).mean.item()


def counted_trials(rates: Sequence[float]) -> int:
    """The default count of trials where alarms are counted."""
    return min(math.ceil(DEFAULT_ALARMS / min(rates)), MAX_DEFAULT_TRIALS)


class _Root(NamedTuple):
    log_odds: float
    rate_error: float  # relative
    slope: float  # of the log rate against the log odds


class Calibration(NamedTuple):
    """The search for one estimator's thresholds at one count of snapshots."""

    scene: Scene
    estimator: PyTree
    name: str  # for messages
    snapshot_count: int
    decision: Decision
    trials: int | None  # None for the default
    devices: Sequence[Device] | None
    sweep_trials: int = 0  # where the rate has a formula, the default may grow to as many
    may_weigh: bool = True  # False for a checkpoint whose thresholds were found without weights

    def thresholds(self, rates: Sequence[float]) -> Average:
        """The threshold for each false-alarm rate, with its standard error."""
        if self.decision.counts_false_alarms:
            return self._counted(rates)
        max_trials = self.trials or max(MAX_DEFAULT_TRIALS, self.sweep_trials)
        meter = RateMeter(
            self.scene,
            self.estimator,
            self.snapshot_count,
            self.decision,
            len(GRID),
            max_trials,
            self.devices,
        )
        roots = [self._refined(meter, rate, max_trials) for rate in rates]
        log_odds = np.array([root.log_odds for root in roots])
        errors = np.array([root.rate_error / abs(root.slope) for root in roots])
        spread = self._threshold(log_odds + errors) - self._threshold(log_odds - errors)
        return Average(self._threshold(log_odds), spread / 2)

    def _refined(self, meter: RateMeter, rate: float, max_trials: int) -> _Root:
        """Solves on a few trials, and again on more until there are enough."""
        trials = min(PILOT_TRIALS, max_trials)
        root = self._solved(meter, rate, trials, centre=0.0, spacing=FIRST_SPACING)
        while True:
            # Whether the plain mean would be doubtful, given the usual number of trials.
            usual = min(max_trials, DEFAULT_TRIALS)
            expected = Average(np.array(1.0), root.rate_error * np.sqrt(trials / usual))
            if self.may_weigh and meter.can_weigh and is_doubtful(expected, usual):
                meter = meter.weighted()
            elif trials < max_trials and (self.trials or root.rate_error > DEFAULT_RATE_ERROR):
                shortfall = (root.rate_error / DEFAULT_RATE_ERROR) ** 2
                enough = self.trials or trials * 2 ** math.ceil(math.log2(shortfall))
                trials = min(enough, max_trials)
                meter.warn_if_long(trials)
            else:
                break
            root = self._solved(meter, rate, trials, root.log_odds, FINE_SPACING)
        found = Average(np.array(rate), np.array(rate * root.rate_error))
        warn_if_rough(found, self._subject(rate), trials, meter.is_plain)
        return root

    def _solved(
        self, meter: RateMeter, rate: float, trials: int, centre: float, spacing: float
    ) -> _Root:
        """Moves and narrows the grid until it is fine and holds the rate, then interpolates."""
        from scipy import interpolate, optimize  # here, so that importing does not wait for them

        limit = MAX_LOG_ODDS if self.decision.is_normalised else MAX_LOG_THRESHOLD
        while True:
            grid = centre + spacing * GRID
            measured = meter.rates(self._threshold(grid), trials)
            too_low = np.count_nonzero(measured.mean > rate)  # the rates fall along the grid
            if too_low in (0, len(grid)):
                centre += spacing * (len(grid) - 2) * (1 if too_low else -1)
            elif spacing > FINE_SPACING:
                centre = (grid[too_low - 1] + grid[too_low]) / 2
                spacing = FINE_SPACING
            else:
                break
            if not -MAX_LOG_THRESHOLD < centre < limit:
                raise ValueError(
                    f"{self._subject(rate)} does not exist: the statistic is constant or out of "
                    "range, as ACE is with N = 1 or an estimate of rank 1; use a larger K or N"
                )

        is_live = measured.mean > 0  # the far end may have underflowed
        log_rate = interpolate.CubicSpline(grid[is_live], np.log(measured.mean[is_live] / rate))
        log_odds = optimize.brentq(log_rate, grid[too_low - 1], grid[too_low])
        relative_errors = measured.stderr[is_live] / measured.mean[is_live]
        rate_error = float(np.interp(log_odds, grid[is_live], relative_errors))
        return _Root(log_odds, rate_error, slope=float(log_rate(log_odds, nu=1)))

    def _threshold(self, log_odds: Float[np.ndarray, " P"]) -> Float[np.ndarray, " P"]:
        odds = np.exp(log_odds)
        return odds / (1 + odds) if self.decision.is_normalised else odds

    def _counted(self, rates: Sequence[float]) -> Average:
        trials = self.trials or counted_trials(rates)
        inputs = _Inputs(self.scene, self.estimator)
        steering = self.scene.steering
        numbers_per_trial = self.snapshot_count * steering.shape[-1] + steering.size
        runner = Runner(
            [_LargestStatistic(self.snapshot_count, self.decision)],
            inputs,
            trials=trials,
            chunk=linalg.chunk_length(numbers_per_trial),
            devices=self.devices,
        )
        runner.warn_if_long(inputs, trials)
        tails = [Tail(rate, trials) for rate in rates]
        for step in runner.steps(inputs):
            (largest,) = step.results
            for tail in tails:
                tail.add(largest[: step.trial_count])

        for rate, tail in zip(rates, tails, strict=True):
            if tail.is_extrapolated or rate * trials < 1:
                warnings.warn(
                    f"{self._subject(rate)} is extrapolated, as {trials:,} trials hold only "
                    f"{rate * trials:.2g} alarms, and its rate may be far off. Use one "
                    "steering vector with amf, kelly or ace, or give calibrate "
                    f"trials={math.ceil(DEFAULT_ALARMS / rate):_}",
                    stacklevel=4,
                )
        thresholds = np.array([tail.threshold() for tail in tails])
        return Average(thresholds, np.array([tail.stderr() for tail in tails]))

    def _subject(self, rate: float) -> str:
        return f"the threshold of {self.name} for K = {self.snapshot_count} and pfa = {rate:g}"


class _Inputs(NamedTuple):
    scene: Scene
    estimator: PyTree


@dataclasses.dataclass(frozen=True)
class _LargestStatistic:
    """The experiment: in each trial, the largest statistic of a cell that holds no target."""

    snapshot_count: int
    decision: Decision

    def __call__(self, inputs: _Inputs, chunk: Chunk) -> Float[Array, " trials"]:
        snapshots, cell = inputs.scene.draw(chunk.indices, self.snapshot_count, cell_first=True)
        largest = self.decision.largest(estimate(inputs.estimator, snapshots), cell, inputs.scene)
        return jax.lax.all_gather(largest, AXIS, tiled=True)
