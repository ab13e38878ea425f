"""A sweep's settings, once checked."""

import dataclasses
import itertools
import warnings
from collections.abc import Sequence

import numpy as np
from jaxtyping import Complex, Float, PyTree

from jaxcov.simulation import random
from jaxcov.simulation.averaging import Average, Tally, with_counting_floor
from jaxcov.simulation.calibration import MAX_DEFAULT_TRIALS, Calibration, counted_trials
from jaxcov.simulation.cells import Decision, Scene
from jaxcov.simulation.false_alarms import RateMeter, is_doubtful, warn_if_rough, where_doubtful
from jaxcov.simulation.measures import Columns, Inputs
from jaxcov.simulation.operating_points import SHIFTS, levels_by_count, with_threshold_error
from jaxcov.simulation.summary import Sweep
from jaxcov.simulation.trials import Device


@dataclasses.dataclass(frozen=True)
class Plan:
    """What goes to the devices, and how their results are read."""

    scene: Scene
    estimators: dict[str, PyTree]
    counts: tuple[int, ...]
    with_error: bool
    target_steering: Complex[np.ndarray, "A N"] | None
    targets_db: Float[np.ndarray, " T"]
    decision: Decision | None  # None if no threshold is in use
    rates: Float[np.ndarray, "*P"] | None  # None unless thresholds are to be calibrated
    given: Average | None  # the user's own thresholds
    seed: int
    trials: int
    may_weigh: bool = True  # False for a checkpoint whose thresholds were found without weights

    @property
    def target_rows(self) -> Complex[np.ndarray, "A N"]:
        return self.scene.steering if self.target_steering is None else self.target_steering

    @property
    def is_earlier(self) -> bool:
        """Whether the tally has the columns of version 0.2: no shifts, and no false alarms."""
        return self.decision is not None and self.decision.always_counts

    @property
    def shifts(self) -> np.ndarray:
        return SHIFTS[:1] if self.is_earlier else SHIFTS

    def bound(self) -> Float[np.ndarray, " A"]:
        """`scenario.best_sinr`, but on the host and always in double precision."""
        ideal_weights = np.linalg.solve(self.scene.scenario.covariance, self.target_rows.T).T
        return (self.target_rows.conj() * ideal_weights).sum(-1).real

    def provisional_thresholds(self) -> Average | None:
        """Of the right shape, so that the sweep can be timed before any are calibrated."""
        if self.rates is None:
            return self.given
        shape = len(self.estimators), len(self.counts), *self.rates.shape
        return Average(np.full(shape, 0.5), np.zeros(shape))

    def counted_calibration_trials(self) -> int:
        if self.rates is None or not (self.decision and self.decision.counts_false_alarms):
            return 0
        return counted_trials(self.rates.ravel().tolist())

    def thresholds(self, devices: Sequence[Device] | None) -> Average | None:
        """The given ones, or else those calibrated on other draws than the sweep's."""
        if self.decision is None or self.rates is None:
            return self.given
        key_words = random.seed_words(self.seed, random.CALIBRATION_STREAM)
        scene = self.scene._replace(key_words=key_words)
        rates = self.rates.ravel().tolist()
        found = [
            Calibration(
                scene, estimator, name, k, self.decision, None, devices, self.trials, self.may_weigh
            ).thresholds(rates)
            for name, estimator in self.estimators.items()
            for k in self.counts
        ]
        shape = len(self.estimators), len(self.counts), *self.rates.shape
        return Average(
            mean=np.reshape([each.mean for each in found], shape),
            stderr=np.reshape([each.stderr for each in found], shape),
        )

    def inputs(self, thresholds: Average | None) -> Inputs:
        amplitudes = np.sqrt(10 ** (self.targets_db / 10) / self.bound()[:, None])
        false_alarm_levels = []
        detection_levels = []
        if self.decision and thresholds:
            if not self.is_earlier:
                false_alarm_levels = levels_by_count(self.decision, thresholds, SHIFTS[:1])
            if self.targets_db.size:
                detection_levels = levels_by_count(self.decision, thresholds, self.shifts)
        return Inputs(
            scene=self.scene,
            estimators=list(self.estimators.values()),
            target_steering=self.target_steering,
            targets=amplitudes[..., None] * self.target_rows[:, None],
            false_alarm_levels=false_alarm_levels,
            detection_levels=detection_levels,
        )

    def empty_tally(self) -> Tally:
        return Tally.empty((len(self.estimators), len(self.counts), self.columns().width))

    def columns(self) -> Columns:
        thresholds = self.provisional_thresholds()
        steering_count = len(self.scene.steering)
        threshold_count = thresholds.mean[0, 0].size if thresholds else 0
        target_count = steering_count * len(self.targets_db)
        return Columns.of(
            steering_count,
            self.with_error,
            detection_count=target_count * threshold_count * len(self.shifts),
            false_alarm_count=0 if self.is_earlier else threshold_count,
        )

    def _false_alarms(
        self, plain: Average, thresholds: Average, devices: Sequence[Device] | None
    ) -> Average:
        """The sweep's own rates or, where those are doubtful, rates from weighted draws."""
        assert self.decision is not None
        if self.decision.counts_false_alarms:
            rates = with_counting_floor(plain, self.trials)
            if self.given:
                warn_if_rough(rates, "a false-alarm rate", self.trials, is_plain=False, depth=3)
            return rates
        rates = Average(plain.mean.copy(), plain.stderr.copy())
        trials = min(self.trials, MAX_DEFAULT_TRIALS)
        places = itertools.product(enumerate(self.estimators.items()), enumerate(self.counts))
        for (row, (name, estimator)), (column, k) in places:
            own = Average(*(np.ravel(part[row, column]) for part in plain))
            meter = RateMeter(
                self.scene, estimator, k, self.decision, len(own.mean), trials, devices
            )
            if meter.can_weigh and is_doubtful(own, self.trials).any():
                meter = meter.weighted()
                weighted = meter.rates(np.ravel(thresholds.mean[row, column]), trials)
                own = where_doubtful(own, self.trials, weighted)
                for part, found in zip(rates, own, strict=True):
                    part[row, column] = found.reshape(part.shape[2:])
            subject = f"the false-alarm rate of {name} for K = {k}"
            warn_if_rough(own, subject, self.trials, meter.is_plain, depth=3)
        return rates

    def summary(
        self, tally: Tally, thresholds: Average | None, devices: Sequence[Device] | None
    ) -> Sweep:
        """Cuts the averages, of shape (E, K, columns), into the measured quantities."""
        average = tally.average()
        columns = self.columns()
        for name, means in zip(self.estimators, average.mean, strict=True):
            if np.isnan(means).any():
                warnings.warn(
                    f"{name} gave NaN in some trials, so its averages are NaN; check that it and "
                    "the detector give finite values on scenario.draw(...)",
                    stacklevel=3,
                )

        def quantity(place: slice, *last_axes: int) -> Average | None:
            if place.start == place.stop:
                return None
            shape = len(self.estimators), len(self.counts), *last_axes
            return Average(*(part[..., place].reshape(shape) for part in average))

        bound = self.bound()
        threshold_axis = thresholds.mean.shape[2:] if thresholds else ()
        false_alarm = quantity(columns.false_alarm, *threshold_axis)
        if false_alarm and thresholds:
            false_alarm = self._false_alarms(false_alarm, thresholds, devices)
        detection = quantity(
            columns.detection, len(bound), len(self.targets_db), *threshold_axis, len(self.shifts)
        )
        if self.decision and detection:
            if self.decision.counts_detections:
                detection = with_counting_floor(detection, tally.trial_count)
            detection = with_threshold_error(detection)

        sinr = Average(average.mean[..., columns.sinr], average.stderr[..., columns.sinr])
        result = Sweep(
            estimators=tuple(self.estimators),
            snapshots=self.counts,
            bound=bound,
            sinr=sinr,
            loss=Average(sinr.mean / bound, sinr.stderr / bound),
            converged=average.mean[..., columns.converged.start],
            error=quantity(columns.error),
            detection=detection,
        )
        result.thresholds = thresholds
        result.false_alarm = false_alarm
        result.target_sinr_db = tuple(self.targets_db.astype(float).tolist())
        result.pfa = self.rates
        return result
