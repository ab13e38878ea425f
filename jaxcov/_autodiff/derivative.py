"""The one derivative rule for a matrix whose eigenvalues are changed and whose eigenvectors stay.

With A = U^H dS U, the tangent is U B U^H. Off the diagonal B_ij = A_ij (l_i - l_j) / (d_i - d_j);
the diagonal is the tangent of the eigenvalue rule. The decomposition is never differentiated, so
repeated eigenvalues do no harm.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jaxcov import linalg
from jaxcov._autodiff.arithmetic import divide

Values = Float[Array, "*batch N"]


def divided_differences(d: Values, values: Values, slopes: Values) -> Float[Array, "*batch N N"]:
    """(values_i - values_j) / (d_i - d_j), with its limit at ties.

    `slopes` is the rate at which each value follows its own d while the rule's shared levels are
    held: 1 if free and 0 if clipped. Values with the same non-zero slope lie on one line.
    """
    d, values, slopes = jnp.broadcast_arrays(d, values, slopes)
    rise = values[..., :, None] - values[..., None, :]
    ratio = divide(rise, d[..., :, None] - d[..., None, :])
    rounding = abs(rise) <= 64 * float(jnp.finfo(d.dtype).eps) * values[..., None]
    ratio = jnp.where(rounding, jnp.clip(ratio, 0, 1), ratio)
    own = slopes[..., None]
    return jnp.where((own == slopes[..., None, :]) & (own != 0), own, ratio)


def rotated_tangent(
    a: Inexact[Array, "*batch N N"], ratios: Float[Array, "*batch N N"], diagonal: Values
) -> Inexact[Array, "*batch N N"]:
    """B from A (or their transposes), the divided differences, and the eigenvalues' tangent."""
    on_diagonal = jnp.broadcast_to(jnp.eye(a.shape[-1], dtype=bool), ratios.shape)
    return jnp.where(on_diagonal, diagonal[..., None].astype(a.dtype), linalg.scaled(a, ratios))
