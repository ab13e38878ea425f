"""Detection statistics for a cell under test x, a steering vector s and an estimate M."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Inexact

from jaxcov import checks, linalg
from jaxcov._autodiff.arithmetic import divide, reciprocal, root
from jaxcov._core.covariance import Covariance, CovarianceLike, as_covariance, as_rows

Cell = Inexact[ArrayLike, "*batch N"]
Steering = Inexact[ArrayLike, "A N"]
Statistic = Float[Array, "*batch A"]
Detector = Callable[[Covariance, Array, Array], Array]


def amf(cov: CovarianceLike, cell: Cell, steering: Steering) -> Statistic:
    """The adaptive matched filter, |s^H M^-1 x|^2 / (s^H M^-1 s).

    A single steering vector (N,) gives a result with no A axis.
    """
    cov = as_covariance(cov)
    rows = as_rows(cov, steering)
    gain = root(cov.quadratic(rows))
    output = linalg.inner(cov.solve(_as_row(cell)), rows)[..., 0, :]
    statistic = linalg.squared(linalg.scaled(output, reciprocal(gain)))
    return statistic[..., 0] if np.ndim(steering) == 1 else statistic


def kelly(
    cov: CovarianceLike, cell: Cell, steering: Steering, *, count: int | None = None
) -> Statistic:
    """Kelly's likelihood ratio, amf / (K + x^H M^-1 x), from 0 to 1, for K training snapshots.

    An estimate knows its K. With a plain matrix, give it as `count`.
    """
    cov = as_covariance(cov)
    if count is None and cov.count is None:
        raise ValueError("kelly needs the number of snapshots behind this matrix; pass count=K")
    if count is not None:
        checks.check_parameter("count", count)
    return _relative(cov, cell, steering, cov.count if count is None else count)


def ace(cov: CovarianceLike, cell: Cell, steering: Steering) -> Statistic:
    """The adaptive coherence estimator, amf / (x^H M^-1 x), from 0 to 1; 0 for an empty cell."""
    return _relative(as_covariance(cov), cell, steering, 0)


DETECTORS: dict[str, Detector] = {"amf": amf, "kelly": kelly, "ace": ace}


def m_of_n(
    statistics: Sequence[Float[ArrayLike, "..."]],
    thresholds: Sequence[Float[ArrayLike, "..."]],
    m: int,
) -> Bool[Array, "..."]:
    """True where at least `m` receivers of a bank exceed their own thresholds.

    Examples:
        >>> m_of_n([jnp.array([5, 5]), jnp.array([9, 1])], [4, 8], m=2).tolist()
        [True, False]
    """
    if not checks.as_count("m", m, 1) <= len(statistics) == len(thresholds):
        raise ValueError(
            f"got {len(statistics)} statistics, {len(thresholds)} thresholds and m = {m}; "
            "give one threshold per receiver, and at least m receivers"
        )
    votes = [jnp.greater(t, limit) for t, limit in zip(statistics, thresholds, strict=True)]
    return jnp.stack(jnp.broadcast_arrays(*votes)).sum(0) >= m


def _relative(cov: Covariance, cell: Cell, steering: Steering, offset: Any) -> Statistic:
    energy = cov.quadratic(_as_row(cell))
    energy += jnp.broadcast_to(offset[..., None], energy.shape) if np.ndim(offset) else offset
    energy = energy[..., 0] if np.ndim(steering) == 1 else energy
    return divide(*jnp.broadcast_arrays(amf(cov, cell, steering), energy))


def _as_row(cell: Cell) -> Array:
    return jnp.atleast_1d(checks.as_inexact(cell))[..., None, :]
