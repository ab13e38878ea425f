"""Second derivatives for a function whose first derivatives are written by hand.

A hand-written rule holds its decomposition constant, so differentiating it again would lose terms.
Here the rule runs at a frozen point, and the lost terms are supplied by a primitive that is the
identity until it is differentiated. First derivatives therefore pay nothing for them.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jaxcov._autodiff.arithmetic import first_order_only

Leaves = Sequence[Any]
Moves = dict[int, Array]  # the tangents that are not zero, by their leaf's position
# (point, its moves, linear operands) -> a term of the tangent, linear in the last two
Term = Callable[[Leaves, Moves, Leaves], Leaves]


def with_curvature(fast: Callable[..., Any], model: Callable[..., Any] | None) -> Any:
    """`fast`, with the second derivatives of `model`, and no third.

    `model` is plain JAX that agrees with `fast` to second order round the point it is called at.
    None leaves the curvature out, for a step whose consumer's model covers it.
    """

    def wrapped(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)

        def along(function: Any, point: Leaves, moves: Moves) -> Any:
            def moved(new: Moves) -> Any:
                return function(
                    *jax.tree.unflatten(structure, [new.get(i, a) for i, a in enumerate(point)])
                )

            return jax.jvp(moved, ({i: point[i] for i in moves},), (moves,))

        @jax.custom_jvp
        def function(*point: Array) -> Any:
            return fast(*jax.tree.unflatten(structure, point))

        @functools.partial(function.defjvp, symbolic_zeros=True)
        def _(point: Leaves, tangents: Leaves) -> Any:
            moves = {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}
            moving = list(moves)

            def slope(point: Leaves, outer: Moves, _: Leaves) -> Leaves:
                return jax.tree.leaves(along(fast, point, outer)[1])

            def bend(point: Leaves, outer: Moves, inner: Leaves) -> Leaves:
                def change(*arguments: Any) -> Any:
                    own = dict(zip(moving, inner, strict=True))
                    return along(model, jax.tree.leaves(arguments), own)[1]

                return jax.tree.leaves(along(change, point, outer)[1])

            value, tangent = along(fast, jax.lax.stop_gradient(point), moves)
            if model is not None:
                tangent = _defer(bend, tangent, point, list(moves.values()))
            return _defer(slope, value, point, []), tangent

        return function(*leaves)

    return wrapped


def _defer(term: Term, value: Any, point: Leaves, linear: Leaves) -> Any:
    """`value`, whose tangent gains `term` if `point` moves."""
    leaves, structure = jax.tree.flatten(value)
    sizes = len(leaves), len(point)
    return jax.tree.unflatten(
        structure, _deferred.bind(*leaves, *point, *linear, term=term, sizes=sizes)
    )


def _split(operands: Leaves, sizes: tuple[int, int]) -> tuple[list[Any], list[Any], list[Any]]:
    operands = list(operands)
    return operands[: sizes[0]], operands[sizes[0] : sum(sizes)], operands[sum(sizes) :]


def _jvp(primals: Leaves, tangents: Leaves, *, term: Term, sizes: Any) -> Any:
    (value, point, linear), (own, moves, dlinear) = _split(primals, sizes), _split(tangents, sizes)
    own = list(map(ad.instantiate_zeros, own))
    if linear:
        own = _defer(term, own, point, list(map(ad.instantiate_zeros, dlinear)))
    if moving := {i: t for i, t in enumerate(moves) if not isinstance(t, ad.Zero)}:
        own = jax.tree.map(jnp.add, own, list(term(first_order_only(point), moving, linear)))
    return _defer(term, value, point, linear), own


def _transpose(cotangents: Leaves, *operands: Any, term: Term, sizes: Any) -> Any:
    value, point, linear = _split(operands, sizes)
    cotangents = list(map(ad.instantiate_zeros, cotangents))
    types = [a.aval if ad.is_undefined_primal(a) else jax.typeof(a) for a in linear]

    def zeros() -> list[Array]:
        return [ad.instantiate_zeros(ad.Zero(kind)) for kind in types]

    def transposed(point: Leaves, moves: Moves, cotangents: Leaves) -> Leaves:
        return jax.vjp(lambda t: list(term(point, moves, t)), zeros())[1](list(cotangents))[0]

    results = [*cotangents, *point, *_defer(transposed, zeros(), point, cotangents)]
    return [
        r if ad.is_undefined_primal(a) else None for r, a in zip(results, operands, strict=True)
    ]


def _batch(operands: Leaves, axes: Leaves, *, term: Term, sizes: Any) -> Any:
    (value, point, linear), (own, by_point, by_linear) = (
        _split(operands, sizes),
        _split(axes, sizes),
    )
    size = next(a.shape[i] for a, i in zip(operands, axes, strict=True) if i is not None)

    def mapped(point: Leaves, moves: Moves, linear: Leaves) -> Leaves:
        in_axes = by_point, {i: by_point[i] for i in moves}, by_linear
        return jax.vmap(term, in_axes, axis_size=size)(list(point), moves, list(linear))

    value = jax.vmap(lambda value: value, (own,), axis_size=size)(value)
    return _defer(mapped, value, point, linear), [0] * len(value)


def _identity(*operands: Any, term: Term, sizes: Any) -> Any:
    return operands[: sizes[0]]


_deferred = Primitive("deferred_curvature")
_deferred.multiple_results = True
_deferred.def_impl(_identity)
_deferred.def_abstract_eval(_identity)
mlir.register_lowering(_deferred, lambda context, *args, **options: _identity(*args, **options))
ad.primitive_jvps[_deferred] = _jvp
ad.primitive_transposes[_deferred] = _transpose
batching.primitive_batchers[_deferred] = _batch
