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
    leaks = residuals / least_clear
    stored_errors = _stored_errors(spectrum)
    is_noise = powers > ERROR_MARGIN * (leaks + stored_errors)
    if spectrum.sample.is_matrix:
        is_noise |= _are_noise_together(powers - ERROR_MARGIN * leaks, stored_errors, is_faint)

    powers = jnp.where(is_noise, jnp.minimum(powers, least_clear), 0)
    return jnp.where(is_faint, jax.lax.cummax(powers, values.ndim - 1), values)


def _are_noise_together(
    powers: Values, errors: Values, is_faint: Bool[Array, "*batch N"]
) -> Bool[Array, "*batch 1"]:
    """Rounding scatters a singular matrix's zeros to both sides, so their mean is near 0."""
    count = is_faint.sum(-1, keepdims=True).astype(powers.dtype)
    margin = jnp.maximum(ERROR_MARGIN / jnp.maximum(count, 1), 1)
    excess = jnp.where(is_faint, powers - margin * errors, 0).sum(-1, keepdims=True)
    return (excess > 0) & ((powers > 0) | ~is_faint).all(-1, keepdims=True)


def _images(spectrum: Spectrum) -> Inexact[Array, "*batch N N"]:
    """The rows S u, in the spectrum's unit. From snapshots, S is not formed."""
    if spectrum.sample.is_matrix:
        matrix = linalg.scaled(spectrum.sample.data, 1 / spectrum.unit[..., None, None])
        return linalg.combine(spectrum.vectors, linalg.hermitian_part(matrix).mT)
    snapshots = spectrum.snapshots
    gain = 1 / (spectrum.unit * snapshots.shape[-2])
    vectors = linalg.scaled(spectrum.vectors, gain[..., None, None])
    return linalg.combine(linalg.inner(vectors, snapshots), snapshots)


def _stored_errors(spectrum: Spectrum) -> Float[Array, "*batch #N"]:
    """The power that rounding the sample's own entries puts along each eigenvector."""
    epsilon = rounding.epsilon(spectrum.values.dtype)
    if not spectrum.sample.is_matrix:
        return epsilon**2 * spectrum.values.sum(-1, keepdims=True)
    diagonal = jnp.diagonal(spectrum.sample.data, axis1=-2, axis2=-1).real
    channel_powers = abs(diagonal) / spectrum.unit[..., None]
    return epsilon * (linalg.squared(spectrum.vectors) * channel_powers[..., None, :]).sum(-1)
