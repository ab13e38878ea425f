"""An estimate's eigenvectors, with a gradient that is right or NaN.

An eigenvector's phase is arbitrary, and so is the basis of the space that tied eigenvalues share.
A loss that depends on neither, such as one of a projector, has the gradient that follows from

    du_i = sum over the j that are not tied with i of  u_j (u_j^H dS u_i) / (d_i - d_j).

Any other loss has no gradient. Reverse mode can tell the two apart, and forward mode cannot.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from jaxcov import linalg, rounding
from jaxcov._autodiff.arithmetic import nan_where, reciprocal
from jaxcov._autodiff.markers import first_order_only
from jaxcov._core.spectrum import Spectrum

Matrices = Inexact[Array, "*batch N N"]
Pairs = Float[Array, "*batch N N"]
Saved = tuple[Matrices, Matrices, Pairs]

# A loss depends on a choice of basis if turning it costs this root of the machine epsilon, as a
# share of the whole gradient. Rounding alone gives about the epsilon itself.
TOLERANCE_EXPONENT = 1 / 3


def of_sample(spectrum: Spectrum) -> Matrices:
    """All N, as rows in the spectrum's order."""
    constant = jax.lax.stop_gradient(spectrum)
    values = constant.values
    gaps = values[..., :, None] - values[..., None, :]
    gaps = jnp.where(abs(gaps) <= constant.zero_level[..., None], 0, gaps)
    scaled = linalg.scaled(spectrum.sample.matrix(), 1 / constant.unit[..., None, None])
    return _moving_with(scaled, _completed(constant), reciprocal(gaps))


def _completed(spectrum: Spectrum) -> Matrices:
    """For K < N, the null space gets a basis: that of the projector on the other vectors."""
    if not spectrum.is_low_rank:
        return spectrum.vectors
    vectors = spectrum.vectors
    _, filled = linalg.eigh(linalg.outer(vectors))
    missing = vectors.shape[-1] - spectrum.basis_size
    known = jnp.concatenate([jnp.zeros_like(filled[..., :missing, :]), vectors], -2)
    return jnp.where((known != 0).any(-1, keepdims=True), known, filled)


@jax.custom_vjp
def _moving_with(matrices: Matrices, vectors: Matrices, inverse_gaps: Pairs) -> Matrices:
    return vectors


def _forward(matrices: Matrices, vectors: Matrices, inverse_gaps: Pairs) -> tuple[Matrices, Saved]:
    vectors = first_order_only(vectors, matrices)
    return vectors, (matrices, vectors, inverse_gaps)


def _backward(saved: Saved, cotangent: Matrices) -> tuple[Matrices, None, None]:
    matrices, vectors, inverse_gaps = saved

    def change(tangent: Matrices) -> Matrices:
        images = linalg.matmul(vectors, linalg.hermitian_part(tangent).mT)
        coupling = linalg.matmul(images, vectors.mT.conj())
        return linalg.matmul(linalg.scaled(coupling, inverse_gaps), vectors)

    (gradient,) = jax.linear_transpose(change, matrices)(cotangent)
    is_arbitrary = _depends_on_basis(cotangent, vectors, is_tied=inverse_gaps == 0)
    return nan_where(is_arbitrary, gradient), None, None


_moving_with.defvjp(_forward, _backward)


def _depends_on_basis(
    cotangent: Matrices, vectors: Matrices, is_tied: Bool[Array, "*batch N N"]
) -> Bool[Array, "*batch 1 1"]:
    """Turning tied vectors into one another changes the loss by the skew part of `rates`."""
    rates = linalg.matmul(cotangent, vectors.mT)
    skew = jnp.where(is_tied, abs(rates - rates.mT.conj()), 0).max((-2, -1), keepdims=True)
    tolerance = rounding.epsilon(skew.dtype) ** TOLERANCE_EXPONENT
    return skew > tolerance * abs(rates).max((-2, -1), keepdims=True)
