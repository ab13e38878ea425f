"""Decompose, change the eigenvalues and rebuild: the work of `project`, and its first derivative.

The Frobenius norm has operations of its own, so that a back end can do each in one pass.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jaxcov import linalg, rounding, rules
from jaxcov._autodiff import derivative

Matrices = Inexact[Array, "*batch N N"]
Values = Float[Array, "*batch N"]
Scalars = Float[Array, "*#batch"]
Point = tuple[Matrices, Scalars, Scalars]  # S, sigma2 and kappa, or their tangents


class Rule(NamedTuple):
    """Which eigenvalues are nearest."""

    gauge: rules.Gauge
    rank: int | None

    @property
    def is_frobenius(self) -> bool:
        return self == FROBENIUS

    def __call__(self, eigenvalues: Values, sigma2: Scalars, kappa: Scalars) -> rules.Clipped:
        resolution = rounding.resolution(eigenvalues.shape[-1], eigenvalues.dtype)
        return rules.nearest(eigenvalues, sigma2, kappa, self.gauge, self.rank, resolution)


FROBENIUS = Rule(rules.FROBENIUS, rank=None)


class _Decomposed(NamedTuple):
    projected: Matrices
    eigenvalues: Values  # of S
    vectors: Matrices


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def shrink(
    rule: Rule, backend: str, matrices: Matrices, sigma2: Scalars, kappa: Scalars
) -> Matrices:
    """The matrices with their new eigenvalues."""
    with linalg.using(backend):
        if rule.is_frobenius:
            return _frobenius_projection(matrices, sigma2, kappa)
        return _projection(matrices, sigma2, kappa, rule=rule)


@shrink.defjvp
def _shrink_jvp(
    rule: Rule, backend: str, point: Point, tangents: Point
) -> tuple[Matrices, Matrices]:
    _, sigma2, kappa = point
    with linalg.using(backend):
        if rule.is_frobenius:
            projected, eigenvalues, vectors = _frobenius_eigenpairs(*point)
            return projected, _frobenius_change(vectors, eigenvalues, sigma2, kappa, *tangents)
        projected, eigenvalues, vectors = _projection_eigenpairs(*point, rule=rule)
        return projected, _projection_change(
            vectors, eigenvalues, sigma2, kappa, *tangents, rule=rule
        )


@linalg.operation(differentiable=False, chunked=True)
def _projection(matrices: Matrices, sigma2: Scalars, kappa: Scalars, *, rule: Rule) -> Matrices:
    return _step_by_step(rule, matrices, sigma2, kappa).projected


@linalg.operation(differentiable=False, chunked=True)
def _projection_eigenpairs(
    matrices: Matrices, sigma2: Scalars, kappa: Scalars, *, rule: Rule
) -> _Decomposed:
    return _step_by_step(rule, matrices, sigma2, kappa)


@linalg.operation(differentiable=False)
def _frobenius_projection(matrices: Matrices, sigma2: Scalars, kappa: Scalars) -> Matrices:
    return _projection(matrices, sigma2, kappa, rule=FROBENIUS)


@linalg.operation(differentiable=False)
def _frobenius_eigenpairs(matrices: Matrices, sigma2: Scalars, kappa: Scalars) -> _Decomposed:
    return _projection_eigenpairs(matrices, sigma2, kappa, rule=FROBENIUS)


@linalg.operation(linear=3)
def _frobenius_change(
    vectors: Matrices,
    eigenvalues: Values,
    sigma2: Scalars,
    kappa: Scalars,
    matrices_tangent: Matrices,
    sigma2_tangent: Scalars,
    kappa_tangent: Scalars,
) -> Matrices:
    tangents = matrices_tangent, sigma2_tangent, kappa_tangent
    return _projection_change(vectors, eigenvalues, sigma2, kappa, *tangents, rule=FROBENIUS)


def _step_by_step(rule: Rule, matrices: Matrices, sigma2: Scalars, kappa: Scalars) -> _Decomposed:
    eigenvalues, vectors = linalg.eigh(matrices)
    values = rule(eigenvalues, sigma2, kappa).values
    # On a GPU, picking out the least value would take a launch of its own, and sigma2 will do.
    floor = linalg.per_platform(
        cpu=lambda: values[:, :1], default=lambda: sigma2[:, None] + jnp.zeros_like(values[:, :1])
    )
    return _Decomposed(linalg.rebuild(values, vectors, floor), eigenvalues, vectors)


@linalg.operation(linear=3, chunked=True)
def _projection_change(
    vectors: Matrices,
    eigenvalues: Values,
    sigma2: Scalars,
    kappa: Scalars,
    matrices_tangent: Matrices,
    sigma2_tangent: Scalars,
    kappa_tangent: Scalars,
    *,
    rule: Rule,
) -> Matrices:
    """dM = U B U^H in any norm, by the rule in _autodiff/derivative.py."""
    half_rotated = linalg.matmul(vectors.conj(), linalg.hermitian_part(matrices_tangent))
    rotated = linalg.matmul(half_rotated, vectors.mT)
    eigenvalues_tangent = jnp.diagonal(rotated, axis1=-2, axis2=-1).real

    def values_and_free(*point: Array) -> tuple[Array, Array]:
        values, free = rule(*point)
        return values, free

    # Under `vmap`, a tangent may have batch axes that its own argument lacks.
    pairs = zip(
        (eigenvalues, sigma2, kappa),
        (eigenvalues_tangent, sigma2_tangent, kappa_tangent),
        strict=True,
    )
    point, moves = zip(*(jnp.broadcast_arrays(*pair) for pair in pairs), strict=True)
    values, values_tangent, free = jax.jvp(values_and_free, point, moves, has_aux=True)
    ratios = derivative.divided_differences(eigenvalues, values, free.astype(eigenvalues.dtype))
    rotated = derivative.rotated_tangent(rotated, ratios, values_tangent)
    return linalg.matmul(linalg.matmul(vectors.mT, rotated), vectors.conj())
