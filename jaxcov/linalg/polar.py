"""The polar factor of a matrix, with a derivative that holds at equal singular values."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jaxcov import rounding
from jaxcov._autodiff.markers import first_order_only
from jaxcov.linalg import platforms, solvers
from jaxcov.linalg.decomposition import MAX_DIMENSION_FOR_JACOBI, eigh
from jaxcov.linalg.products import gram, matmul, scaled, unit_scale

Rows = Inexact[Array, "*batch R N"]
Svd = tuple[Inexact[Array, "*batch R R"], Float[Array, "*batch R"], Rows]

# Each pass of whitening takes a factor of about eps^(-1/2) off the rows' condition number.
WHITENING_PASSES = 3


@jax.custom_jvp
def polar_factor(rows: Rows) -> Rows:
    """The nearest matrix with orthonormal rows: U V^H, where U diag(s) V^H is the SVD.

    Args:
        rows: Matrices with R <= N. NaN is read as zero.

    Returns:
        Matrices of the same shape. They have first derivatives only.
    """
    left, _, right = _svd(jnp.nan_to_num(rows))
    return matmul(left, right)


@polar_factor.defjvp
def _polar_factor_jvp(primals: tuple[Rows], tangents: tuple[Rows]) -> tuple[Rows, Rows]:
    """This divides by sums of singular values, where the SVD's own rule divides by their gaps."""
    (rows,) = primals
    (rows_tangent,) = tangents
    rows = jnp.nan_to_num(first_order_only(rows))
    left, singular, right = _svd(rows)
    singular = jnp.where(rounding.is_resolved(singular), singular, jnp.inf)[..., None]

    turned = matmul(left.mT.conj(), rows_tangent)
    in_span = matmul(turned, right.mT.conj())
    # Outside the rows' span the tangent is divided by s_i. Inside, only its skew part turns them.
    rotation = scaled(in_span - in_span.mT.conj(), 1 / (singular + singular.mT))
    correction = rotation - scaled(in_span, 1 / singular)
    change = matmul(correction, right) + scaled(turned, 1 / singular)
    return matmul(left, right), matmul(left, change)


def _svd(rows: Rows) -> Svd:
    """A GPU batches only small SVDs, so there long rows are first put in a basis of their span."""
    if rows.shape[-1] <= MAX_DIMENSION_FOR_JACOBI:
        return solvers.svd(rows)
    return platforms.per_platform(rows, cpu=solvers.svd, default=_svd_in_span)


def _svd_in_span(rows: Rows) -> Svd:
    basis = unit_scale(rows)
    for _ in range(WHITENING_PASSES):
        values, vectors = eigh(gram(basis))
        least = rounding.epsilon(values.dtype) * jnp.maximum(values[..., -1:], 1)
        gains = jax.lax.rsqrt(jnp.maximum(values, least))
        basis = matmul(scaled(vectors.conj(), gains[..., None]), basis)
    left, singular, right = solvers.svd(matmul(rows, basis.mT.conj()))
    return left, singular, matmul(right, basis)
