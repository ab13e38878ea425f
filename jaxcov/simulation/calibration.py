"""Thresholds by Monte Carlo, for detectors that have no closed form."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Inexact

from jaxcov import checks, linalg
from jaxcov._core.covariance import Covariance, as_covariance
from jaxcov.detection import Detector, amf
from jaxcov.estimators.base import as_pytree
from jaxcov.simulation.scenario import Scenario
from jaxcov.simulation.trials import AXIS, as_key, seed_words, stream

FEWEST_ALARMS = 50  # below this many expected, the tail is fitted and not counted
FITTED = 1000


class Tail:
    """Keeps the largest of `total` values that stream past, and finds their upper quantile."""

    def __init__(self, pfa: float, total: int) -> None:
        checks.check_probability("pfa", pfa)
        self.alarms = pfa * total
        self.kept = max(math.ceil(self.alarms), min(FITTED, total // 10), 2) + 1
        self.top = np.empty(0)

    def add(self, values: ArrayLike) -> None:
        values = np.ravel(values)
        if np.isnan(values).any():
            raise ValueError("the statistic is NaN on simulated data; try double precision")
        merged = np.concatenate([self.top, values])
        self.top = np.partition(merged, -min(self.kept, len(merged)))[-self.kept :]

    def threshold(self) -> float:
        """An order statistic or, for a rate too low to count, a generalised Pareto fit."""
        top = np.sort(self.top)[::-1]
        excess = top[:-1] - top[-1]
        if self.alarms >= min(FEWEST_ALARMS, len(excess)) or not 0 < np.median(excess) < excess[0]:
            return float(np.interp(self.alarms - 0.5, np.arange(len(top)), top))
        # Hosking and Wallis's probability-weighted moments.
        mean, weighted = excess.mean(), (excess * np.linspace(0, 1, len(excess))).mean()
        shape, scale = 2 - mean / (mean - 2 * weighted), 2 * mean * weighted / (mean - 2 * weighted)
        return float(
            top[-1] + scale * np.expm1(shape * math.log(len(excess) / self.alarms)) / shape
        )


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
    devices: Sequence[Any] | None = None,
) -> float:
    """The threshold that the largest statistic over `steering` exceeds with probability `pfa`.

    It holds for this scenario and k snapshots: regularised detectors are not CFAR. `trials`
    defaults to 200 / pfa, at most two million. The realised rate is good to about
    1 / sqrt(pfa trials), relatively; with under 50 alarms expected, the tail is extrapolated.
    """
    checks.check_probability("pfa", pfa)
    checks.check_detector(detector)
    steering = as_steering(scenario, steering)
    trials = min(math.ceil(200 / pfa), 2_000_000) if trials is None else trials
    tail, options = Tail(pfa, trials), [(checks.as_count("k", k, 1), detector)]
    arguments = seed_words(seed, 1), scenario, as_pytree(estimator), steering
    chunk = linalg.chunk_length(k * steering.shape[-1] + steering.size)
    for count, (values,) in stream(_largest, options, arguments, 0, trials, chunk, devices):
        tail.add(values[:count])
    return tail.threshold()


def as_steering(scenario: Scenario, steering: ArrayLike) -> np.ndarray:
    steering, shape = np.atleast_2d(np.asarray(steering, complex)), np.shape(scenario.covariance)
    if len(shape) != 2:
        raise ValueError(f"this scenario is a pool of shape {shape[:-2]}; index it to pick one")
    if steering.shape[1:] != shape[1:] or not steering.size or not np.isfinite(steering).all():
        hint = checks.transposition(steering.shape, shape[0]) * (steering.shape[1:] != shape[1:])
        raise ValueError(
            f"steering must be finite rows (A, {shape[0]}), got {steering.shape}{hint}"
        )
    return steering


def _largest(options: tuple[int, Detector], arguments: Any, index: Array, valid: Array) -> Array:
    (k, detector), (words, scenario, estimator, steering) = options, arguments
    x = scenario.draw(as_key(words), index, k + 1)
    statistic = detector(as_covariance(estimator(x[:, 1:])), x[:, 0], steering)
    return jax.lax.all_gather(jnp.max(statistic, -1), AXIS, tiled=True)
