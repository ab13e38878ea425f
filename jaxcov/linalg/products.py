"""Batched products of matrices whose rows are vectors.

Leading axes broadcast. In the formulas, a_i is row i of `a`, taken as a vector.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxcov._autodiff.arithmetic import power_of_two
from jaxcov.linalg.dispatch import operation
from jaxcov.linalg.platforms import per_platform

# XLA's product. By default a GPU would round single-precision operands to TF32.
matmul = functools.partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)

MAX_FUSED_TERMS = 8  # in each sum of `fused_matmul`; more are left to the GPU's library


def fused_matmul(
    a: Inexact[Array, "... A B"], b: Inexact[Array, "... B C"]
) -> Inexact[Array, "... A C"]:
    """`matmul`. On a GPU short sums are written out, so that what reads the product computes it."""
    terms = a.shape[-1]
    if not 0 < terms <= MAX_FUSED_TERMS:
        return matmul(a, b)
    return per_platform(a, b, cpu=matmul, default=_written_out)


def _written_out(a: Array, b: Array) -> Array:
    rank = max(a.ndim, b.ndim)
    dtype = np.result_type(a.dtype, b.dtype)
    a, b = (jax.lax.broadcast_to_rank(each.astype(dtype), rank) for each in (a, b))
    products = (a[..., i : i + 1] * b[..., i : i + 1, :] for i in range(a.shape[-1]))
    return functools.reduce(jnp.add, products)


def scaled(z: Inexact[Array, "..."], factor: Float[Array, "..."]) -> Inexact[Array, "..."]:
    """z times a real factor, which is not first made complex."""
    if z.ndim != factor.ndim:
        z, factor = jnp.broadcast_arrays(z, factor)
    if jnp.iscomplexobj(z):
        return jax.lax.complex(z.real * factor, z.imag * factor)
    return z * factor


def squared(z: Inexact[Array, "..."]) -> Float[Array, "..."]:
    """|z|^2, in a form that is differentiable at zero."""
    if jnp.iscomplexobj(z):
        return z.real * z.real + z.imag * z.imag
    return z * z


def unit_scale(z: Inexact[Array, "... N"]) -> Inexact[Array, "... N"]:
    """Each row times the power of two that brings it near 1, where squares are safe."""
    largest = jnp.maximum(abs(z.real), abs(z.imag)).max(-1, keepdims=True)
    return scaled(z, 1 / power_of_two(largest))


def hermitian_part(a: Inexact[Array, "*batch N N"]) -> Inexact[Array, "*batch N N"]:
    """(a + a^H) / 2, with the halving done first so that the sum cannot overflow."""
    return a / 2 + a.mT.conj() / 2


@operation()
def gram(a: Inexact[Array, "*batch K N"]) -> Inexact[Array, "*batch K K"]:
    """The Hermitian matrix whose entry (i, j) is a_j^H a_i."""
    return hermitian_part(matmul(a, a.mT.conj()))


@operation()
def outer(a: Inexact[Array, "*batch K N"]) -> Inexact[Array, "*batch N N"]:
    """The Hermitian matrix sum_i a_i a_i^H, which is K times the sample covariance."""
    # A CPU calls its library once for each matrix, which costs ten times what a tiny product does.
    if a.ndim > 2 and 0 < a.shape[-2] == a.shape[-1] <= MAX_FUSED_TERMS:
        return hermitian_part(per_platform(a.mT, a.conj(), cpu=_written_out, default=matmul))
    return hermitian_part(matmul(a.mT, a.conj()))


@operation()
def inner(a: Inexact[Array, "... A N"], b: Inexact[Array, "... B N"]) -> Inexact[Array, "... A B"]:
    """The coordinates of the rows `a` along the rows `b`: entry (i, j) is b_j^H a_i."""
    return matmul(a, b.mT.conj())


@operation()
def combine(
    a: Inexact[Array, "... A B"], b: Inexact[Array, "... B N"]
) -> Inexact[Array, "... A N"]:
    """a @ b: the combinations of the rows `b` that have the coefficients `a`."""
    return matmul(a, b)


def power(
    a: Inexact[Array, "... A N"],
    b: Inexact[Array, "... B N"],
    gains: Float[Array, "... B"] | None = None,
) -> Float[Array, "... A"]:
    """sum_j |gains_j b_j^H a_i|^2 for each i. By default the gains are 1."""
    return _power(a, b, jnp.ones(b.shape[-2], np.float32) if gains is None else gains)


@operation()
def _power(
    a: Inexact[Array, "... A N"], b: Inexact[Array, "... B N"], gains: Float[Array, "... B"]
) -> Float[Array, "... A"]:
    if a.shape[-1] > MAX_FUSED_TERMS:  # scaling `b` would then be a pass of its own
        return squared(scaled(matmul(a, b.mT.conj()), gains[..., None, :])).sum(-1)
    return squared(fused_matmul(a, scaled(b.conj(), gains[..., None]).mT)).sum(-1)


@operation(linear=1)
def filtered(
    b: Inexact[Array, "... B N"], gains: Float[Array, "... B"], a: Inexact[Array, "... A N"]
) -> Inexact[Array, "... A N"]:
    """sum_j gains_j (b_j^H a_i) b_j for each i: the rows `a`, filtered in the directions `b`."""
    return matmul(scaled(matmul(a, b.mT.conj()), gains[..., None, :]), b)
