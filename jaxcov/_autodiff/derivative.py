"""The one derivative rule for a matrix whose eigenvalues are changed and whose eigenvectors stay.

Let S = U diag(d) U^H become M = U diag(l) U^H. With A = U^H dS U, the tangent is dM = U B U^H. Off
the diagonal B_ij = A_ij (l_i - l_j) / (d_i - d_j); the diagonal is the tangent of the eigenvalue
rule. The decomposition is never differentiated, so repeated eigenvalues do no harm.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jaxcov import linalg
from jaxcov._autodiff.arithmetic import divide

Values = Float[Array, "*batch N"]
Pairs = Float[Array, "*batch N N"]
Matrices = Inexact[Array, "*batch N N"]

# Two new eigenvalues within this many machine epsilons differ only by rounding. A tolerance.
TIE_EPSILONS = 64


def divided_differences(sample_values: Values, new_values: Values, slopes: Values) -> Pairs:
    """(l_i - l_j) / (d_i - d_j) for the sample's d and the new l, with its limit at ties.

    `slopes` is the rate at which each l follows its own d while the rule's shared levels are
    held: 1 if free and 0 if clipped. Values with the same non-zero slope lie on one line.
    """
    sample_values, new_values, slopes = jnp.broadcast_arrays(sample_values, new_values, slopes)
    rise = new_values[..., :, None] - new_values[..., None, :]
    run = sample_values[..., :, None] - sample_values[..., None, :]
    ratio = divide(rise, run)

    # A rise that is only rounding could give any ratio, but a clip's lies between 0 and 1.
    tolerance = TIE_EPSILONS * float(jnp.finfo(sample_values.dtype).eps)
    is_rounding = abs(rise) <= tolerance * new_values[..., None]
    ratio = jnp.where(is_rounding, jnp.clip(ratio, 0, 1), ratio)

    row_slopes = slopes[..., None]
    on_one_line = (row_slopes == slopes[..., None, :]) & (row_slopes != 0)
    return jnp.where(on_one_line, row_slopes, ratio)


def rotated_tangent(sample_tangent: Matrices, ratios: Pairs, values_tangent: Values) -> Matrices:
    """B from A (or their transposes), the divided differences, and the tangent of l."""
    on_diagonal = jnp.broadcast_to(jnp.eye(sample_tangent.shape[-1], dtype=bool), ratios.shape)
    diagonal = values_tangent[..., None].astype(sample_tangent.dtype)
    return jnp.where(on_diagonal, diagonal, linalg.scaled(sample_tangent, ratios))
