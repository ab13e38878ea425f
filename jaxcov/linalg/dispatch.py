"""The table of operations, and the one JAX primitive that runs them all.

The back end is chosen when a program is lowered, as only then are the platform and the whole batch
known. So a program holds no trace of another platform's code, and axes that `vmap` adds count.
"""

import contextlib
import functools
import inspect
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar, cast, get_type_hints

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir
from jax.interpreters.batching import fancy_primitive_batchers
from jaxtyping import Array, PyTree

from jaxcov._autodiff.markers import refuse_derivative
from jaxcov._autodiff.moves import jvp_along, nonzero_moves
from jaxcov.linalg import backends, batching, platforms
from jaxcov.linalg.operations import Arrays, Operation, Settings, Shaped

Function = TypeVar("Function", bound=Callable[..., Any])

OPERATIONS: dict[str, Operation] = {}


def operation(
    *, differentiable: bool = True, linear: int = 0, tangents: int = 0, chunked: bool = False
) -> Callable[[Function], Function]:
    """Declares a function as an operation, which a back end may then implement.

    The function is the definition. Its positional arguments are the operands, annotated as
    operations.py describes, and its keyword-only ones are static settings.

    Args:
        differentiable: By default the derivatives are the definition's. If False there are none,
            and the definition gets just one batch axis.
        linear: It is linear in this many of its last operands. That declares `<name>_transpose`.
        tangents: Its derivative in this many of its first operands is a linear operation too.
            That declares `<name>_tangent` and `<name>_tangent_transpose`.
        chunked: The definition takes part of the batch at a time, which bounds its memory.

    Returns:
        The decorator.
    """

    def declare(definition: Function) -> Function:
        declared = Operation.of(
            definition,
            differentiable=differentiable,
            linear=linear,
            tangents=tangents,
            chunked=chunked,
        )
        family = [declared, declared.tangent] if tangents else [declared]
        family += [each.transpose for each in family if each.linear]
        if declared.name in OPERATIONS:
            raise ValueError(f"there is an operation named {declared.name} already")
        OPERATIONS.update({each.name: each for each in family})
        signature = inspect.signature(definition)
        pack = getattr(get_type_hints(definition)["return"], "_make", tuple)

        @functools.wraps(definition)
        def call(*arguments: Array, **keywords: Hashable) -> PyTree:
            given = signature.bind(*arguments, **keywords)
            given.apply_defaults()
            results = apply(declared, given.args, given.kwargs)
            return results[0] if len(results) == 1 else pack(results)

        return cast(Function, call)

    return declare


class _Use(NamedTuple):
    """An operation as it was called. Its rules run later, and need the same context."""

    operation: Operation
    settings: tuple[Hashable, ...]
    backend: str
    is_exported: bool
    has_x64: bool

    @contextlib.contextmanager
    def resumed(self) -> Iterator[tuple[Operation, Settings]]:
        exporting = platforms.exporting(self.is_exported)
        with backends.using(self.backend), exporting, jax.enable_x64(self.has_x64):
            yield self.operation, dict(zip(self.operation.settings, self.settings, strict=True))


def apply(operation: Operation, operands: Arrays, settings: Settings) -> list[Array]:
    """The operation's results, each device working on its own part of the batch."""
    use = _Use(
        operation,
        tuple(settings[name] for name in operation.settings),
        backend="xla" if platforms.exporting.value else backends.using.value,
        is_exported=platforms.exporting.value,
        has_x64=jax.config.jax_enable_x64,  # type: ignore[attr-defined]
    )

    def on_one_device(*operands: Array) -> list[Array]:
        return _primitive.bind(*batching.varying_alike(operands), use=use)

    core_axes = [len(slot.axes) for slot in operation.operands]
    return batching.over_shards(on_one_device, operation.cast(operands), core_axes)


def _describe(operation: Operation, operands: Arrays, settings: Settings) -> backends.Call:
    batch = operation.batch(operands)
    arrays: list[Shaped] = [*operands, *operation.result_types(operands, settings)]
    entries = max(math.prod(each.shape[len(batch) :]) for each in arrays)
    lengths = operation.lengths(operands)
    dtype = operation.data_dtype(operands)
    return backends.Call(operation, settings, math.prod(batch), lengths, dtype, entries)


def _run(platform: str, *operands: Array, use: _Use) -> list[Array]:
    with use.resumed() as (operation, settings):
        types = operation.result_types(operands, settings)
        batch = operation.batch(operands)
        call = _describe(operation, operands, settings)
        can_choose = use.backend != "xla" and call.batch_size and all(call.lengths.values())
        chosen = backends.choose(call, platforms.program_for(platform)) if can_choose else None
        if chosen is None and operation.differentiable and not operation.chunked:
            return operation.define(operands, settings)

        flat = [batching.flattened(operand, batch) for operand in operands]
        if chosen is not None:
            results = chosen.run(call, flat)
        elif operation.chunked:
            limit = platforms.chunk_length(call.entries, platform)
            results = batching.in_chunks(
                lambda *part: operation.define(part, settings), limit, *flat
            )
        else:
            results = operation.define(flat, settings)
        if [each.dtype for each in results] != [each.dtype for each in types]:
            raise TypeError(f"{operation} must give {types}, got {list(map(jax.typeof, results))}")
        return [result.reshape(like.shape) for result, like in zip(results, types, strict=True)]


