"""The polar factor of a matrix, with a derivative that holds at equal singular values."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from jaxcov import rounding
from jaxcov._autodiff.markers import first_order_only
from jaxcov.linalg import solvers
from jaxcov.linalg.products import matmul, scaled

Rows = Inexact[Array, "*batch R N"]


@jax.custom_jvp
def polar_factor(rows: Rows) -> Rows:
    """The nearest matrix with orthonormal rows: U V^H, where U diag(s) V^H is the SVD.

    Args:
        rows: Matrices with R <= N. NaN is read as zero.

    Returns:
        Matrices of the same shape. They have first derivatives only.
    """
    left, _, right = solvers.svd(jnp.nan_to_num(rows))
    return matmul(left, right)


@polar_factor.defjvp
def _polar_factor_jvp(primals: tuple[Rows], tangents: tuple[Rows]) -> tuple[Rows, Rows]:
    """This divides by sums of singular values, where the SVD's own rule divides by their gaps."""
    (rows,) = primals
    (rows_tangent,) = tangents
    rows = jnp.nan_to_num(first_order_only(rows))
    left, singular, right = solvers.svd(rows)
    singular = jnp.where(rounding.is_resolved(singular), singular, jnp.inf)[..., None]

    turned = matmul(left.mT.conj(), rows_tangent)
    in_span = matmul(turned, right.mT.conj())
    # Outside the rows' span the tangent is divided by s_i. Inside, only its skew part turns them.
    rotation = scaled(in_span - in_span.mT.conj(), 1 / (singular + singular.mT))
    correction = rotation - scaled(in_span, 1 / singular)
    change = matmul(correction, right) + scaled(turned, 1 / singular)
    return matmul(left, right), matmul(left, change)
