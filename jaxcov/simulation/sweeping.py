"""`sweep`: Monte Carlo averages over estimators, snapshot counts and steering directions."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

from jaxcov import checks, linalg
from jaxcov._core.covariance import Covariance, as_covariance
from jaxcov._core.spectrum import decompose
from jaxcov.detection import Detector, amf
from jaxcov.estimators import Estimator
from jaxcov.estimators.base import as_pytree
from jaxcov.progress import progress_bar
from jaxcov.simulation.calibration import as_steering, calibrate
from jaxcov.simulation.resuming import Store, digests
from jaxcov.simulation.scenario import Scenario, with_eigenvector_roots
from jaxcov.simulation.trials import as_key, merge, moments, seed_words, stream

ROOTS = {"roots": "Hermitian"}  # in a checkpoint's settings


class Average(NamedTuple):
    mean: np.ndarray
    stderr: np.ndarray


class Sweep(NamedTuple):
    """Linear averages. Their axes: E estimators, K snapshot counts, A directions, T targets."""

    estimators: tuple[str, ...]
    snapshots: tuple[int, ...]
    bound: Float[np.ndarray, " A"]  # the SINR with the covariance known
    sinr: Average  # (E, K, A)
    loss: Average  # (E, K, A): sinr / bound, at most 1
    converged: Float[np.ndarray, "E K"]  # the share of trials
    error: Average | None  # (E, K): ||estimate - M||^2 / ||M||^2, in the Frobenius norm
    detection: Average | None  # (E, K, A, T)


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
    devices: Sequence[Any] | None = None,
    checkpoint: Store | None = None,
    progress: bool = False,
) -> Sweep:
    """The average SINR of each named estimator's weights, with standard errors.

    All estimators see the same draws. These depend on `seed` and the trial's index alone, so
    `chunk` (trials per device at a time) and `devices` (all by default) change only rounding.

    Args:
        error: Also average the estimation error, which forms each N x N matrix.
        target_sinr_db: Also find the probability of detecting, in its own direction, a steady
            target with each of these ideal SINRs. Thresholds come from `calibrate` at `pfa`.
        checkpoint: Resume from, and save to, a `jaxcov.files.Checkpoint`.
    """
    steering, trials = as_steering(scenario, steering), checks.as_count("trials", trials, 2)
    counts = tuple(checks.as_count("snapshots", k, 1) for k in np.ravel(snapshots))
    if not isinstance(estimators, Mapping) or not estimators or not counts:
        raise ValueError('give estimators by name, as {"FNE": FNE(1, 1e3)}, and snapshots as [8]')
    if not scenario.kappa < 1e15:  # type: ignore[operator]
        raise ValueError("the scenario's covariance is singular, so SINR has no bound; add noise")
    rules = [as_pytree(estimator) for estimator in estimators.values()]
    bound = (steering.conj() * np.linalg.solve(scenario.covariance, steering.T).T).sum(-1).real
    amplitudes = np.sqrt(10 ** (np.ravel(target_sinr_db) / 10) / bound[:, None])
    settings = digests(
        scenario=scenario,
        estimators=(str(list(estimators)), rules),
        steering=steering,
        snapshots=counts,
        trials=trials,
        seed=seed,
        error=error,
        precision=jnp.result_type(float).name,
        detection=(np.ravel(target_sinr_db), pfa, detector) if amplitudes.size else None,
    )
    widths = np.array([len(steering), 1, error, amplitudes.size])
    done, tally = 0, np.zeros((2, len(rules), len(counts), widths.sum()))
    if checkpoint:
        try:
            stored = checkpoint.load(settings | ROOTS)
            settings |= ROOTS
        except ValueError:  # unless it is refused again, version 0.1 wrote it
            stored, scenario = checkpoint.load(settings), with_eigenvector_roots(scenario)
        done, tally = stored or (done, tally)
        if jax.process_count() > 1:
            multihost_utils.assert_equal(done, "every host must see the same checkpoint file")

    def threshold(rule: Any, k: int) -> float:
        if not amplitudes.size or done == trials:
            return math.inf
        options: Any = {"pfa": pfa, "detector": detector, "seed": seed, "devices": devices}
        return calibrate(scenario, rule, steering, k=k, **options)

    thresholds = {k: np.array([threshold(rule, k) for rule in rules]) for k in counts}
    arguments = seed_words(seed, 0), scenario, rules, steering, amplitudes, thresholds
    n = steering.shape[1]
    each = n * (max(counts) + len(steering) + error * n + amplitudes.size * min(n, max(counts)))
    options = [(k, error, detector) for k in counts]
    chunk = linalg.chunk_length(each) if chunk is None else chunk
    saved = -math.inf
    with progress_bar(progress, trials, "trials", done) as bar:
        for count, results in stream(_measure, options, arguments, done, trials, chunk, devices):
            new = np.stack(results, 1).reshape(2, len(counts), len(rules), -1).swapaxes(1, 2)
            done, tally = done + count, merge(done, tally, count, new)
            bar.update(count)
            due = checkpoint and (done == trials or time.monotonic() - saved >= checkpoint.every)
            if checkpoint and due and jax.process_index() == 0:
                checkpoint.save(settings, done, tally)
                saved = time.monotonic()

    both = np.stack([tally[0], np.sqrt(tally[1] / (trials * (trials - 1.0)))])
    sinr, converged, errors, detection = np.split(both, np.cumsum(widths)[:-1], -1)
    return Sweep(
        tuple(estimators),
        counts,
        bound,
        Average(*sinr),
        Average(*(sinr / bound)),
        converged[0, ..., 0],
        Average(*errors[..., 0]) if error else None,
        Average(*detection.reshape(*sinr.shape, -1)) if amplitudes.size else None,
    )


def _measure(
    options: tuple[int, bool, Detector], arguments: Any, index: Array, valid: Array
) -> Array:
    k, error, detector = options
    words, scenario, estimators, steering, amplitudes, thresholds = arguments
    x = scenario.draw(as_key(words), index, k + bool(amplitudes.size))
    x, cell = x[:, :k], x[:, -1]
    spectrum, columns = decompose(x), []
    for estimator, threshold in zip(estimators, thresholds[k], strict=True):
        shared = isinstance(estimator, Estimator)
        cov = estimator.from_spectrum(spectrum) if shared else as_covariance(estimator(x))
        columns += [scenario.sinr(cov, steering), cov.converged[:, None]]
        if error:
            truth, size = scenario.covariance, abs(scenario.covariance).max()
            difference = linalg.squared((cov.matrix() - truth) / size).sum((-2, -1))
            columns.append(difference[:, None] / linalg.squared(truth / size).sum())
        if amplitudes.size:

            def statistic(s: Array, amplitude: Array, cov: Covariance = cov) -> Array:
                return detector(cov, cell + amplitude * s, s[None])[:, 0]

            by_target = jax.vmap(statistic, (None, 0), 1)
            found = jax.vmap(by_target, out_axes=1)(steering, amplitudes) > threshold
            columns.append(found.reshape(len(index), -1))
    return moments(jnp.concatenate([column.astype(float) for column in columns], -1), valid)
