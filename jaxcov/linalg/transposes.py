"""Linear maps that XLA defines, and whose transposes the kernel has: the backward pass in lanes.

A derivative rule is linear in its tangents, and `jax.grad` transposes it step by step. That gives a
chain of small batched products, which XLA does badly on a CPU. Here the whole rule is one
primitive. Forward mode and other devices run its definition; only a CPU's reverse mode differs.
The definition is traced when a program needs it, so a gradient on a CPU compiles none of it.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir
from jax.interpreters.batching import fancy_primitive_batchers
from jaxtyping import Array

from jaxcov._autodiff.moves import jvp_along, nonzero_moves
from jaxcov.linalg import backends, batching, platforms, simd

Item = TypeVar("Item")
Arrays = Sequence[Array]
# (point, linear operands) -> results
Linear = Callable[[Arrays, Arrays], Arrays]


class Derivative(NamedTuple):
    """The derivative of a function, as a linear map at some point.

    Attributes:
        definition: `definition(point, tangents)` gives the results' tangents, in plain JAX.
        operation: The kernel's transpose of that. It takes the results' cotangents, the point, and
            one row of `settings` if there are any, and gives the arguments' cotangents.
        settings: Numbers that the definition holds as constants.
    """

    definition: Linear
    operation: str
    settings: Sequence[float] = ()


def linear_map(
    derivative: Derivative,
    point: Arrays,
    tangents: Arrays,
    *,
    arguments: Arrays,
    results: Arrays,
    batch_rank: int,
) -> Arrays:
    """Applies a derivative, so that on a CPU the kernel does its transpose.

    Args:
        derivative: The map.
        point: The arrays that it depends on.
        tangents: What it is applied to.
        arguments: For each tangent, an array of its type, such as the one that it is a tangent of.
        results: The same for each result.
        batch_rank: How many leading axes of every array are batch axes. At most two follow.

    Returns:
        `derivative.definition(point, tangents)`.
    """
    if not _suits_kernel(point, tangents, arguments, results, batch_rank):
        return derivative.definition(point, tangents)
    argument_shapes = [argument.shape for argument in arguments]
    dtypes = [argument.dtype for argument in arguments]
    linear = _Map(
        definition=derivative.definition,
        kernel=functools.partial(_call_kernel, derivative, batch_rank, argument_shapes, dtypes),
        batch_size=math.prod(results[0].shape[:batch_rank]),
        input_count=len(arguments),
        output_count=len(results),
    )
    return _bind(linear, _Operands(list(tangents), list(arguments), list(results), list(point)))


def _suits_kernel(
    point: Arrays, tangents: Arrays, arguments: Arrays, results: Arrays, batch_rank: int
) -> bool:
    """The kernel gives each batch element its own cotangents, and cannot sum a shared one's."""
    if not backends.has_kernel():
        return False
    for array in (*point, *arguments, *results):
        if array.size == 0 or math.prod(array.shape[batch_rank:]) > backends.MAX_ENTRIES_IN_LANES:
            return False
    if [_type_of(tangent) for tangent in tangents] != [_type_of(like) for like in arguments]:
        return False
    spans = {(like.shape[:batch_rank], _scalar_type(like)) for like in (*arguments, *results)}
    return len(spans) == 1


def _type_of(array: Array) -> jax.core.ShapedArray:
    return jax.typeof(array).update(weak_type=False)


def _scalar_type(array: Array) -> jax.core.ShapedArray:
    """Inside shard_map, this says which devices share the array."""
    return jax.typeof(jnp.zeros_like(array, shape=(), dtype=jnp.int32))


def _call_kernel(
    derivative: Derivative,
    batch_rank: int,
    shapes: Sequence[batching.Shape],
    dtypes: Sequence[np.dtype],
    point: Arrays,
    cotangents: Arrays,
) -> Arrays:
    """The arguments' cotangents, which have these shapes and dtypes."""

    def matrix_shape(shape: batching.Shape) -> batching.Shape:
        return (1, 1, *shape[batch_rank:])[-2:]

    def flat(*operands: Array) -> Arrays:
        batch_size = batching.batch_size(operands)
        result_types = [
            jax.ShapeDtypeStruct((batch_size, *matrix_shape(shape)), dtype)
            for shape, dtype in zip(shapes, dtypes, strict=True)
        ]
        if derivative.settings:
            operands += (simd.settings_row(derivative.settings, like=operands[0]),)
        return simd.call(derivative.operation, result_types, *operands)

    matrices = [
        array.reshape(array.shape[:batch_rank] + matrix_shape(array.shape))
        for array in (*cotangents, *point)
    ]
    results = batching.flat_batch(flat, *matrices)
    return [result.reshape(shape) for result, shape in zip(results, shapes, strict=True)]


# The primitive. It stands for the map or for its transpose, so that either can be differentiated.


class _Operands(NamedTuple, Generic[Item]):
    linear: list[Item]
    inputs: list[Item]  # only the types of these two are read
    outputs: list[Item]
    point: list[Item]


