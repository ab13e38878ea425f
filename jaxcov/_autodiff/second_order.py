"""Second derivatives for a function whose first derivatives are written by hand.

A hand-written rule holds its decomposition constant, so differentiating it again would lose terms.
Here the rule runs at a frozen point, and the lost terms are supplied by a primitive that is the
identity until it is differentiated. First derivatives therefore pay nothing for them.

For y = f(p), the rule gives y and dy = f'(p) dp. If an outer derivative then moves the point p by
dq, those two must gain the `terms` f'(p) dq and f''(p)(dp, dq). `_defer` attaches them.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from jaxcov._autodiff.markers import first_order_only
from jaxcov._autodiff.moves import Moves, jvp_along, nonzero_moves

Result = TypeVar("Result")
Item = TypeVar("Item")
Leaves = Sequence[Array]
# (point, its outer moves, linear operands) -> a term of the tangent, linear in the last two
Term = Callable[[Leaves, Moves, Leaves], Leaves]


def with_curvature(
    fast: Callable[..., Result], model: Callable[..., Result] | None
) -> Callable[..., Result]:
    """`fast`, with the second derivatives of `model`, and no third.

    Args:
        fast: A function of pytrees, with a hand-written first derivative.
        model: Plain JAX that agrees with `fast` to second order round the point it is called at.
            None leaves the curvature out, for a step whose consumer's model covers it.
    """

    def wrapped(*arguments: PyTree) -> Result:
        leaves, structure = jax.tree.flatten(arguments)

        def of_leaves(function: Callable[..., Result]) -> Callable[[Leaves], Result]:
            return lambda point: function(*jax.tree.unflatten(structure, point))

        flat_model = None if model is None else of_leaves(model)
        return _call_with_curvature(of_leaves(fast), flat_model, leaves)

    return wrapped


def _call_with_curvature(
    fast: Callable[[Leaves], Result], model: Callable[[Leaves], Result] | None, leaves: Leaves
) -> Result:
    @jax.custom_jvp
    def function(*point: Array) -> Result:
        return fast(point)

    @functools.partial(function.defjvp, symbolic_zeros=True)
    def function_jvp(point: Leaves, tangents: Leaves) -> tuple[Result, Result]:
        moves = nonzero_moves(tangents)
        value, tangent = jvp_along(fast, jax.lax.stop_gradient(point), moves)
        if model is not None:
            curvature = functools.partial(_curvature_term, model, list(moves))
            tangent = _defer(curvature, tangent, point, linear=list(moves.values()))
        return _defer(functools.partial(_slope_term, fast), value, point, linear=[]), tangent

    return function(*leaves)


def _slope_term(
    fast: Callable[[Leaves], PyTree], point: Leaves, outer_moves: Moves, linear: Leaves
) -> Leaves:
    """f'(p) dq, which has no linear operands."""
    _, tangent = jvp_along(fast, point, outer_moves)
    return jax.tree.leaves(tangent)


def _curvature_term(
    model: Callable[[Leaves], PyTree],
    inner_positions: list[int],
    point: Leaves,
    outer_moves: Moves,
    inner_tangents: Leaves,
) -> Leaves:
    """f''(p)(dp, dq), where dp is the inner tangents, of the leaves at those positions."""
    inner_moves = dict(zip(inner_positions, inner_tangents, strict=True))

    def slope(point: Leaves) -> PyTree:
        _, tangent = jvp_along(model, point, inner_moves)
        return tangent

    _, curvature = jvp_along(slope, point, outer_moves)
    return jax.tree.leaves(curvature)


# The primitive. Its operands are a value, a point and a term's linear operands, in one flat list.


class _Operands(NamedTuple, Generic[Item]):
    value: list[Item]
    point: list[Item]
    linear: list[Item]


class _Layout(NamedTuple):
    value_count: int
    point_count: int

    def split(self, operands: Sequence[Item]) -> _Operands[Item]:
        linear_start = self.value_count + self.point_count
        return _Operands(
            value=list(operands[: self.value_count]),
            point=list(operands[self.value_count : linear_start]),
            linear=list(operands[linear_start:]),
        )


