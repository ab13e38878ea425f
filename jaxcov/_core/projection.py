"""The projection onto matrices with a noise floor and a bounded condition number."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

from jaxcov import checks, linalg, rules
from jaxcov._autodiff import derivative
from jaxcov._autodiff.arithmetic import first_order_only
from jaxcov._autodiff.expansion import expand
from jaxcov._autodiff.second_order import with_curvature


class Options(NamedTuple):
    gauge: Any
    rank: int | None
    backend: linalg.Backend

    @property
    def is_frobenius(self) -> bool:
        return self.gauge == rules.Schatten(2) and self.rank is None

    def rule(self, d: Array, sigma2: Array, kappa: Array) -> rules.Clipped:
        if self.is_frobenius:  # where the kernel is in use, it has run the rule already
            return rules.balanced_in_xla(False, d, sigma2, kappa)
        resolution = linalg.resolution(d.shape[-1], d)
        return rules.nearest(d, sigma2, kappa, self.gauge, self.rank, resolution)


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

    Examples:
        >>> M = project(jnp.diag(jnp.array([0.0, 4.0, 25.0])), sigma2=1.0, kappa=10.0)
        >>> [round(value, 3) for value in M.diagonal().tolist()]
        [2.475, 4.0, 24.752]
    """
    S = checks.as_matrices("S", S)
    linalg.check_backend(backend)
    options = Options(rules.canonical(norm), check_rank(rank), backend)
    arguments = (S, *_parameters(S, S.shape[:-2], sigma2, kappa))
    return linalg.over_shards(functools.partial(_compiled, options), arguments, (2, 0, 0))


def project_eigenvalues(
    d: Float[ArrayLike, "*batch N"],
    sigma2: Float[ArrayLike, "*#batch"],
    kappa: Float[ArrayLike, "*#batch"],
    *,
    norm: rules.Norm = "frobenius",
    rank: int | None = None,
) -> Float[Array, "*batch N"]:
    """What `project` does to the eigenvalues `d`, which may come in any order and keep it.

    Examples:
        >>> project_eigenvalues(jnp.array([9.0, 0.5, 2.0]), sigma2=1.0, kappa=100.0)
        Array([9., 1., 2.], dtype=float32)
    """
    d = checks.as_inexact(d)
    if d.ndim < 1 or d.shape[-1] == 0 or jnp.iscomplexobj(d):
        raise ValueError(
            f"d must be real with shape (..., N) and N >= 1, got {d.dtype} {d.shape}; "
            "jnp.linalg.eigvalsh gives such eigenvalues"
        )
    function = functools.partial(_in_any_order, rules.canonical(norm), check_rank(rank))
    return linalg.over_shards(
        function, (d, *_parameters(d, d.shape[:-1], sigma2, kappa)), (1, 0, 0)
    )


def sample_covariance(x: Inexact[ArrayLike, "*batch K N"]) -> Inexact[Array, "*batch N N"]:
    """S[i, j] = mean(x[:, i] * conj(x[:, j])) over the K snapshots, with no mean removed.

    Examples:
        >>> sample_covariance(jnp.array([[1.0, 2.0], [1.0, 0.0]])).tolist()
        [[1.0, 1.0], [1.0, 2.0]]
    """
    x = checks.as_snapshots(x)
    checks.check_matrix_fits(x)
    return linalg.over_shards(_mean_outer, (x,), (2,))


def check_rank(rank: int | None) -> int | None:
    return None if rank is None else checks.as_count("rank", rank, 0)


def _parameters(
    like: Array, batch: tuple[int, ...], sigma2: Any, kappa: Any
) -> tuple[Array, Array]:
    sigma2 = checks.as_parameter("sigma2", sigma2, like, batch)
    kappa = checks.as_parameter("kappa", kappa, like, batch)
    checks.broadcast_batches(sigma2=sigma2.shape, kappa=kappa.shape)
    return sigma2, kappa


@jax.jit
def _mean_outer(x: Array) -> Array:
    return linalg.scaled(linalg.outer(x), jnp.asarray(1 / x.shape[-2], x.real.dtype))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _in_any_order(gauge: Any, rank: int | None, d: Array, sigma2: Array, kappa: Array) -> Array:
    order = jnp.argsort(d)
    values = rules.nearest(jnp.take_along_axis(d, order, -1), sigma2, kappa, gauge, rank).values
    return jnp.take_along_axis(values, jnp.broadcast_to(jnp.argsort(order), values.shape), -1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _project(options: Options, s: Array, sigma2: Array, kappa: Array) -> Array:
    return linalg.shrink(
        lambda *point: options.rule(*point).values,
        options.is_frobenius,
        options.backend,
        s,
        sigma2,
        kappa,
    )


@functools.partial(_project.defjvp, symbolic_zeros=True)
def _(options: Options, primals: Any, tangents: Any) -> tuple[Array, Array]:
    still = [isinstance(t, SymbolicZero) for t in tangents]
    ds, dsigma2, dkappa = (
        jnp.zeros_like(p) if zero else t
        for p, t, zero in zip(primals, tangents, still, strict=True)
    )

    def general() -> tuple[Array, Array]:
        s, sigma2, kappa = primals
        d, vectors = first_order_only(linalg.eigh(s, options.backend), primals)
        a = linalg.matmul(linalg.matmul(vectors.conj(), linalg.hermitian_part(ds)), vectors.mT)
        dd = jnp.diagonal(a, axis1=-2, axis2=-1).real
        values, dvalues, free = jax.jvp(
            lambda *point: tuple(options.rule(*point)),
            (d, sigma2, kappa),
            (dd, dsigma2, dkappa),
            has_aux=True,
        )
        ratios = derivative.divided_differences(d, values, free.astype(d.dtype))
        b = derivative.rotated_tangent(a, ratios, dvalues)
        vectors = jnp.broadcast_to(vectors, b.shape)
        dm = linalg.matmul(linalg.matmul(vectors.mT, b), vectors.conj())
        return linalg.rebuild(values, vectors, options.backend), dm

    if still[0] or not options.is_frobenius:
        return general()
    moved = None if all(still[1:]) else (dsigma2, dkappa)
    return linalg.frobenius_with_tangent(general, options.backend, primals, ds, moved)


@functools.partial(jax.jit, static_argnums=0)
def _compiled(options: Options, *point: Array) -> Array:
    fast = functools.partial(_project, options)
    if not options.is_frobenius:
        return fast(*point)
    return with_curvature(fast, lambda s, sigma2, kappa: expand(s, sigma2, kappa, False).matrix())(
        *point
    )