@dataclasses.dataclass(frozen=True, eq=False)
class _Map:
    definition: Linear
    kernel: Linear  # its transpose
    batch_size: int
    input_count: int
    output_count: int
    is_transposed: bool = False

    def split(self, operands: Sequence[Item]) -> _Operands[Item]:
        outputs_start = 2 * self.input_count
        point_start = outputs_start + self.output_count
        return _Operands(
            linear=list(operands[: self.input_count]),
            inputs=list(operands[self.input_count : outputs_start]),
            outputs=list(operands[outputs_start:point_start]),
            point=list(operands[point_start:]),
        )

    def transposed(self) -> "_Map":
        return dataclasses.replace(
            self,
            input_count=self.output_count,
            output_count=self.input_count,
            is_transposed=not self.is_transposed,
        )


def _bind(linear: _Map, operands: _Operands[Array]) -> list[Array]:
    return _linear_map.bind(*jax.tree.leaves(operands), linear=linear)


def _in_xla(*flat_operands: Array, linear: _Map) -> Arrays:
    operands = linear.split(flat_operands)
    if not linear.is_transposed:
        return linear.definition(operands.point, operands.linear)
    transpose = jax.linear_transpose(
        lambda *tangents: list(linear.definition(operands.point, tangents)), *operands.outputs
    )
    return transpose(operands.linear)


def _on_cpu(*flat_operands: Array, linear: _Map) -> Arrays:
    operands = linear.split(flat_operands)
    fills_lanes = backends.fills_lanes(linear.batch_size, like=operands.linear[0])
    if linear.is_transposed and fills_lanes and not platforms.runs_as_gpu():
        return linear.kernel(operands.point, operands.linear)
    return _in_xla(*flat_operands, linear=linear)


def _output_types(*types: jax.core.ShapedArray, linear: _Map) -> list[jax.core.ShapedArray]:
    return [output.update(weak_type=False) for output in linear.split(types).outputs]


def _jvp(primals: Arrays, tangents: Arrays, *, linear: _Map) -> tuple[Arrays, Arrays]:
    operands = linear.split(primals)
    moves = linear.split(tangents)
    if nonzero_moves(moves.point):  # a second derivative, which only the definition has

        def in_xla(arrays: Arrays) -> Arrays:
            return list(_in_xla(*arrays, linear=linear))

        return jvp_along(in_xla, primals, nonzero_moves(tangents))
    linear_moves = [ad.instantiate_zeros(move) for move in moves.linear]
    return _bind(linear, operands), _bind(linear, operands._replace(linear=linear_moves))


def _transpose(cotangents: Arrays, *flat_operands: Array, linear: _Map) -> list[Array | None]:
    operands = linear.split(flat_operands)
    swapped = _Operands(
        linear=[ad.instantiate_zeros(cotangent) for cotangent in cotangents],
        inputs=operands.outputs,
        outputs=operands.inputs,
        point=operands.point,
    )
    results: list[Array | None] = [None for _ in flat_operands]
    for position, result in enumerate(_bind(linear.transposed(), swapped)):
        if ad.is_undefined_primal(flat_operands[position]):
            results[position] = result
    return results


def _batch(
    mapped_axis: object, flat_operands: Arrays, batch_axes: Sequence[int | None], *, linear: _Map
) -> tuple[Arrays, Sequence[int | None]]:
    operands = linear.split(flat_operands)
    axes = linear.split(batch_axes)
    if all(axis is None for axis in batch_axes):
        return _bind(linear, operands), axes.outputs
    size = next(
        operand.shape[axis]
        for operand, axis in zip(flat_operands, batch_axes, strict=True)
        if axis is not None
    )
    in_front = [0 for _ in operands.outputs]

    # The kernel needs a copy of a shared tangent for each batch element, which may be vast.
    shared_entries = [
        tangent.size
        for tangent, axis in zip(operands.linear, axes.linear, strict=True)
        if axis is None
    ]
    result_entries = operands.outputs[0].size // (1 if axes.outputs[0] is None else max(size, 1))
    if max(shared_entries, default=0) > result_entries and not linear.is_transposed:
        definition = jax.vmap(linear.definition, (axes.point, axes.linear), axis_size=size)
        return definition(operands.point, operands.linear), in_front

    def mapped(function: Linear) -> Linear:
        over_axis = jax.vmap(function, (axes.point, 0), axis_size=size)
        return lambda point, tangents: over_axis(list(point), tangents)

    batched = dataclasses.replace(
        linear,
        definition=mapped(linear.definition),
        kernel=mapped(linear.kernel),
        batch_size=size * linear.batch_size,
    )
    # All but the point get the new axis in front.
    moved = jax.vmap(lambda arrays: arrays._replace(point=[]), (axes,), axis_size=size)(operands)
    return _bind(batched, moved._replace(point=operands.point)), in_front


_linear_map = Primitive("linear_map")
_linear_map.multiple_results = True
_linear_map.def_impl(_in_xla)
_linear_map.def_abstract_eval(_output_types)
mlir.register_lowering(_linear_map, mlir.lower_fun(_in_xla, multiple_results=True))
mlir.register_lowering(_linear_map, mlir.lower_fun(_on_cpu, multiple_results=True), platform="cpu")
ad.primitive_jvps[_linear_map] = _jvp
ad.primitive_transposes[_linear_map] = _transpose
fancy_primitive_batchers[_linear_map] = _batch
