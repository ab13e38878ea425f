"""Batched products of matrices whose rows are vectors, in lanes where that is faster.

Leading axes broadcast. In the formulas, a_i is row i of `a`, taken as a vector.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Inexact

from jaxcov._autodiff.arithmetic import power_of_two
from jaxcov._autodiff.moves import jvp_along, nonzero_moves
from jaxcov.linalg import backends, batching, simd

# XLA's product. By default a GPU would round single-precision operands to TF32.
matmul = functools.partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)


def scaled(z: Inexact[Array, "..."], factor: Float[Array, "..."]) -> Inexact[Array, "..."]:
    """A product that does not first make its real factor complex.

    Args:
        z: Real or complex numbers.
        factor: Real numbers, which broadcast against `z`.

    Returns:
        z times the factor.
    """
    if z.ndim != factor.ndim:
        z, factor = jnp.broadcast_arrays(z, factor)
    if jnp.iscomplexobj(z):
        return jax.lax.complex(z.real * factor, z.imag * factor)
    return z * factor


def squared(z: Inexact[Array, "..."]) -> Float[Array, "..."]:
    """The squared magnitude, in a form that is differentiable at zero.

    Args:
        z: Real or complex numbers.

    Returns:
        |z|^2.
    """
    if jnp.iscomplexobj(z):
        return z.real * z.real + z.imag * z.imag
    return z * z


def unit_scale(z: Inexact[Array, "... N"]) -> Inexact[Array, "... N"]:
    """Brings each row's largest entry near 1, where squares are safe.

    Args:
        z: Rows of any scale.

    Returns:
        Each row times a power of two, which is exact and has no derivative.
    """
    largest = jnp.maximum(abs(z.real), abs(z.imag)).max(-1, keepdims=True)
    return scaled(z, 1 / power_of_two(largest))


def hermitian_part(a: Inexact[Array, "*batch N N"]) -> Inexact[Array, "*batch N N"]:
    """The nearest Hermitian matrix.

    Args:
        a: Square matrices.

    Returns:
        (a + a^H) / 2, with the halving done first so that the sum cannot overflow.
    """
    return a / 2 + a.mT.conj() / 2


def gram(a: Inexact[Array, "*batch K N"]) -> Inexact[Array, "*batch K K"]:
    """The Gram matrix, `inner(a, a)`.

    Args:
        a: Rows.

    Returns:
        The Hermitian matrix whose entry (i, j) is a_j^H a_i.
    """
    return _product("gram", a)


def outer(a: Inexact[Array, "*batch K N"]) -> Inexact[Array, "*batch N N"]:
    """The sum of outer products: K times the sample covariance.

    Args:
        a: Rows.

    Returns:
        The Hermitian matrix sum_i a_i a_i^H.
    """
    return _product("outer", a)


def inner(a: Inexact[Array, "... A N"], b: Inexact[Array, "... B N"]) -> Inexact[Array, "... A B"]:
    """The coordinates of some rows along others.

    Args:
        a: The rows to measure, such as snapshots.
        b: The rows to measure along, such as steering vectors.

    Returns:
        The matrix whose entry (i, j) is b_j^H a_i.
    """
    return _product("inner", a, b)


def power(
    a: Inexact[Array, "... A N"],
    b: Inexact[Array, "... B N"],
    gains: Float[Array, "... B"] | None = None,
) -> Float[Array, "... A"]:
    """The squared length of each row of `inner(a, b) * gains`, which the kernel never stores.

    Args:
        a: The rows to measure.
        b: The rows to measure along.
        gains: A factor on the amplitude along each row of `b`. By default, 1.

    Returns:
        sum_j |gains_j b_j^H a_i|^2, for each i.
    """
    return _product("power", a, b, gains=gains)[..., 0, :]


def filtered(
    a: Inexact[Array, "... A N"], b: Inexact[Array, "... B N"], gains: Float[Array, "... B"]
) -> Inexact[Array, "... A N"]:
    """`combine(inner(a, b) * gains, b)`, in one pass.

    Args:
        a: The rows to filter.
        b: The filter's directions, with B <= N.
        gains: Its gain in each direction.

    Returns:
        sum_j gains_j (b_j^H a_i) b_j, for each i.
    """
    return _product("filter", a, b, gains=gains)


def combine(
    a: Inexact[Array, "... A B"], b: Inexact[Array, "... B N"]
) -> Inexact[Array, "... A N"]:
    """Combinations of some rows.

    Args:
        a: The coefficients of each combination.
        b: The rows to combine.

    Returns:
        a @ b.
    """
    return _product("combine", a, b)


def _inner_in_xla(a: Array, b: Array, gains: Array | None = None) -> Array:
    coordinates = matmul(a, b.mT.conj())
    return coordinates if gains is None else scaled(coordinates, gains)


# The definition of each product, under the name of the kernel's copy. As in the kernel, every
# operand and result is a matrix: gains, and the result of "power", have one row.
XLA: dict[str, Callable[..., Array]] = {
    "gram": lambda a: hermitian_part(matmul(a, a.mT.conj())),
    "outer": lambda a: hermitian_part(matmul(a.mT, a.conj())),
    "inner": _inner_in_xla,
    "power": lambda *operands: squared(_inner_in_xla(*operands)).sum(-1)[..., None, :],
    "filter": lambda a, b, gains: matmul(_inner_in_xla(a, b, gains), b),
    "combine": matmul,
}


def _product(name: str, *matrices: Array, gains: Array | None = None) -> Array:
    """Brings the operands to one precision and one number of axes."""
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(*matrices)
    operands = [matrix.astype(dtype) for matrix in matrices]
    if gains is not None:
        operands.append(gains[..., None, :].astype(jnp.finfo(dtype).dtype))
    return _on_faster_backend(name, *batching.with_equal_ranks(operands))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _on_faster_backend(name: str, *operands: Array) -> Array:
    def kernel(*operands: Array) -> Array:
        return simd.call_for_one(name, jax.eval_shape(XLA[name], *operands), *operands)

    def flat(*operands: Array) -> Array:
        use_kernel = backends.fills_lanes(batching.batch_size(operands), like=operands[0])
        return backends.choose(use_kernel, kernel, XLA[name], *operands)

    entries = max(operand.shape[-2] * operand.shape[-1] for operand in operands)
    if entries > backends.MAX_ENTRIES_IN_LANES:
        return XLA[name](*operands)
    return batching.flat_batch(flat, *operands)


@functools.partial(_on_faster_backend.defjvp, symbolic_zeros=True)
def _on_faster_backend_jvp(
    name: str, operands: tuple[Array, ...], tangents: tuple[Array | SymbolicZero, ...]
) -> tuple[Array, Array]:
    """The tangent is XLA's, which JAX can transpose."""
    _, tangent = jvp_along(lambda point: XLA[name](*point), operands, nonzero_moves(tangents))
    return _on_faster_backend(name, *operands), tangent
