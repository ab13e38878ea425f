"""`sweep`: Monte Carlo averages over estimators, snapshot counts and steering directions."""

import dataclasses
from collections.abc import Mapping, Sequence

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Complex, Inexact

from jaxcov import checks, linalg
from jaxcov.detection import Detector, amf
from jaxcov.estimators.base import as_pytree
from jaxcov.simulation import operating_points, random
from jaxcov.simulation.averaging import accumulate
from jaxcov.simulation.cells import Decision, Scene
from jaxcov.simulation.estimates import EstimatorLike, prepared
from jaxcov.simulation.false_alarms import TYPICAL_RATE
from jaxcov.simulation.measures import Measurement
from jaxcov.simulation.operating_points import GivenThresholds
from jaxcov.simulation.plan import Plan
from jaxcov.simulation.precision import MAX_LOST_SHARE, needs_double
from jaxcov.simulation.resuming import Store, tally_saver
from jaxcov.simulation.scenario import Scenario, as_steering, check_secondary, is_singular
from jaxcov.simulation.stored_sweeps import Resumed, resume
from jaxcov.simulation.summary import Sweep
from jaxcov.simulation.trials import Device, Runner


def sweep(
    scenario: Scenario,
    estimators: Mapping[str, EstimatorLike],
    steering: Inexact[ArrayLike, "A N"],
    *,
    snapshots: Sequence[int],
    trials: int,
    seed: int = 0,
    error: bool = False,
    target_sinr_db: Sequence[float] = (),
    swerling: int = 0,
    target_steering: Inexact[ArrayLike, "A N"] | None = None,
    secondary: Scenario | None = None,
    pfa: float | Sequence[float] = 1e-3,
    thresholds: GivenThresholds | None = None,
    detector: Detector = amf,
    chunk: int | None = None,
    devices: Sequence[Device] | None = None,
    checkpoint: Store | None = None,
    progress: bool = False,
) -> Sweep:
    """The average SINR and detection probability of each named estimator, with standard errors.

    All estimators see the same draws. These depend on `seed` and the trial's index alone, so
    `chunk` and `devices` change only rounding. Where single precision would not resolve the
    scenario's noise, the sweep runs in double precision.

    Args:
        scenario: The interference in the cell under test: one scene, not a pool.
        estimators: By name. Each is an estimator, or any function from snapshots (..., K, N) to
            covariances. Their parameters are single numbers.
        steering: The steering vectors to measure at, as rows.
        snapshots: The counts K of training snapshots to try.
        trials: How many to average, at least 2.
        seed: Fixes the draws.
        error: Also average the estimation error, which forms each N x N matrix.
        target_sinr_db: Also find the probability of detecting, in its own direction, a target with
            each of these mean SINRs, as the ideal filter would see them.
        swerling: 0 for steady targets, or 1 for targets whose amplitude is complex Gaussian.
        target_steering: The targets' true vectors, if they are not `steering`: one for each of its
            rows, or one for all.
        secondary: The interference in the training snapshots, if it is not `scenario`.
        pfa: With targets, the false-alarm rate over all of `steering` for which the thresholds are
            calibrated, as by `calibrate`. A sequence adds a last axis P, for ROC curves.
        thresholds: To use in place of calibrated ones, with or without targets: another sweep's
            `thresholds`, one number, an array (E, K) or (E, K, P), or a dictionary of its rows by
            name. They are on the linear statistic.
        detector: `amf`, `kelly`, `ace`, or a function with their signature.
        chunk: The most trials that a device takes at a time; by default, what suits its memory.
        devices: Those that share the trials; by default, all.
        checkpoint: A `jaxcov.files.Checkpoint` to resume from and save to.
        progress: Show a progress bar.

    Returns:
        The averages, for each estimator, count of snapshots and steering vector.

    Raises:
        ValueError: If a setting is out of range or does not suit the scenario, an estimator has an
            array for a parameter, the scenario's covariance is singular or spans more than double
            precision resolves, or the checkpoint is from other settings.
        TypeError: If thresholds are needed and `detector` is not a function.

    Warns:
        UserWarning: If a threshold is extrapolated, the error of its rate is over 10%, an
            estimator gives NaN, or the job will take over an hour.
    """
    steering = as_steering(scenario, steering)
    check_secondary(scenario, secondary)
    trials = checks.as_count("trials", trials, 2)
    counts = tuple(checks.as_count("snapshots", k, 1) for k in np.ravel(snapshots))
    if not isinstance(estimators, Mapping) or not estimators or not counts:
        raise ValueError('give estimators by name, as {"FNE": FNE(1, 1e3)}, and snapshots as [8]')
    if is_singular(scenario):
        raise ValueError("the scenario's covariance is singular, so SINR has no bound; add noise")
    targets_db = np.ravel(target_sinr_db)
    if not np.isfinite(targets_db).all():
        raise ValueError(f"target_sinr_db must be finite, got {targets_db.tolist()}")

    decision = None
    given = None
    rates = None
    lowest_rate = MAX_LOST_SHARE
    if thresholds is not None:
        decision = Decision.of(detector, steering, swerling)
        given = operating_points.as_given(thresholds, decision, list(estimators), len(counts))
        lowest_rate = TYPICAL_RATE
    elif targets_db.size:
        decision = Decision.of(detector, steering, swerling)
        rates = operating_points.as_rates(pfa)
        lowest_rate = rates.min()
    plan = Plan(
        scene=Scene(random.seed_words(seed, random.SWEEP_STREAM), scenario, secondary, steering),
        estimators={name: as_pytree(estimator) for name, estimator in estimators.items()},
        counts=counts,
        with_error=error,
        target_steering=_as_target_steering(scenario, target_steering, steering),
        targets_db=targets_db,
        decision=decision,
        rates=rates,
        given=given,
        seed=seed,
        trials=trials,
    )
    in_double = needs_double([scenario, secondary], list(estimators.values()), counts, lowest_rate)

    tally = plan.empty_tally()
    save = None
    if checkpoint:
        resumed = resume(checkpoint, plan, detector, in_double)
        plan = _continuing(plan, resumed)
        tally = resumed.tally or tally
        save = tally_saver(checkpoint, resumed.settings, trials)

    with jax.enable_x64(in_double):
        plan = _prepared(plan, estimators)
        inputs = plan.inputs(plan.provisional_thresholds())
        measurements = [
            Measurement(place, k, error, plan.decision) for place, k in enumerate(counts)
        ]
        if chunk is None:
            chunk = linalg.chunk_length(max(one.numbers_per_trial(inputs) for one in measurements))
        runner = Runner(measurements, inputs, trials=trials, chunk=chunk, devices=devices)
        runner.warn_if_long(inputs, trials - tally.trial_count + plan.counted_calibration_trials())
        used = plan.thresholds(devices)
        steps = runner.steps(plan.inputs(used), first=tally.trial_count)
        tally = accumulate(steps, tally, total=trials, progress=progress, save=save)
    return plan.summary(tally, used, devices)


