"""Adaptive weights, and what they achieve. A filter's output is w^H x."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

from jaxcov import checks, linalg
from jaxcov._autodiff.arithmetic import divide, reciprocal
from jaxcov._core.covariance import Covariance, CovarianceLike, as_covariance


def capon(cov: CovarianceLike, steering: Inexact[ArrayLike, "... N"]) -> Float[Array, "..."]:
    """The Capon spectrum, 1 / (s^H M^-1 s): the power that the MVDR filter lets through.

    Args:
        cov: M, as an estimate or as Hermitian matrices (..., N, N).
        steering: One steering vector s of shape (N,), or rows (..., A, N).

    Returns:
        A linear power for each steering vector.

    Raises:
        ValueError: If `cov` is not a covariance, or the steering vectors are not of length N.

    Examples:
        >>> round(float(capon(8 * jnp.eye(4), jnp.ones(4))), 3)
        2.0
    """
    return _capon(as_covariance(cov), checks.as_operand(steering))


def mvdr(cov: CovarianceLike, steering: Inexact[ArrayLike, "... N"]) -> Inexact[Array, "... N"]:
    """The minimum-variance distortionless weights, w = M^-1 s / (s^H M^-1 s).

    Of all weights with w^H s = 1, these let the least interference through.

    Args:
        cov: M, as an estimate or as Hermitian matrices (..., N, N).
        steering: One steering vector s of shape (N,), or rows (..., A, N).

    Returns:
        A row of weights for each steering vector.

    Raises:
        ValueError: If `cov` is not a covariance, or the steering vectors are not of length N.

    Examples:
        >>> mvdr(8 * jnp.eye(4), jnp.ones(4)).round(3).tolist()
        [0.25, 0.25, 0.25, 0.25]
    """
    return _mvdr(as_covariance(cov), checks.as_operand(steering))


def sinr(
    weights: Inexact[ArrayLike, "... N"],
    steering: Inexact[ArrayLike, "... N"],
    truth: CovarianceLike,
) -> Float[Array, "..."]:
    """A filter's signal to interference and noise ratio, |w^H s|^2 / (w^H M w).

    Args:
        weights: One vector w of shape (N,), or rows (..., A, N). Their scale does not matter.
        steering: The steering vector s of a target of unit power. It broadcasts against `weights`.
        truth: The true covariance M. A batch of them lines up with the `...` of `weights`.

    Returns:
        A linear ratio for each row of weights, or 0 where no interference passes at all.

    Raises:
        ValueError: If the three arguments disagree about N.

    Examples:
        >>> float(sinr(jnp.ones(4), jnp.ones(4), 2 * jnp.eye(4)))
        2.0
    """
    weights = checks.as_operand(weights)
    steering = checks.as_operand(steering)
    if not isinstance(truth, Covariance):
        truth = checks.as_operand(truth)
    return _sinr(weights, steering, truth)


@jax.jit
def _capon(cov: Covariance, steering: Inexact[Array, "... N"]) -> Float[Array, "..."]:
    return reciprocal(cov.quadratic(steering))


@jax.jit
def _mvdr(cov: Covariance, steering: Inexact[Array, "... N"]) -> Inexact[Array, "... N"]:
    return linalg.scaled(cov.solve(steering), _capon(cov, steering)[..., None])


@jax.jit
def _sinr(
    weights: Inexact[Array, "... N"],
    steering: Inexact[Array, "... N"],
    truth: Covariance | Inexact[Array, "... N N"],
) -> Float[Array, "..."]:
    if isinstance(truth, Covariance):
        truth = truth.matrix()
    _check_same_dimension(weights.shape, steering.shape, truth.shape)

    weights = linalg.unit_scale(weights)  # so that the squares below stay in range
    coloured = linalg.matmul(weights, truth.mT)  # the rows M w
    conjugate, steering, coloured = jnp.broadcast_arrays(weights.conj(), steering, coloured)
    signal = linalg.squared((conjugate * steering).sum(-1))
    interference = (conjugate * coloured).real.sum(-1)
    return divide(signal, interference)


def _check_same_dimension(
    weights: tuple[int, ...], steering: tuple[int, ...], truth: tuple[int, ...]
) -> None:
    if weights:
        dimension = weights[-1]
        if steering[-1:] == (dimension,) and truth[-2:] == (dimension, dimension):
            return
    columns = truth[-1] if truth else 0
    hint = checks.transposition(weights, columns) or checks.transposition(steering, columns)
    raise ValueError(
        "expected weights (..., N), steering (..., N) and truth (..., N, N) with the same N, "
        f"got {weights}, {steering} and {truth}{hint}"
    )
