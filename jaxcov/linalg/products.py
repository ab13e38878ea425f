"""Batched products of matrices whose rows are vectors, in lanes where that is faster."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Inexact

from jaxcov._autodiff.arithmetic import power_of_two
from jaxcov.linalg import backends, batching, simd

# Above this many entries in one operand, a group of lanes leaves the cache and XLA takes over.
LARGEST_IN_LANES = 2**17

matmul = functools.partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)


def scaled(z: Inexact[Array, "..."], factor: Float[Array, "..."]) -> Inexact[Array, "..."]:
    """z times a real factor."""
    z, factor = jnp.broadcast_arrays(z, factor) if z.ndim != factor.ndim else (z, factor)
    if jnp.iscomplexobj(z):
        return jax.lax.complex(z.real * factor, z.imag * factor)
    return z * factor


def squared(z: Inexact[Array, "..."]) -> Float[Array, "..."]:
    """|z|^2, differentiable at zero."""
    return z.real * z.real + z.imag * z.imag if jnp.iscomplexobj(z) else z * z


def unit_scale(z: Inexact[Array, "... N"]) -> Inexact[Array, "... N"]:
    """Each row times the power of two that brings its entries near 1, where squares are safe."""
    size = power_of_two(jnp.maximum(abs(z.real), abs(z.imag)).max(-1, keepdims=True))
    return scaled(z, 1 / size)


def hermitian_part(a: Inexact[Array, "*batch N N"]) -> Inexact[Array, "*batch N N"]:
    return a / 2 + a.mT.conj() / 2


def _along(a: Array, b: Array, gains: Array | None = None) -> Array:
    c = matmul(a, b.mT.conj())
    return c if gains is None else scaled(c, gains)


XLA: dict[str, Callable[..., Array]] = {
    "gram": lambda a: hermitian_part(matmul(a, a.mT.conj())),
    "outer": lambda a: hermitian_part(matmul(a.mT, a.conj())),
    "inner": _along,
    "power": lambda *operands: squared(_along(*operands)).sum(-1)[..., None, :],
    "filter": lambda a, b, gains: matmul(_along(a, b, gains), b),
    "combine": matmul,
}


def gram(a: Inexact[Array, "*batch K N"]) -> Inexact[Array, "*batch K K"]:
    """inner(a, a)."""
    return _product("gram", a)


def outer(a: Inexact[Array, "*batch K N"]) -> Inexact[Array, "*batch N N"]:
    """The sum of x x^H over the rows x of `a`."""
    return _product("outer", a)


def inner(a: Inexact[Array, "... A N"], b: Inexact[Array, "... B N"]) -> Inexact[Array, "... A B"]:
    """Entry (i, j) is b_j^H a_i: the coordinates of the rows of `a` along those of `b`."""
    return _product("inner", a, b)


def power(
    a: Inexact[Array, "... A N"],
    b: Inexact[Array, "... B N"],
    gains: Float[Array, "... B"] | None = None,
) -> Float[Array, "... A"]:
    """The squared length of each row of inner(a, b) * gains, which the kernel never stores."""
    return _product("power", a, b, gains=gains)[..., 0, :]


def filtered(
    a: Inexact[Array, "... A N"], b: Inexact[Array, "... B N"], gains: Float[Array, "... B"]
) -> Inexact[Array, "... A N"]:
    """combine(inner(a, b) * gains, b) in one pass, for B <= N."""
    return _product("filter", a, b, gains=gains)


def combine(
    a: Inexact[Array, "... A B"], b: Inexact[Array, "... B N"]
) -> Inexact[Array, "... A N"]:
    """a @ b: combinations of the rows of `b`."""
    return _product("combine", a, b)


def _product(name: str, *operands: Array, gains: Array | None = None) -> Array:
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(*operands)
    arrays = [a.astype(dtype) for a in operands]
    if gains is not None:
        arrays.append(gains[..., None, :].astype(jnp.finfo(dtype).dtype))
    rank = max(a.ndim for a in arrays)
    return _aligned(name, *(jax.lax.expand_dims(a, range(rank - a.ndim)) for a in arrays))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _aligned(name: str, *operands: Array) -> Array:
    def kernel(*operands: Array) -> Array:
        return simd.call(name, [jax.eval_shape(XLA[name], *operands)], *operands)[0]

    def flat(*operands: Array) -> Array:
        fills_lanes = 2 * max(map(len, operands)) >= backends.lanes(operands[0]) > 0
        return backends.choose(fills_lanes, kernel, XLA[name], *operands)

    if max(a.shape[-2] * a.shape[-1] for a in operands) > LARGEST_IN_LANES:
        return XLA[name](*operands)
    return batching.flat_batch(flat, *operands)


@functools.partial(_aligned.defjvp, symbolic_zeros=True)
def _(name: str, operands: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}

    def product(moved: dict[int, Array]) -> Array:
        return XLA[name](*(moved.get(i, a) for i, a in enumerate(operands)))

    _, tangent = jax.jvp(product, ({i: operands[i] for i in moving},), (moving,))
    return _aligned(name, *operands), tangent