def _as_target_steering(
    scenario: Scenario, target_steering: ArrayLike | None, steering: Complex[np.ndarray, "A N"]
) -> Complex[np.ndarray, "A N"] | None:
    if target_steering is None:
        return None
    rows = as_steering(scenario, target_steering, "target_steering")
    if len(rows) not in (1, len(steering)):
        raise ValueError(
            f"target_steering has {len(rows)} rows and steering has {len(steering)}; give one for "
            "each, repeating a steering vector to try it against several targets"
        )
    return np.broadcast_to(rows, steering.shape)


def _prepared(plan: Plan, estimators: Mapping[str, EstimatorLike]) -> Plan:
    dimension = plan.scene.steering.shape[-1]
    pytrees = {
        name: prepared(estimator, name, plan.counts[0], dimension)
        for name, estimator in estimators.items()
    }
    return dataclasses.replace(plan, estimators=pytrees)


def _continuing(plan: Plan, resumed: Resumed) -> Plan:
    """The plan, with the draws and the method that a checkpoint was begun with."""
    decision = plan.decision
    if decision and resumed.is_earlier:
        decision = dataclasses.replace(decision, always_counts=True)
    scene = plan.scene._replace(scenario=resumed.scenario)
    return dataclasses.replace(plan, scene=scene, decision=decision, may_weigh=resumed.is_exact)
