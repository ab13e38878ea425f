"""Leading axes: flattening them, walking them in chunks, and spreading them over devices."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Int, PyTree

from jaxcov import checks
from jaxcov._autodiff.markers import first_order_only
from jaxcov.linalg import platforms

Result = TypeVar("Result")
Shape = tuple[int, ...]


def with_equal_ranks(arrays: Sequence[Array]) -> list[Array]:
    """Puts axes of length 1 in front of each array that has fewer axes than another."""
    rank = max(array.ndim for array in arrays)
    return [jax.lax.expand_dims(array, range(rank - array.ndim)) for array in arrays]


def flat_batch(function: Callable[..., Result], *operands: Array) -> Result:
    """Calls `function` on (batch or 1, rows, columns) arrays, and restores the leading axes.

    Axes added by `vmap` join the batch, so that `function` picks its back end and chunk size
    for the real amount of work. Not differentiable: use it inside a `custom_jvp`.
    """

    def on_one_device(*operands: Array) -> Result:
        batch = jnp.broadcast_shapes(*(operand.shape[:-2] for operand in operands))
        results = function(*(_flattened(operand, batch) for operand in operands))
        return jax.tree.map(lambda result: result.reshape(batch + result.shape[1:]), results)

    @jax.custom_batching.custom_vmap
    def whole(*operands: Array) -> Result:
        return over_shards(on_one_device, operands, core_axes=[2 for _ in operands])

    @whole.def_vmap
    def whole_vmap(size: int, is_mapped: Sequence[bool], *operands: Array) -> tuple[Result, PyTree]:
        with_new_axis = [
            operand if mapped else operand[None]
            for operand, mapped in zip(operands, is_mapped, strict=True)
        ]
        results = whole(*with_new_axis)
        return results, jax.tree.map(lambda _: True, results)

    return whole(*with_equal_ranks(first_order_only(operands)))


def _flattened(operand: Array, batch: Shape) -> Array:
    """With one batch axis, which has length 1 for a matrix that the whole batch shares."""
    matrix_shape = operand.shape[-2:]
    is_shared = math.prod(operand.shape[:-2]) == 1 and 0 not in batch
    if is_shared:
        return operand.reshape(1, *matrix_shape)
    return jnp.broadcast_to(operand, batch + matrix_shape).reshape(math.prod(batch), *matrix_shape)


def over_shards(
    function: Callable[..., Result], args: Sequence[checks.AnyArray], core_axes: Sequence[int]
) -> Result:
    """Runs a function on each device's own part, if an argument's leading axes are sharded.

    XLA would gather the batch for an FFI call or a loop. The sharding of a concrete array is
    always visible; that of a traced one is visible on a mesh with explicit axes.

    Args:
        function: It must treat each batch element on its own.
        args: Its arguments, whose batch shapes broadcast.
        core_axes: For each argument, how many trailing axes are not batch axes.

    Returns:
        `function(*args)`, sharded like the first argument that has the whole batch and is sharded.
    """
    _check_no_symbols(args)
    for arg, core in zip(args, core_axes, strict=True):
        is_traced = isinstance(arg, jax.core.Tracer)
        # A NumPy array has no sharding.
        sharding = jax.typeof(arg).sharding if is_traced else getattr(arg, "sharding", None)
        if not isinstance(sharding, NamedSharding):
            continue
        batch = _batch_shape(arg, core)
        batches = list(map(_batch_shape, args, core_axes))
        if batch != jnp.broadcast_shapes(*batches):
            continue
        mesh_axes = _mesh_axes(sharding, len(batch))
        if not any(mesh_axes):
            continue

        specs = tuple(_batch_spec(own_batch, mesh_axes) for own_batch in batches)
        shardings = tuple(NamedSharding(sharding.mesh, spec) for spec in specs)
        if is_traced:
            placed = jax.sharding.reshard(tuple(args), shardings)
        else:
            placed = jax.device_put(tuple(args), shardings)
        return jax.shard_map(
            function, mesh=sharding.mesh, in_specs=specs, out_specs=PartitionSpec(*mesh_axes)
        )(*placed)
    return function(*args)


def _batch_shape(array: checks.AnyArray, core_axes: int) -> Shape:
    return array.shape[: array.ndim - core_axes]


def _mesh_axes(sharding: NamedSharding, batch_rank: int) -> list[str | None]:
    """For each batch axis, the axis of the mesh that it is split over, or None."""
    spec = sharding.spec  # it may leave out trailing axes that are not split
    return [spec[axis] if axis < len(spec) else None for axis in range(batch_rank)]


def _batch_spec(batch: Shape, mesh_axes: list[str | None]) -> PartitionSpec:
    """Splits this batch shape like the whole one, except along the axes where it broadcasts."""
    own_axes = mesh_axes[len(mesh_axes) - len(batch) :]
    pairs = zip(batch, own_axes, strict=True)
    return PartitionSpec(*(None if length == 1 else axis for length, axis in pairs))


def _check_no_symbols(args: Sequence[checks.AnyArray]) -> None:
    """A length may be unknown only in `jaxcov.export`, where it chooses no back end."""
    if not platforms.exporting.value:
        checks.check_fixed_shapes(*[arg.shape for arg in args])


def in_ranges(chunk: Callable[[Int[Array, ""], int], Result], total: int, limit: int) -> Result:
    """Works through some items in equal ranges, in one compiled loop.

    The last range overlaps the one before, which saves a padded copy and a second compilation.

    Args:
        chunk: `chunk(start, size)` gives a pytree of arrays, each with `size` on its first axis.
        total: How many items there are. In `jaxcov.export` it may be a symbol.
        limit: The most items in one range.

    Returns:
        The same pytree, with `total` on each first axis.
    """
    origin = jnp.zeros((), int)
    if _fits(total, limit):
        return chunk(origin, total)
    range_count = _divide_up(total, limit)
    is_symbolic = jax.export.is_symbolic_dim(total)
    # For a symbol, JAX must be able to prove that the size is within both `total` and `limit`.
    size = jax.core.min_dim(total, limit) if is_symbolic else _divide_up(total, range_count)

    def fill_range(index: Int[Array, ""], results: Result) -> Result:
        start = jnp.minimum(index * size, total - size)
        paste = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(paste, results, chunk(start, size))

    def blank_like(part: Array) -> Array:
        # Unlike zeros, zeros_like keeps the axes that its argument varies over inside shard_map.
        return jnp.zeros_like(part, shape=(total, *part.shape[1:]))

    blank = jax.tree.map(blank_like, chunk(origin, size))
    if not is_symbolic:
        return jax.lax.fori_loop(0, range_count, fill_range, blank)
    # With a symbol for its length, only a scan has a gradient.
    filled, _ = jax.lax.scan(
        lambda results, index: (fill_range(index, results), None), blank, jnp.arange(range_count)
    )
    return filled


def in_chunks(function: Callable[..., Result], limit: int, *args: Array) -> Result:
    """Calls a function on part of a batch at a time, which bounds the memory that it needs.

    Args:
        function: It must treat each entry of the first axis on its own.
        limit: The most entries in one call.
        *args: Its arguments. One whose first axis is 1 goes whole to every call.

    Returns:
        `function(*args)`.
    """
    total = batch_size(args)
    if _fits(total, limit):
        return function(*args)
    # Held as plain rows, or XLA copies a whole argument into the layout that LAPACK wants.
    tables = [arg.reshape(arg.shape[0], math.prod(arg.shape[1:])) for arg in args]

    def chunk(start: Int[Array, ""], size: int) -> Result:
        parts = []
        for table, arg in zip(tables, args, strict=True):
            is_shared = arg.shape[0] == 1
            rows = table if is_shared else jax.lax.dynamic_slice_in_dim(table, start, size)
            parts.append(rows.reshape(rows.shape[0], *arg.shape[1:]))
        return function(*parts)

    return in_ranges(chunk, total, limit)


def batch_size(operands: Sequence[Array]) -> int:
    """The length of the first axis, along which an operand of length 1 is shared."""
    (size,) = jnp.broadcast_shapes(*(operand.shape[:1] for operand in operands))
    return size


def _fits(total: int, limit: int) -> bool:
    """Whether `total`, which may be a symbol, is sure to be within the limit."""
    return jax.core.max_dim(total, limit) == limit


def _divide_up(top: int, bottom: int) -> int:
    return (top + bottom - 1) // bottom
