"""Detection statistics for a cell under test x, a steering vector s and an estimate M."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Inexact

from jaxcov import checks, linalg
from jaxcov._autodiff.arithmetic import divide, reciprocal, root
from jaxcov._core.covariance import Covariance, CovarianceLike, as_covariance, as_rows

Cell = Inexact[ArrayLike, "*batch N"]
Steering = Inexact[ArrayLike, "A N"]
Statistic = Float[Array, "*batch A"]
Detector = Callable[[Covariance, Array, Array], Array]  # (cov, cell, steering) -> statistic


def amf(cov: CovarianceLike, cell: Cell, steering: Steering) -> Statistic:
    """The adaptive matched filter, |s^H M^-1 x|^2 / (s^H M^-1 s).

    It is the filter's output power, over the power that M predicts for interference alone.

    Args:
        cov: M, as an estimate or as Hermitian matrices (..., N, N).
        cell: The cell under test x, one for each estimate.
        steering: Rows s, or one vector (N,), for which the result has no A axis.

    Returns:
        The linear statistic for each cell and steering vector.

    Raises:
        ValueError: If `cov` is not a covariance, or the shapes disagree.

    Examples:
        >>> round(float(amf(jnp.eye(2), jnp.array([3.0, 1.0]), jnp.ones(2))), 3)
        8.0
    """
    return _amf(as_covariance(cov), checks.as_operand(cell), checks.as_operand(steering))


def kelly(
    cov: CovarianceLike, cell: Cell, steering: Steering, *, count: int | None = None
) -> Statistic:
    """Kelly's generalised likelihood ratio, amf / (K + x^H M^-1 x), for K training snapshots.

    Args:
        cov: M, as an estimate or as Hermitian matrices (..., N, N).
        cell: The cell under test x, one for each estimate.
        steering: Rows s, or one vector (N,), for which the result has no A axis.
        count: K. An estimate from snapshots knows its own, so only a plain matrix needs this.

    Returns:
        A statistic from 0 to 1, for each cell and steering vector.

    Raises:
        ValueError: If K is unknown or under 1, `cov` is not a covariance, or the shapes disagree.

    Examples:
        >>> round(float(kelly(jnp.eye(2), jnp.array([3.0, 1.0]), jnp.ones(2), count=6)), 3)
        0.5
    """
    cov = as_covariance(cov)
    offset = cov.count if count is None else checks.unboxed(count)
    if offset is None:
        raise ValueError("kelly needs the number of snapshots behind this matrix; pass count=K")
    if count is not None:
        checks.check_parameter("count", count)
    return _amf_over_energy(cov, checks.as_operand(cell), checks.as_operand(steering), offset)


def ace(cov: CovarianceLike, cell: Cell, steering: Steering) -> Statistic:
    """The adaptive coherence estimator, amf / (x^H M^-1 x).

    It is the squared cosine between x and s once both are whitened, so it ignores the cell's power.

    Args:
        cov: M, as an estimate or as Hermitian matrices (..., N, N).
        cell: The cell under test x, one for each estimate.
        steering: Rows s, or one vector (N,), for which the result has no A axis.

    Returns:
        A statistic from 0 to 1, for each cell and steering vector. A cell of zeros gives 0.

    Raises:
        ValueError: If `cov` is not a covariance, or the shapes disagree.

    Examples:
        >>> round(float(ace(jnp.eye(2), jnp.array([3.0, 1.0]), jnp.ones(2))), 3)
        0.8
    """
    cov = as_covariance(cov)
    return _amf_over_energy(cov, checks.as_operand(cell), checks.as_operand(steering), offset=0)


DETECTORS: dict[str, Detector] = {"amf": amf, "kelly": kelly, "ace": ace}


def m_of_n(
    statistics: Sequence[Float[ArrayLike, "..."]],
    thresholds: Sequence[Float[ArrayLike, "..."]],
    m: int,
) -> Bool[Array, "..."]:
    """The vote of a bank of n receivers: a detection where at least m exceed their own thresholds.

    Args:
        statistics: One array for each receiver. They broadcast together.
        thresholds: One for each receiver, in the same order.
        m: The votes needed, from 1 to n.

    Returns:
        True where the vote passes.

    Raises:
        ValueError: If there is not one threshold for each receiver, or `m` is out of range.

    Examples:
        >>> m_of_n([jnp.array([5, 5]), jnp.array([9, 1])], [4, 8], m=2).tolist()
        [True, False]
    """
    if checks.as_count("m", m, 1) > len(statistics) or len(statistics) != len(thresholds):
        raise ValueError(
            f"got {len(statistics)} statistics, {len(thresholds)} thresholds and m = {m}; "
            "give one threshold per receiver, and at least m receivers"
        )
    votes = [
        jnp.greater(statistic, threshold)
        for statistic, threshold in zip(statistics, thresholds, strict=True)
    ]
    return jnp.stack(jnp.broadcast_arrays(*votes)).sum(0) >= m


@jax.jit
def _amf(
    cov: Covariance, cell: Inexact[Array, "*batch N"], steering: Inexact[Array, "A N"]
) -> Statistic:
    rows = as_rows(cov, steering)
    # Amplitudes are divided before they are squared, which keeps any unit within range.
    expected_amplitude = root(cov.quadratic(rows))
    output = linalg.inner(cov.solve(_as_row(cell)), rows)[..., 0, :]
    statistic = linalg.squared(linalg.scaled(output, reciprocal(expected_amplitude)))
    return statistic[..., 0] if steering.ndim == 1 else statistic


@jax.jit
def _amf_over_energy(
    cov: Covariance,
    cell: Inexact[Array, "*batch N"],
    steering: Inexact[Array, "A N"],
    offset: Float[ArrayLike, "*#batch"],
) -> Statistic:
    """amf / (offset + x^H M^-1 x)."""
    energy = cov.quadratic(_as_row(cell))  # (..., 1), to broadcast over the steering vectors
    energy += jnp.broadcast_to(jnp.asarray(offset)[..., None], energy.shape)
    if steering.ndim == 1:
        energy = energy[..., 0]
    return divide(*jnp.broadcast_arrays(_amf(cov, cell, steering), energy))


def _as_row(cell: Inexact[Array, "*batch N"]) -> Inexact[Array, "*batch 1 N"]:
    return jnp.atleast_1d(cell)[..., None, :]