def _lower(
    platform: str, context: mlir.LoweringRuleContext, *operands: PyTree, use: _Use
) -> PyTree:
    if context.module_context.lowering_parameters.for_export:  # which refuses a back end's targets
        use = use._replace(backend="xla")
    rule = mlir.lower_fun(functools.partial(_run, platform), multiple_results=True)
    return rule(context, *operands, use=use)


def _run_now(*operands: Array, use: _Use) -> list[Array]:
    operands = tuple(map(jnp.asarray, operands))
    if platforms.platform_of(operands[0]) == "cpu":
        return _run("cpu", *operands, use=use)
    with jax.disable_jit(False), jax.debug_nans(False):  # only lowering tells CUDA from ROCm
        return _compiled(use, *operands)


@functools.partial(jax.jit, static_argnums=0)
def _compiled(use: _Use, *operands: Array) -> list[Array]:
    return _primitive.bind(*operands, use=use)


def _types(*operands: jax.core.ShapedArray, use: _Use) -> list[jax.core.ShapedArray]:
    settings = dict(zip(use.operation.settings, use.settings, strict=True))
    return batching.typed_like(operands, use.operation.result_types(operands, settings))


def _batch(
    mapped_axis: object, operands: Arrays, axes: Sequence[int | None], *, use: _Use
) -> tuple[Arrays, list[int | None]]:
    if all(axis is None for axis in axes):
        return _primitive.bind(*operands, use=use), [None for _ in use.operation.results]
    in_front = [
        jnp.expand_dims(operand, 0) if axis is None else jnp.moveaxis(operand, axis, 0)
        for operand, axis in zip(operands, axes, strict=True)
    ]
    with use.resumed() as (operation, settings):
        return apply(operation, in_front, settings), [0 for _ in operation.results]


def _jvp(operands: Arrays, tangents: Arrays, *, use: _Use) -> tuple[Arrays, PyTree]:
    if not use.operation.differentiable:
        refuse_derivative(operands, tangents)
    results = _primitive.bind(*operands, use=use)
    moves = nonzero_moves(tangents)
    fixed = use.operation.fixed

    with use.resumed() as (operation, settings):
        if min(moves) >= fixed:  # it is linear in all that moves, and so is its own derivative
            linear = map(ad.instantiate_zeros, tangents[fixed:])
            return results, apply(operation, [*operands[:fixed], *linear], settings)
        if max(moves) < operation.tangents:  # its derivative in those is an operation
            linear = map(ad.instantiate_zeros, tangents[: operation.tangents])
            changes = apply(operation.tangent, [*operands, *linear], settings)
        else:  # JAX differentiates the definition
            define = functools.partial(operation.define, settings=settings)
            _, changes = jvp_along(define, operands, moves)
            changes = [each for each in changes if each.dtype != jax.dtypes.float0]
    return results, [
        changes.pop(0) if slot.has_tangent else ad.Zero(jax.typeof(result).to_tangent_aval())
        for slot, result in zip(operation.results, results, strict=True)
    ]


def _transpose(cotangents: Arrays, *operands: PyTree, use: _Use) -> list[Array | None]:
    is_wanted = [ad.is_undefined_primal(each) for each in operands]
    # Only their types are read, and the compiler drops the zeros.
    stand_ins = [
        ad.instantiate_zeros(ad.Zero(each.aval)) if wanted else each
        for each, wanted in zip(operands, is_wanted, strict=True)
    ]
    with use.resumed() as (operation, settings):
        pulled = _pull_back(
            operation, stand_ins, list(map(ad.instantiate_zeros, cotangents)), settings
        )
    found = [None] * (len(operands) - len(pulled)) + pulled
    return [each if wanted else None for each, wanted in zip(found, is_wanted, strict=True)]


def _pull_back(
    operation: Operation, operands: Arrays, cotangents: Arrays, settings: Settings
) -> list[Array]:
    """The linear operands' cotangents. One that the batch shares gets the sum over the batch."""
    fixed = operation.fixed
    shared_axes = batching.shared_axes(operands[fixed:], operation.batch(operands))
    result_entries = operation.results[0].entries(cotangents[0])
    for (slot, operand), axes in zip(
        operation.with_slots(operands)[fixed:], shared_axes, strict=True
    ):
        if axes and slot.entries(operand) > result_entries:  # a copy for each would be vast
            return operation.pull_back(operands, cotangents, settings)
    pulled = apply(operation.transpose, [*operands[:fixed], *cotangents], settings)
    pairs = zip(pulled, shared_axes, strict=True)
    return [each.sum(axes, keepdims=True) if axes else each for each, axes in pairs]


_primitive = Primitive("jaxcov")
_primitive.multiple_results = True
_primitive.def_impl(_run_now)
_primitive.def_abstract_eval(_types)
fancy_primitive_batchers[_primitive] = _batch
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
for _platform in "cpu", "cuda", "rocm", "tpu", None:
    mlir.register_lowering(
        _primitive, functools.partial(_lower, _platform or "other"), platform=_platform
    )
