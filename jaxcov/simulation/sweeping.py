"""`sweep`: Monte Carlo averages over estimators, snapshot counts and steering directions."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float, Inexact, PyTree

from jaxcov import checks, linalg
from jaxcov._core.covariance import Covariance
from jaxcov.detection import Detector, amf
from jaxcov.estimators.base import as_pytree
from jaxcov.progress import progress_bar
from jaxcov.simulation import random
from jaxcov.simulation.averaging import Average, Tally
from jaxcov.simulation.calibration import calibrate
from jaxcov.simulation.measures import Columns, Inputs, Measurement
from jaxcov.simulation.resuming import Saver, Settings, Store, digests
from jaxcov.simulation.scenario import Scenario, as_steering, is_singular, with_eigenvector_roots
from jaxcov.simulation.trials import Device, Step, stream

# The setting that says which square root a checkpoint's draws went through. Version 0.1 has none.
HERMITIAN_ROOTS = {"roots": "Hermitian"}


class Sweep(NamedTuple):
    """What `sweep` returns: linear averages over the trials.

    Each `Average` has a `mean` and its `stderr`. The axes are E estimators, K snapshot counts,
    A steering vectors and T targets.

    Attributes:
        estimators: Their names, along E.
        snapshots: The counts, along K.
        bound: (A,): the SINR with the covariance M known, s^H M^-1 s.
        sinr: (E, K, A): the SINR of the estimate's weights, |w^H s|^2 / (w^H M w).
        loss: (E, K, A): `sinr` over `bound`, which is at most 1.
        converged: (E, K): the share of the trials in which the estimator converged.
        error: (E, K): ||estimate - M||^2 / ||M||^2 in the Frobenius norm, if it was asked for.
        detection: (E, K, A, T): the probability of detection, if targets were given.
    """

    estimators: tuple[str, ...]
    snapshots: tuple[int, ...]
    bound: Float[np.ndarray, " A"]
    sinr: Average
    loss: Average
    converged: Float[np.ndarray, "E K"]
    error: Average | None
    detection: Average | None


def sweep(
    scenario: Scenario,
    estimators: Mapping[str, Callable[[Array], Covariance]],
    steering: Inexact[ArrayLike, "A N"],
    *,
    snapshots: Sequence[int],
    trials: int,
    seed: int = 0,
    error: bool = False,
    target_sinr_db: Sequence[float] = (),
    pfa: float = 1e-3,
    detector: Detector = amf,
    chunk: int | None = None,
    devices: Sequence[Device] | None = None,
    checkpoint: Store | None = None,
    progress: bool = False,
) -> Sweep:
    """The average SINR of each named estimator's weights, with standard errors.

    All estimators see the same draws. These depend on `seed` and the trial's index alone, so
    `chunk` and `devices` change only rounding.

    Args:
        scenario: The interference: one scene, not a pool.
        estimators: By name. Each is an estimator, or any function from snapshots (..., K, N) to
            covariances.
        steering: The steering vectors to measure at, as rows.
        snapshots: The counts K of training snapshots to try.
        trials: How many to average, at least 2.
        seed: Fixes the draws.
        error: Also average the estimation error, which forms each N x N matrix.
        target_sinr_db: Also find the probability of detecting, in its own direction, a steady
            target with each of these ideal SINRs.
        pfa: With targets, the false-alarm rate for which `calibrate` sets the thresholds.
        detector: With targets, `amf`, `kelly`, `ace`, or a function with their signature.
        chunk: The most trials that a device takes at a time; by default, what suits its memory.
        devices: Those that share the trials; by default, all.
        checkpoint: A `jaxcov.files.Checkpoint` to resume from and save to.
        progress: Show a progress bar.

    Returns:
        The averages, for each estimator, count of snapshots and steering vector.

    Raises:
        ValueError: If a setting is out of range, `steering` does not suit the scenario, the
            scenario's covariance is singular, or the checkpoint is from other settings.
        TypeError: If targets are given and `detector` is not a function.
    """
    steering = as_steering(scenario, steering)
    trials = checks.as_count("trials", trials, 2)
    snapshot_counts = tuple(checks.as_count("snapshots", k, 1) for k in np.ravel(snapshots))
    if not isinstance(estimators, Mapping) or not estimators or not snapshot_counts:
        raise ValueError('give estimators by name, as {"FNE": FNE(1, 1e3)}, and snapshots as [8]')
    if is_singular(scenario):
        raise ValueError("the scenario's covariance is singular, so SINR has no bound; add noise")
    pytrees = [as_pytree(estimator) for estimator in estimators.values()]
    bound = _sinr_bound(scenario, steering)
    targets_db = np.ravel(target_sinr_db)
    target_amplitudes = np.sqrt(10 ** (targets_db / 10) / bound[:, None])
    columns = Columns.of(len(steering), error, len(targets_db))

    # Stored checkpoints hold digests of exactly these values, under these names.
    settings = digests(
        scenario=scenario,
        estimators=(str(list(estimators)), pytrees),
        steering=steering,
        snapshots=snapshot_counts,
        trials=trials,
        seed=seed,
        error=error,
        precision=jnp.result_type(float).name,
        detection=(targets_db, pfa, detector) if targets_db.size else None,
    )
    tally = Tally.empty((len(pytrees), len(snapshot_counts), columns.width))
    saver = None
    if checkpoint:
        resumed = _resume(checkpoint, settings, scenario, tally)
        scenario = resumed.scenario
        tally = resumed.tally
        if jax.process_index() == 0:
            saver = Saver(checkpoint, resumed.settings, total=trials)

    def threshold(estimator: PyTree, k: int) -> float:
        if not targets_db.size or tally.trial_count == trials:
            return math.inf  # nothing will be compared with it
        return calibrate(
            scenario,
            estimator,
            steering,
            k=k,
            pfa=pfa,
            detector=detector,
            seed=seed,
            devices=devices,
        )

    thresholds = {}
    for k in snapshot_counts:
        thresholds[k] = np.array([threshold(estimator, k) for estimator in pytrees])
    key_words = random.seed_words(seed, random.SWEEP_STREAM)
    inputs = Inputs(key_words, scenario, pytrees, steering, target_amplitudes, thresholds)
    measurements = [Measurement(k, error, detector) for k in snapshot_counts]
    if chunk is None:
        chunk = linalg.chunk_length(max(each.numbers_per_trial(inputs) for each in measurements))

    steps = stream(
        measurements, inputs, trials=trials, chunk=chunk, devices=devices, first=tally.trial_count
    )
    with progress_bar(progress, trials, "trials", tally.trial_count) as bar:
        for step in steps:
            tally = tally.with_step(step.trial_count, _by_estimator(step, len(pytrees)))
            bar.update(step.trial_count)
            if saver and saver.is_due(tally.trial_count):
                saver.save(tally.trial_count, np.stack([tally.mean, tally.squares]))
    return _as_sweep(tally.average(), columns, tuple(estimators), snapshot_counts, bound)


def _sinr_bound(
    scenario: Scenario, steering: Complex[np.ndarray, "A N"]
) -> Float[np.ndarray, " A"]:
    """`scenario.best_sinr`, but on the host and always in double precision."""
    ideal_weights = np.linalg.solve(scenario.covariance, steering.T).T
    return (steering.conj() * ideal_weights).sum(-1).real


class _Resumed(NamedTuple):
    settings: Settings  # to go on saving under
    scenario: Scenario  # to go on drawing from
    tally: Tally


def _resume(checkpoint: Store, settings: Settings, scenario: Scenario, empty: Tally) -> _Resumed:
    try:
        stored = checkpoint.load(settings | HERMITIAN_ROOTS)
        settings = settings | HERMITIAN_ROOTS
    except ValueError:  # unless it is refused again, version 0.1 wrote it
        stored = checkpoint.load(settings)
        scenario = with_eigenvector_roots(scenario)
    tally = empty
    if stored:
        trial_count, (mean, squares) = stored
        tally = Tally(trial_count, mean, squares)
    if jax.process_count() > 1:
        message = "every host must see the same checkpoint file"
        multihost_utils.assert_equal(tally.trial_count, message)
    return _Resumed(settings, scenario, tally)


def _by_estimator(step: Step, estimator_count: int) -> Float[np.ndarray, "2 E K columns"]:
    """A step's moments, which come as one array for each K, in the tally's order."""
    by_count = [moments.reshape(len(moments), estimator_count, -1) for moments in step.results]
    return np.stack(by_count, axis=2)


def _as_sweep(
    average: Average,
    columns: Columns,
    names: tuple[str, ...],
    snapshot_counts: tuple[int, ...],
    bound: Float[np.ndarray, " A"],
) -> Sweep:
    """Cuts the averages, of shape (E, K, columns), into the measured quantities."""

    def quantity(place: slice, *last_axes: int) -> Average | None:
        if place.start == place.stop:
            return None
        shape = (len(names), len(snapshot_counts), *last_axes)
        return Average(
            average.mean[..., place].reshape(shape), average.stderr[..., place].reshape(shape)
        )

    sinr = Average(average.mean[..., columns.sinr], average.stderr[..., columns.sinr])
    return Sweep(
        estimators=names,
        snapshots=snapshot_counts,
        bound=bound,
        sinr=sinr,
        loss=Average(sinr.mean / bound, sinr.stderr / bound),
        converged=average.mean[..., columns.converged.start],
        error=quantity(columns.error),
        detection=quantity(columns.detection, len(bound), -1),
    )
