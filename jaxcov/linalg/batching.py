"""Leading axes: flattening them, walking them in chunks, and spreading them over devices."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Int

from jaxcov import checks
from jaxcov.linalg import platforms

Result = TypeVar("Result")
Shape = tuple[int, ...]


def flattened(operand: Array, batch: Shape) -> Array:
    """With one batch axis, which has length 1 for an operand that the whole batch shares."""
    core = operand.shape[len(batch) :]
    is_shared = math.prod(operand.shape[: len(batch)]) == 1 and 0 not in batch
    if is_shared:
        return operand.reshape(1, *core)
    return jnp.broadcast_to(operand, batch + core).reshape(math.prod(batch), *core)


def shared_axes(operands: Sequence[Array], batch: Shape) -> list[Shape]:
    """For each operand, the batch axes along which it is broadcast."""
    axes = range(len(batch))
    return [tuple(axis for axis in axes if each.shape[axis] != batch[axis]) for each in operands]


def varying_alike(operands: Sequence[Array]) -> Sequence[Array]:
    """Inside shard_map, gives each operand a type that says it varies wherever any of them does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return operands
    ones = [jnp.ones_like(operand, jnp.int32, shape=()) for operand in operands]
    one = functools.reduce(jnp.multiply, ones)
    return [
        operand if jax.typeof(own) == jax.typeof(one) else operand * one.astype(operand.dtype)
        for operand, own in zip(operands, ones, strict=True)
    ]


def typed_like(
    operands: Sequence[jax.core.ShapedArray], results: Sequence[jax.ShapeDtypeStruct]
) -> list[jax.core.ShapedArray]:
    """The results' types, on the operands' mesh and varying over its devices as they do."""
    like = next((each for each in operands if not each.sharding.mesh.empty), operands[0])
    whole = like.sharding.update(spec=PartitionSpec())
    return [
        like.update(shape=each.shape, dtype=each.dtype, sharding=whole, weak_type=False)
        for each in results
    ]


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
