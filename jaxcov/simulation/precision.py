"""Choosing the precision in which a study's numbers can be trusted.

A decomposition loses the eigenvalues that lie too far under the largest. Whitening the scene first
would change what every regularised estimator does, so the remedy is double precision.
"""

import math
import warnings
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PyTree

from jaxcov import rounding
from jaxcov.estimators import OAS, AutoFNE, LedoitWolf
from jaxcov.estimators.base import parameters
from jaxcov.simulation.scenario import Scenario

MAX_NOISE_ERROR = 1e-2  # the decomposition's worst error, over the scene's least eigenvalue
# The share of the trials that may lose a sample eigenvalue, where no rarer event is measured.
MAX_LOST_SHARE = 1e-4
MIN_SINGLE_RATE = 1e-20  # single precision ends at 1e-38, and most trials lie far under the mean
SELF_REGULARISING = AutoFNE, LedoitWolf, OAS  # they put their own floor near the noise


def needs_double(
    scenes: Sequence[Scenario | None],
    estimators: Sequence[PyTree],
    snapshot_counts: Sequence[int],
    rate: float = MAX_LOST_SHARE,
) -> bool:
    """Whether to work in double precision: if JAX does already, or if single would be wrong.

    Args:
        scenes: Those that are drawn from. None is skipped.
        estimators: Those that run.
        snapshot_counts: Each K.
        rate: The lowest probability that the study measures.

    Raises:
        ValueError: If double precision cannot resolve a scene's noise either.

    Warns:
        UserWarning: If an estimator with no floor may lose eigenvalues even in double precision.
    """
    is_double = jnp.result_type(float) == np.float64 or rate < MIN_SINGLE_RATE
    lost_share = min(rate, MAX_LOST_SHARE)
    floor = min(_floor(estimator) for estimator in estimators)
    for scene in filter(None, scenes):
        eigenvalues = np.linalg.eigvalsh(np.asarray(scene.covariance, complex))
        dimension = len(eigenvalues)
        noise = _least_live(eigenvalues, scene)
        dip = min(_sampling_dip(k, dimension, lost_share) for k in snapshot_counts)
        least_used = max(floor, noise * dip)

        in_double = _rounding(eigenvalues, np.float64)
        if in_double > MAX_NOISE_ERROR * noise:
            span_db = 10 * math.log10(eigenvalues[-1] / noise)
            raise ValueError(
                f"the scenario's eigenvalues span {span_db:.0f} dB, which double precision cannot "
                "resolve; weaken the interference, or add noise"
            )
        if in_double > least_used:
            warnings.warn(
                "with K so near N, this scenario's sample covariance can be singular to double "
                "precision, which biases an estimator that has no floor; use a K further from N",
                stacklevel=3,
            )
        in_single = _rounding(eigenvalues, np.float32)
        is_double |= in_single > min(MAX_NOISE_ERROR * noise, least_used)
    return bool(is_double)


def _rounding(eigenvalues: np.ndarray, dtype: DTypeLike) -> float:
    return rounding.resolution(len(eigenvalues), dtype) * eigenvalues[-1]


def _least_live(eigenvalues: np.ndarray, scene: Scenario) -> float:
    """The least eigenvalue, apart from the zeros of a scene that is singular on purpose."""
    if scene.noise > 0:
        return max(eigenvalues[0], float(scene.noise))
    return eigenvalues[rounding.is_resolved(eigenvalues)].min(initial=np.inf)


def _floor(estimator: PyTree) -> float:
    """The power under which an estimator ignores the sample's eigenvalues; 0 if none is known."""
    if type(estimator) in SELF_REGULARISING:
        return math.inf
    fields = parameters(estimator)
    return float(np.min(fields.get("sigma2", fields.get("load", 0.0))))


def _sampling_dip(snapshot_count: int, dimension: int, probability: float) -> float:
    """How low white noise's least live sample eigenvalue falls, with this probability.

    With d = |K - N| + 1, it is under y with probability at most (max(K, N) K y)^d / (d!)^2, which
    is the leading term of the complex Wishart law.
    """
    order = abs(snapshot_count - dimension) + 1
    log_level = (math.log(probability) + 2 * math.lgamma(order + 1)) / order
    return math.exp(log_level) / (max(snapshot_count, dimension) * snapshot_count)
