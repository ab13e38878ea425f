"""Adaptive weights, and what they achieve. A filter's output is w^H x."""

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

from jaxcov import checks, linalg
from jaxcov._autodiff.arithmetic import divide, reciprocal
from jaxcov._core.covariance import Covariance, CovarianceLike, as_covariance


def capon(cov: CovarianceLike, steering: Inexact[ArrayLike, "... N"]) -> Float[Array, "..."]:
    """The Capon spectrum, 1 / (s^H M^-1 s): the power that the MVDR filter lets through."""
    return reciprocal(as_covariance(cov).quadratic(steering))


def mvdr(cov: CovarianceLike, steering: Inexact[ArrayLike, "... N"]) -> Inexact[Array, "... N"]:
    """M^-1 s / (s^H M^-1 s): the weights of least output power with w^H s = 1."""
    cov = as_covariance(cov)
    return linalg.scaled(cov.solve(steering), capon(cov, steering)[..., None])


def sinr(
    weights: Inexact[ArrayLike, "... N"],
    steering: Inexact[ArrayLike, "... N"],
    truth: CovarianceLike,
) -> Float[Array, "..."]:
    """|w^H s|^2 / (w^H M w), linear, for a target of unit power and the true covariance M.

    `weights` is one vector or rows (..., A, N), and a batch of `truth` lines up with the `...`.

    Examples:
        >>> float(sinr(jnp.ones(4), jnp.ones(4), 2 * jnp.eye(4)))
        2.0
    """
    w, s = checks.as_inexact(weights), checks.as_inexact(steering)
    truth = truth.matrix() if isinstance(truth, Covariance) else checks.as_inexact(truth)
    if not w.ndim or truth.shape[-2:] + s.shape[-1:] != 3 * w.shape[-1:]:
        raise ValueError(
            "expected weights (..., N), steering (..., N) and truth (..., N, N) with the same N, "
            f"got {w.shape}, {s.shape} and {truth.shape}"
            + max(checks.transposition(a.shape, sum(truth.shape[-1:])) for a in (w, s))
        )
    w = linalg.unit_scale(w)
    coloured = linalg.matmul(w, truth.mT)
    w, s, coloured = jnp.broadcast_arrays(w.conj(), s, coloured)
    return divide(linalg.squared((w * s).sum(-1)), (w * coloured).real.sum(-1))
