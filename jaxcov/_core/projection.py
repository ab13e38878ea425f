"""The projection onto matrices with a noise floor and a bounded condition number."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

from jaxcov import checks, linalg, rules
from jaxcov._autodiff.expansion import expand
from jaxcov._autodiff.second_order import with_curvature
from jaxcov._core.shrinking import Rule, shrink

Matrices = Inexact[Array, "*batch N N"]
Values = Float[Array, "*batch N"]
Scalars = Float[Array, "*#batch"]


def project(
    S: Inexact[ArrayLike, "*batch N N"],
    sigma2: Float[ArrayLike, "*#batch"],
    kappa: Float[ArrayLike, "*#batch"],
    *,
    norm: rules.Norm = "frobenius",
    rank: int | None = None,
    backend: linalg.Backend = "auto",
) -> Inexact[Array, "*batch N N"]:
    """The nearest matrix to `S` with a noise floor and a bounded condition number.

        minimise ||M - S||   subject to   M >= sigma2 I,   cond(M) <= kappa

    From Aubry, De Maio and Pallotta, "A Geometric Approach to Covariance Matrix Estimation and
    its Applications to Radar Problems". Where several matrices are as near, this is the paper's
    choice, with the lowest ceiling. It has first derivatives in `S`, `sigma2` and `kappa`, and
    second derivatives in the Frobenius norm with no rank bound.

    Args:
        S: Real symmetric or complex Hermitian matrices. Only the Hermitian part is read.
        sigma2: The least noise power, in linear units.
        kappa: The greatest condition number, from 1 to infinity.
        norm: "frobenius", "spectral", "nuclear", `KyFan(k)`, `Schatten(p)` or a gauge function.
        rank: If given, M must be a multiple of I plus a matrix of at most this rank.
        backend: "xla", "simd" (the CPU kernel), "cuda" (the GPU kernel, even where it has not been
            proved), or "auto" for the fastest.

    Returns:
        M, in the dtype of `S`. A non-finite matrix or a bad traced parameter gives NaN for
        its own batch element.

    Raises:
        ValueError: If `S` is not square, a concrete `sigma2` or `kappa` is out of range, the batch
            shapes do not broadcast, or `norm`, `rank` or `backend` is not one of those above.

    Examples:
        >>> M = project(jnp.diag(jnp.array([0.0, 4.0, 25.0])), sigma2=1.0, kappa=10.0)
        >>> [round(value, 3) for value in M.diagonal().tolist()]
        [2.475, 4.0, 24.752]
    """
    S = checks.as_matrices("S", S)
    linalg.check_backend(backend)
    rule = Rule(rules.canonical(norm), _as_rank(rank))
    sigma2, kappa = _as_bounds(sigma2, kappa, like=S, batch=S.shape[:-2])
    function = functools.partial(_compiled, rule, backend)
    return linalg.over_shards(function, [S, sigma2, kappa], core_axes=[2, 0, 0])


def project_eigenvalues(
    d: Float[ArrayLike, "*batch N"],
    sigma2: Float[ArrayLike, "*#batch"],
    kappa: Float[ArrayLike, "*#batch"],
    *,
    norm: rules.Norm = "frobenius",
    rank: int | None = None,
) -> Float[Array, "*batch N"]:
    """What `project` does to the eigenvalues.

        lambda_i = sigma2 min(kappa u, max(d_i / sigma2, 1, u)),   with the u that is nearest

    Args:
        d: Real eigenvalues, in any order.
        sigma2: The least noise power, in linear units.
        kappa: The greatest condition number, from 1 to infinity.
        norm: "frobenius", "spectral", "nuclear", `KyFan(k)`, `Schatten(p)` or a gauge function.
        rank: If given, all but this many of the results are equal.

    Returns:
        The eigenvalues lambda, in the order of `d`. A non-finite eigenvalue or a bad traced
        parameter gives NaN for its own batch element.

    Raises:
        ValueError: If `d` is complex or has no last axis to work on, a concrete `sigma2` or `kappa`
            is out of range, the batch shapes do not broadcast, or `norm` or `rank` is not valid.

    Examples:
        >>> project_eigenvalues(jnp.array([9.0, 0.5, 2.0]), sigma2=1.0, kappa=100.0)
        Array([9., 1., 2.], dtype=float32)
    """
    d = checks.as_operand(d)
    if d.ndim < 1 or d.shape[-1] == 0 or np.iscomplexobj(d):
        raise ValueError(
            f"d must be real with shape (..., N) and N >= 1, got {d.dtype} {d.shape}; "
            "jnp.linalg.eigvalsh gives such eigenvalues"
        )
    function = functools.partial(_in_any_order, rules.canonical(norm), _as_rank(rank))
    sigma2, kappa = _as_bounds(sigma2, kappa, like=d, batch=d.shape[:-1])
    return linalg.over_shards(function, [d, sigma2, kappa], core_axes=[1, 0, 0])


def sample_covariance(x: Inexact[ArrayLike, "*batch K N"]) -> Inexact[Array, "*batch N N"]:
    """S[i, j] = mean(x[:, i] * conj(x[:, j])) over the K snapshots, with no mean removed.

    Args:
        x: The snapshots, as rows. Integers are converted to JAX's default floating type.

    Returns:
        The Hermitian matrices S, in the precision of `x`.

    Raises:
        ValueError: If `x` is not (..., K, N), or if K < N and one matrix would pass 4 GiB, as for
            transposed snapshots.

    Examples:
        >>> sample_covariance(jnp.array([[1.0, 2.0], [1.0, 0.0]])).tolist()
        [[1.0, 1.0], [1.0, 2.0]]
    """
    x = checks.as_snapshots(x)
    checks.check_matrix_fits(x)
    return linalg.over_shards(_mean_outer, [x], core_axes=[2])


def _as_rank(rank: int | None) -> int | None:
    return None if rank is None else checks.as_count("rank", rank, 0)


def _as_bounds(
    sigma2: ArrayLike, kappa: ArrayLike, like: checks.AnyArray, batch: tuple[int, ...]
) -> tuple[checks.AnyArray, checks.AnyArray]:
    sigma2 = checks.as_parameter("sigma2", sigma2, like, batch)
    kappa = checks.as_parameter("kappa", kappa, like, batch)
    checks.broadcast_batches({"sigma2": sigma2.shape, "kappa": kappa.shape})
    return sigma2, kappa


@jax.jit
def _mean_outer(snapshots: Inexact[Array, "*batch K N"]) -> Matrices:
    total = linalg.outer(snapshots)
    return linalg.scaled(total, jnp.asarray(1 / snapshots.shape[-2], snapshots.real.dtype))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _in_any_order(
    gauge: rules.Gauge, rank: int | None, eigenvalues: Values, sigma2: Scalars, kappa: Scalars
) -> Values:
    order = jnp.argsort(eigenvalues)
    ascending = jnp.take_along_axis(eigenvalues, order, -1)
    clipped = rules.nearest(ascending, sigma2, kappa, gauge, rank).values
    original_order = jnp.broadcast_to(jnp.argsort(order), clipped.shape)
    return jnp.take_along_axis(clipped, original_order, -1)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _compiled(
    rule: Rule, backend: linalg.Backend, matrices: Matrices, sigma2: Scalars, kappa: Scalars
) -> Matrices:
    fast = functools.partial(shrink, rule, backend)
    if not rule.is_frobenius:
        return fast(matrices, sigma2, kappa)
    return with_curvature(fast, _second_order_model)(matrices, sigma2, kappa)


def _second_order_model(matrices: Matrices, sigma2: Scalars, kappa: Scalars) -> Matrices:
    return expand(matrices, sigma2, kappa, likelihood=False).matrix()
