"""A sweep's thresholds: given or calibrated, and how their error reaches the detections."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxcov import checks
from jaxcov.simulation.averaging import Average
from jaxcov.simulation.cells import Decision, Levels

GivenThresholds = Average | Mapping[str, ArrayLike] | ArrayLike

# Detection is measured at each threshold, and one standard error under and over it.
SHIFTS = np.array([0.0, -1.0, 1.0])


def as_rates(pfa: ArrayLike) -> Float[np.ndarray, "*P"]:
    """One false-alarm rate or a sequence of them, checked."""
    rates = np.asarray(pfa, float)
    if rates.ndim > 1 or rates.size == 0:
        raise ValueError(f"pfa must be a rate or a sequence of rates, got {pfa!r}")
    for rate in rates.flat:
        checks.check_probability("pfa", rate)
    return rates


def as_given(
    given: GivenThresholds, decision: Decision, names: Sequence[str], count: int
) -> Average:
    """A user's thresholds as (E, K) or (E, K, P), for these estimators and `count` values of K."""
    stderr: ArrayLike = 0.0
    if isinstance(given, Average):
        given, stderr = given
    elif isinstance(given, Mapping):
        if set(given) != set(names):
            raise ValueError(f"thresholds has the names {list(given)}; give those of {list(names)}")
        given = np.stack(np.broadcast_arrays(*(np.atleast_1d(given[name]) for name in names)))
    values = decision.as_thresholds(given)
    shape = len(names), count, *values.shape[2:]
    fits = all(length in (1, wanted) for length, wanted in zip(values.shape, shape, strict=False))
    if values.ndim not in (0, 2, 3) or not fits:
        raise ValueError(
            f"thresholds must be one number, or have the shape (estimators, snapshot counts) = "
            f"{shape[:2]}, with a third axis for several of each; got {values.shape}"
        )
    return Average(np.broadcast_to(values, shape).copy(), np.broadcast_to(stderr, shape).copy())


def levels_by_count(
    decision: Decision, thresholds: Average, shifts: np.ndarray
) -> list[list[Levels]]:
    """For each K and each estimator, its thresholds moved by each of `shifts` standard errors."""
    shifted = thresholds.mean[..., None] + shifts * thresholds.stderr[..., None]
    return [[decision.levels(own.ravel()) for own in at_k] for at_k in shifted.swapaxes(0, 1)]


def with_threshold_error(at_shifts: Average) -> Average:
    """Detections at the `SHIFTS`, on the last axis, as one value with both its errors.

    The thresholds come from other draws than the detections, so the two errors are independent.
    """
    by_threshold = np.ptp(at_shifts.mean, axis=-1) / 2
    return Average(at_shifts.mean[..., 0], np.hypot(at_shifts.stderr[..., 0], by_threshold))