def _defer(term: Term, value: Result, point: Leaves, linear: Leaves) -> Result:
    """`value`, whose tangent gains `term` if `point` moves."""
    leaves, structure = jax.tree.flatten(value)
    layout = _Layout(value_count=len(leaves), point_count=len(point))
    results = _deferred.bind(*leaves, *point, *linear, term=term, layout=layout)
    return jax.tree.unflatten(structure, results)


def _deferred_value(*operands: Item, term: Term, layout: _Layout) -> list[Item]:
    return layout.split(operands).value


def _deferred_jvp(
    primals: Leaves, tangents: Leaves, *, term: Term, layout: _Layout
) -> tuple[Leaves, Leaves]:
    value, point, linear = layout.split(primals)
    tangent = layout.split(tangents)

    # The value's own tangent owes the same term, in the tangents of the linear operands.
    result = _instantiated(tangent.value)
    if linear:
        result = _defer(term, result, point, _instantiated(tangent.linear))

    moves = nonzero_moves(tangent.point)
    if moves:  # the guard refuses a third derivative
        owed = term(first_order_only(point), moves, linear)
        result = jax.tree.map(jnp.add, result, list(owed))
    return _defer(term, value, point, linear), result


def _deferred_transpose(
    cotangents: Leaves, *operands: Array, term: Term, layout: _Layout
) -> list[Array | None]:
    """The value gets its cotangent. The linear operands get zero, owing the transposed term."""
    _, point, linear = layout.split(operands)
    cotangents = _instantiated(cotangents)
    linear_types = [
        operand.aval if ad.is_undefined_primal(operand) else jax.typeof(operand)
        for operand in linear
    ]

    def zeros() -> list[Array]:
        return [ad.instantiate_zeros(ad.Zero(linear_type)) for linear_type in linear_types]

    def transposed_term(point: Leaves, moves: Moves, cotangents: Leaves) -> Leaves:
        _, pull_back = jax.vjp(lambda linear: list(term(point, moves, linear)), zeros())
        (linear_cotangents,) = pull_back(list(cotangents))
        return linear_cotangents

    results = [*cotangents, *point, *_defer(transposed_term, zeros(), point, cotangents)]
    return [
        result if ad.is_undefined_primal(operand) else None
        for result, operand in zip(results, operands, strict=True)
    ]


def _deferred_batch(
    mapped_axis: object,
    operands: Leaves,
    batch_axes: Sequence[int | None],
    *,
    term: Term,
    layout: _Layout,
) -> tuple[Leaves, Sequence[int | None]]:
    value, point, linear = layout.split(operands)
    axes = layout.split(batch_axes)
    if all(axis is None for axis in batch_axes):
        return _defer(term, value, point, linear), axes.value
    size = next(
        operand.shape[axis]
        for operand, axis in zip(operands, batch_axes, strict=True)
        if axis is not None
    )

    def mapped_term(point: Leaves, moves: Moves, linear: Leaves) -> Leaves:
        move_axes = {position: axes.point[position] for position in moves}
        mapped = jax.vmap(term, (axes.point, move_axes, axes.linear), axis_size=size)
        return mapped(list(point), moves, list(linear))

    # The mapped term has its batch axis in front, so the value must too.
    value = jax.vmap(lambda leaves: leaves, (axes.value,), axis_size=size)(value)
    return _defer(mapped_term, value, point, linear), [0 for _ in value]


def _instantiated(tangents: Leaves) -> list[Array]:
    """With arrays of zeros in place of JAX's symbols for them."""
    return [ad.instantiate_zeros(tangent) for tangent in tangents]


_deferred = Primitive("deferred_curvature")
_deferred.multiple_results = True
_deferred.def_impl(_deferred_value)
_deferred.def_abstract_eval(_deferred_value)
mlir.register_lowering(
    _deferred, lambda context, *operands, **options: _deferred_value(*operands, **options)
)
ad.primitive_jvps[_deferred] = _deferred_jvp
ad.primitive_transposes[_deferred] = _deferred_transpose
batching.fancy_primitive_batchers[_deferred] = _deferred_batch
