"""Small tools for hand-written derivative rules."""

from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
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


def _refuse(primals: Any, tangents: Any) -> NoReturn:
    raise NotImplementedError(
        "jaxcov gives first derivatives only. For second derivatives (a Hessian or a "
        "Hessian-vector product), take finite differences of jax.grad in double precision."
    )


# A custom_jvp would not do as the guard: differentiating lax.scan inlines it and drops its rule.
_guard = Primitive("first_order_only")
_guard.multiple_results = True
_guard.def_impl(lambda *arrays: arrays)
_guard.def_abstract_eval(lambda *types: types)
mlir.register_lowering(_guard, lambda context, *arrays: arrays)
batching.primitive_batchers[_guard] = lambda arrays, axes: (_guard.bind(*arrays), axes)
ad.primitive_jvps[_guard] = _refuse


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
