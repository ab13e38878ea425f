"""The square roots of a traced scene's covariance, with derivatives at repeated eigenvalues.

White noise repeats an eigenvalue in nearly every scene, and there `eigh` has no derivative. The
Hermitian roots do have one. With M = U diag(l) U^H, r = sqrt(l) and A = U^H dM U, it is U B U^H:

    for M^1/2:   B_ij = A_ij / (r_i + r_j)        for M^-1/2:   B_ij = -A_ij / (r_i r_j (r_i + r_j))
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from jaxcov import checks, linalg, rounding
from jaxcov._autodiff.arithmetic import divide, nan_where, reciprocal
from jaxcov._autodiff.markers import first_order_only

Matrices = Complex[Array, "*batch N N"]
Values = Float[Array, "*batch N"]
Scalars = Float[Array, "*batch"]

# A tolerance, relative to the largest eigenvalue. It passes a matrix rounded to single precision.
MAX_NEGATIVE_EIGENVALUE = 1e-5


class Roots(NamedTuple):
    """For M = interference + noise I. Each matrix holds its columns as rows."""

    root: Matrices  # M^1/2
    interference_root: Matrices
    whitener: Matrices  # M^-1/2
    kappa: Scalars


class _Decomposition(NamedTuple):
    interference_values: Values  # ascending, with rounding errors set to zero
    values: Values  # those of M
    vectors: Matrices  # as rows
    is_bad: Bool[Array, "*batch"]


@jax.jit
def traced_roots(interference: Matrices, noise: Scalars) -> Roots:
    """The roots, which are NaN for a scene that would be refused if it were concrete."""
    return _roots(interference, noise)


@jax.custom_jvp
def _roots(interference: Matrices, noise: Scalars) -> Roots:
    return _roots_from(_decompose(interference, noise))


@_roots.defjvp
def _roots_jvp(
    primals: tuple[Matrices, Scalars], tangents: tuple[Matrices, Scalars]
) -> tuple[Roots, Roots]:
    parts = _decompose(*primals)
    vectors = parts.vectors
    interference_tangent, noise_tangent = tangents
    half_rotated = linalg.matmul(vectors.conj(), linalg.hermitian_part(interference_tangent))
    by_interference = linalg.matmul(half_rotated, vectors.mT)
    identity = jnp.eye(vectors.shape[-1], dtype=vectors.dtype)
    rotated = by_interference + linalg.scaled(identity, noise_tangent[..., None, None])

    def as_rows(in_basis: Matrices) -> Matrices:
        return linalg.matmul(linalg.matmul(vectors.mT, in_basis), vectors.conj()).mT

    root_tangent = linalg.scaled(rotated, _root_rates(parts.values))
    inverse_roots = reciprocal(jnp.sqrt(parts.values))
    half_whitened = linalg.scaled(root_tangent, inverse_roots[..., :, None])
    interference_rates = _root_rates(parts.interference_values)
    values_tangent = jnp.diagonal(rotated, axis1=-2, axis2=-1).real
    return _roots_from(parts), Roots(
        root=as_rows(root_tangent),
        interference_root=as_rows(linalg.scaled(by_interference, interference_rates)),
        whitener=as_rows(linalg.scaled(half_whitened, -inverse_roots[..., None, :])),
        kappa=_kappa_tangent(parts.values, values_tangent),
    )


def _decompose(interference: Matrices, noise: Scalars) -> _Decomposition:
    interference, noise = first_order_only((interference, noise))
    values, vectors = linalg.eigh(interference)
    largest = values[..., -1:]
    is_definite = (values >= -MAX_NEGATIVE_EIGENVALUE * largest).all(-1)  # False for NaN
    is_power = (noise >= 0) & jnp.isfinite(noise)
    is_bad = ~is_definite | ~is_power | checks.is_skew(interference)

    # The root of a rounding error would be far larger than the error, and as arbitrary.
    values = jnp.where(rounding.is_resolved(values), values, 0)
    return _Decomposition(values, values + noise[..., None], vectors, is_bad)


def _roots_from(parts: _Decomposition) -> Roots:
    def as_rows(values: Values) -> Matrices:
        values = nan_where(parts.is_bad[..., None], values)
        return linalg.matmul(
            linalg.scaled(parts.vectors.conj(), values[..., None]).mT, parts.vectors
        )

    least = parts.values[..., 0]
    is_singular = least == 0  # it can still be drawn from, but has no best SINR
    kappa = jnp.where(is_singular, jnp.inf, divide(parts.values[..., -1], least))
    inverse_roots = reciprocal(jnp.sqrt(parts.values))
    return Roots(
        root=as_rows(jnp.sqrt(parts.values)),
        interference_root=as_rows(jnp.sqrt(parts.interference_values)),
        whitener=as_rows(nan_where(is_singular[..., None], inverse_roots)),
        kappa=nan_where(parts.is_bad, kappa),
    )


def _root_rates(values: Values) -> Float[Array, "*batch N N"]:
    """1 / (r_i + r_j). It is 0 within a null space, where a move that keeps the rank is 0 too."""
    roots = jnp.sqrt(values)
    return reciprocal(roots[..., :, None] + roots[..., None, :])


def _kappa_tangent(values: Values, values_tangent: Values) -> Scalars:
    """Tied eigenvalues share their mean tangent, which does not depend on their basis."""
    least = values[..., 0]
    largest = values[..., -1]
    error = rounding.resolution(values.shape[-1], values.dtype) * largest

    def relative_tangent(value: Scalars) -> Scalars:
        is_tied = (abs(values - value[..., None]) <= error[..., None]).astype(values.dtype)
        return (is_tied * values_tangent).sum(-1) * reciprocal(is_tied.sum(-1) * value)

    return divide(largest, least) * (relative_tangent(largest) - relative_tangent(least))
