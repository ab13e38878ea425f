"""The projection onto matrices with a noise floor and a bounded condition number."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

from jaxcov import checks, linalg, rounding, rules
from jaxcov._autodiff import derivative
from jaxcov._autodiff.expansion import expand
from jaxcov._autodiff.markers import first_order_only
from jaxcov._autodiff.second_order import with_curvature

Matrices = Inexact[Array, "*batch N N"]
Values = Float[Array, "*batch N"]
Scalars = Float[Array, "*#batch"]


class _Options(NamedTuple):
    """What is static in a projection."""

    gauge: rules.Gauge
    rank: int | None
    backend: linalg.Backend

    @property
    def is_frobenius(self) -> bool:
        """Whether this is the projection that has a kernel of its own, and second derivatives."""
        return self.gauge == rules.FROBENIUS and self.rank is None

    def rule(self, eigenvalues: Values, sigma2: Scalars, kappa: Scalars) -> rules.Clipped:
        if self.is_frobenius:  # where the kernel is in use, it runs the rule, and this does not
            return rules.balanced_in_xla(
                likelihood=False, eigenvalues=eigenvalues, sigma2=sigma2, kappa=kappa
            )
        resolution = rounding.resolution(eigenvalues.shape[-1], eigenvalues.dtype)
        return rules.nearest(eigenvalues, sigma2, kappa, self.gauge, self.rank, resolution)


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
        backend: "xla", "simd" (the CPU kernel), or "auto" for the faster.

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
    options = _Options(rules.canonical(norm), _as_rank(rank), backend)
    sigma2, kappa = _as_bounds(sigma2, kappa, like=S, batch=S.shape[:-2])
    function = functools.partial(_compiled, options)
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


@functools.partial(jax.jit, static_argnums=0)
def _compiled(options: _Options, matrices: Matrices, sigma2: Scalars, kappa: Scalars) -> Matrices:
    fast = functools.partial(_project, options)
    if not options.is_frobenius:
        return fast(matrices, sigma2, kappa)
    return with_curvature(fast, _second_order_model)(matrices, sigma2, kappa)


def _second_order_model(matrices: Matrices, sigma2: Scalars, kappa: Scalars) -> Matrices:
    return expand(matrices, sigma2, kappa, likelihood=False).matrix()


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _project(options: _Options, matrices: Matrices, sigma2: Scalars, kappa: Scalars) -> Matrices:
    def rule(eigenvalues: Values, sigma2: Scalars, kappa: Scalars) -> Values:
        return options.rule(eigenvalues, sigma2, kappa).values

    inputs = linalg.ProjectionInputs(matrices, sigma2, kappa)
    return linalg.shrink(rule, options.is_frobenius, options.backend, inputs)


@functools.partial(_project.defjvp, symbolic_zeros=True)
def _project_jvp(
    options: _Options, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Matrices, Matrices]:
    inputs = linalg.ProjectionInputs(*primals)
    given = linalg.ProjectionInputs(*tangents)
    tangent = jax.tree.map(_zeros_if_symbolic, inputs, given)

    in_xla = functools.partial(_with_tangent, options, inputs, tangent)
    if isinstance(given.matrices, SymbolicZero) or not options.is_frobenius:
        return in_xla()
    bounds_move = not all(isinstance(bound, SymbolicZero) for bound in (given.sigma2, given.kappa))
    return linalg.frobenius_with_tangent(in_xla, options.backend, inputs, tangent, bounds_move)


def _zeros_if_symbolic(primal: Array, tangent: Array | SymbolicZero) -> Array:
    return jnp.zeros_like(primal) if isinstance(tangent, SymbolicZero) else tangent


def _with_tangent(
    options: _Options, inputs: linalg.ProjectionInputs, tangent: linalg.ProjectionInputs
) -> tuple[Matrices, Matrices]:
    """M and dM = U B U^H in any norm, by the rule in _autodiff/derivative.py."""
    eigenvalues, vectors = first_order_only(linalg.eigh(inputs.matrices, options.backend), inputs)
    half_rotated = linalg.matmul(vectors.conj(), linalg.hermitian_part(tangent.matrices))
    rotated = linalg.matmul(half_rotated, vectors.mT)
    eigenvalues_tangent = jnp.diagonal(rotated, axis1=-2, axis2=-1).real

    def values_and_free(
        eigenvalues: Values, sigma2: Scalars, kappa: Scalars
    ) -> tuple[Array, Array]:
        clipped = options.rule(eigenvalues, sigma2, kappa)
        return clipped.values, clipped.free

    values, values_tangent, free = jax.jvp(
        values_and_free,
        (eigenvalues, inputs.sigma2, inputs.kappa),
        (eigenvalues_tangent, tangent.sigma2, tangent.kappa),
        has_aux=True,
    )
    ratios = derivative.divided_differences(eigenvalues, values, free.astype(eigenvalues.dtype))
    rotated = derivative.rotated_tangent(rotated, ratios, values_tangent)
    vectors = jnp.broadcast_to(vectors, rotated.shape)
    result_tangent = linalg.matmul(linalg.matmul(vectors.mT, rotated), vectors.conj())
    return linalg.rebuild(values, vectors, options.backend), result_tangent
