"""Eigenvalues under the decomposition's rounding error: faint noise, or a singular matrix's zeros.

The two look alike, and need opposite treatment. A filter must put nearly all of its weight on faint
noise, and a pseudo-inverse puts none on a zero. But the eigenvectors are far better than the
eigenvalues, so measuring u^H S u again on the sample tells the two apart.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from jaxcov import linalg, rounding
from jaxcov._core.spectrum import Spectrum

Values = Float[Array, "*batch N"]

# A measured power must be this many times its usual error, or it counts as zero. A tolerance.
ERROR_MARGIN = 4


def measured_values(spectrum: Spectrum) -> Values:
    """The eigenvalues, with each faint one measured again, and exact zeros where S is singular.

    They ascend, and those that are not zero keep their derivatives.
    """
    if spectrum.is_low_rank:  # its decomposition has measured the faint ones again already
        return spectrum.resolved()
    constant = jax.lax.stop_gradient(spectrum)
    is_faint = constant.values <= constant.zero_level
    measured = linalg.if_needed(is_faint.any(), _measured, constant.values, is_faint, constant)
    return jnp.where(measured == 0, 0, measured + (spectrum.values - constant.values))


@jax.jit
def _measured(values: Values, is_faint: Bool[Array, "*batch N"], spectrum: Spectrum) -> Values:
    vectors = spectrum.vectors
    images = _images(spectrum)
    powers = (images * vectors.conj()).real.sum(-1)

    # An eigenvector leans a little toward the clear ones, and so picks up some of their power.
    residuals = linalg.squared(images - linalg.scaled(vectors, powers[..., None])).sum(-1)
    least_clear = jnp.where(is_faint, jnp.inf, values).min(-1, keepdims=True)
    errors = residuals / least_clear + _stored_errors(spectrum)

    powers = jnp.where(powers > ERROR_MARGIN * errors, jnp.minimum(powers, least_clear), 0)
    return jnp.where(is_faint, jax.lax.cummax(powers, values.ndim - 1), values)


def _images(spectrum: Spectrum) -> Inexact[Array, "*batch N N"]:
    """The rows S u, in the spectrum's unit. From snapshots, S is not formed."""
    if spectrum.sample.is_matrix:
        matrix = linalg.scaled(spectrum.sample.data, 1 / spectrum.unit[..., None, None])
        return linalg.combine(spectrum.vectors, linalg.hermitian_part(matrix).mT)
    snapshots = spectrum.normalised(spectrum.snapshots)
    return linalg.combine(linalg.inner(spectrum.vectors, snapshots), snapshots)


def _stored_errors(spectrum: Spectrum) -> Float[Array, "*batch #N"]:
    """The power that rounding the sample's own entries puts along each eigenvector."""
    epsilon = rounding.epsilon(spectrum.values.dtype)
    if not spectrum.sample.is_matrix:
        return epsilon**2 * spectrum.values.sum(-1, keepdims=True)
    diagonal = jnp.diagonal(spectrum.sample.data, axis1=-2, axis2=-1).real
    channel_powers = abs(diagonal) / spectrum.unit[..., None]
    return epsilon * (linalg.squared(spectrum.vectors) * channel_powers[..., None, :]).sum(-1)
