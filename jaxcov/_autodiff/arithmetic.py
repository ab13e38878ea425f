"""Small tools for hand-written derivative rules."""

import functools
from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

Tree = TypeVar("Tree")


def first_order_only(value: Tree, *sources: Any) -> Tree:
    """Returns `value`, and raises if it, or an array it was computed from, is differentiated.

    Code that treats a decomposition as constant passes it through here, so that a second
    derivative is refused where it would otherwise lose terms in silence.
    """
    leaves, structure = jax.tree.flatten(value)
    return jax.tree.unflatten(
        structure, _guard.bind(*leaves, *jax.tree.leaves(sources))[: len(leaves)]
    )


@jax.custom_jvp
def once_in(value: Array, source: Any) -> Array:
    """Returns `value`, and raises if it is differentiated twice with respect to `source`."""
    return value


@functools.partial(once_in.defjvp, symbolic_zeros=True)
def _(primals: Any, tangents: Any) -> Any:
    if not all(isinstance(t, SymbolicZero) for t in jax.tree.leaves(tangents[1])):
        zero = first_order_only(jnp.zeros((), primals[0].dtype), primals[1])
        return primals[0] + zero, tangents[0]
    return once_in(*primals), tangents[0]


def _refuse(primals: Any, tangents: Any) -> NoReturn:
    raise NotImplementedError(
        "jaxcov gives first derivatives only here, and third derivatives nowhere. Second "
        "derivatives exist for project in the Frobenius norm with no rank bound, and for FNE, CML "
        "and FML, except whiten. Elsewhere take finite differences of jax.grad in double precision."
    )


def together(arrays: list[Array]) -> list[Array]:
    """The arrays unchanged, but if one has a tangent or a cotangent then all do.

    JAX cannot differentiate `custom_linear_solve` in only some of its right-hand sides.
    """
    return _together.bind(*map(ad.instantiate_zeros, arrays))


def _identity(name: str) -> Primitive:
    """A custom_jvp would not do: transposing, or differentiating lax.scan, drops its rule."""
    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(lambda *arrays: arrays)
    primitive.def_abstract_eval(lambda *types: types)
    mlir.register_lowering(primitive, lambda context, *arrays: arrays)
    batching.primitive_batchers[primitive] = lambda arrays, axes: (primitive.bind(*arrays), axes)
    return primitive


_guard, _together = _identity("first_order_only"), _identity("together")
ad.primitive_jvps[_guard] = _refuse
ad.primitive_jvps[_together] = lambda primals, tangents: (together(primals), together(tangents))
ad.primitive_transposes[_together] = lambda cotangents, *arrays: [
    c if ad.is_undefined_primal(a) else None
    for c, a in zip(together(cotangents), arrays, strict=True)
]


def power_of_two(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The power of two at or below `x`, or 1 for zero and non-finite values. It has no derivative.

    Dividing by it is exact, and it and its reciprocal are always normal numbers.
    """
    x, info = jax.lax.stop_gradient(x), jnp.finfo(x.dtype)
    usable = (x >= float(info.tiny)) & jnp.isfinite(x)
    x = jnp.minimum(jnp.where(usable, x, 1), float(info.max) / 8)
    return jax.lax.bitcast_convert_type(bits(x) >> info.nmant << info.nmant, x.dtype)


def bits(x: Float[Array, "..."]) -> Array:
    """The bit patterns as integers, which for positive numbers keep their order."""
    return jax.lax.bitcast_convert_type(x, jnp.dtype(f"int{8 * x.dtype.itemsize}"))


def divide(top: Array, bottom: Array) -> Array:
    """top / bottom, or 0 with a zero derivative where `bottom` is 0."""
    return jnp.where(bottom == 0, 0, top / jnp.where(bottom == 0, 1, bottom))


def reciprocal(x: Array) -> Array:
    """1 / x, or 0 with a zero derivative at 0."""
    return divide(jnp.ones_like(x), x)


def root(x: Array) -> Array:
    """The square root, with a zero derivative at 0."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))
