"""Functions that return their input, and matter only when it is differentiated."""

import functools
from collections.abc import Sequence
from typing import NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

Tree = TypeVar("Tree")


def first_order_only(value: Tree, *sources: PyTree) -> Tree:
    """Returns `value`, and raises if it, or one of the `sources` it came from, is differentiated.

    Code that treats a decomposition as constant passes it through here, so that a second
    derivative is refused where it would otherwise lose terms in silence.
    """
    leaves, structure = jax.tree.flatten(value)
    guarded = _first_order_only.bind(*leaves, *jax.tree.leaves(sources))
    return jax.tree.unflatten(structure, guarded[: len(leaves)])


@jax.custom_jvp
def once_in(value: Array, source: PyTree) -> Array:
    """Returns `value`, and raises if it is differentiated twice with respect to `source`."""
    return value


@functools.partial(once_in.defjvp, symbolic_zeros=True)
def _once_in_jvp(
    primals: tuple[Array, PyTree], tangents: tuple[Array, PyTree]
) -> tuple[Array, Array]:
    value, source = primals
    value_tangent, source_tangent = tangents
    if all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(source_tangent)):
        return once_in(value, source), value_tangent
    # This is the one derivative in `source`. The guard is on a zero, so that `value` can still be
    # differentiated again in anything else.
    zero = first_order_only(jnp.zeros((), value.dtype), source)
    return value + zero, value_tangent


def _identity_primitive(name: str) -> Primitive:
    """A custom_jvp would not do: transposing, or differentiating lax.scan, drops its rule."""
    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(lambda *arrays: arrays)
    primitive.def_abstract_eval(lambda *types: types)
    mlir.register_lowering(primitive, lambda context, *arrays: arrays)

    def batch(
        mapped_axis: object, arrays: Sequence[Array], axes: Sequence[int | None]
    ) -> tuple[list[Array], Sequence[int | None]]:
        return primitive.bind(*arrays), axes

    batching.fancy_primitive_batchers[primitive] = batch
    return primitive


def refuse_derivative(primals: Sequence[Array], tangents: Sequence[Array]) -> NoReturn:
    raise NotImplementedError(
        "jaxcov gives first derivatives only here, and third derivatives nowhere. Second "
        "derivatives exist for project in the Frobenius norm with no rank bound, and for FNE, CML "
        "and FML, except whiten. Elsewhere take finite differences of jax.grad in double precision."
    )


_first_order_only = _identity_primitive("first_order_only")
ad.primitive_jvps[_first_order_only] = refuse_derivative
