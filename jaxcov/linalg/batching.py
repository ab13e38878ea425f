"""Leading axes: flattening them, walking them in chunks, and spreading them over devices."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array

from jaxcov._autodiff.arithmetic import first_order_only

Result = TypeVar("Result")


def flat_batch(function: Callable[..., Result], *args: Array) -> Result:
    """Calls `function` on (batch or 1, rows, columns) arrays, and restores the leading axes.

    Axes added by `vmap` join the batch, so that `function` picks its back end and chunk size
    for the real amount of work. Not differentiable: use it inside a `custom_jvp`.
    """

    def flattened(*args: Array) -> Result:
        batch = jnp.broadcast_shapes(*(arg.shape[:-2] for arg in args))

        def flatten(arg: Array) -> Array:
            core = arg.shape[-2:]
            if math.prod(arg.shape[:-2]) == 1 and 0 not in batch:
                return arg.reshape(1, *core)
            return jnp.broadcast_to(arg, batch + core).reshape(math.prod(batch), *core)

        results = function(*map(flatten, args))
        return jax.tree.map(lambda r: r.reshape(batch + r.shape[1:]), results)

    @jax.custom_batching.custom_vmap
    def whole(*args: Array) -> Result:
        return over_shards(flattened, args, [2] * len(args))

    @whole.def_vmap
    def _(size: int, batched: Sequence[bool], *args: Array) -> tuple[Result, Any]:
        results = whole(*(a if b else a[None] for a, b in zip(args, batched, strict=True)))
        return results, jax.tree.map(lambda _: True, results)

    args = first_order_only(args)
    rank = max(arg.ndim for arg in args)
    return whole(*(jax.lax.expand_dims(arg, range(rank - arg.ndim)) for arg in args))


def over_shards(
    function: Callable[..., Result], args: Sequence[Array], core_axes: Sequence[int]
) -> Result:
    """Runs `function` on each device's own part, if an argument's leading axes are sharded.

    XLA would gather the batch for an FFI call or a loop. The sharding of a concrete array is
    always visible; that of a traced one is visible on a mesh with explicit axes.
    """
    batches = [arg.shape[: arg.ndim - core] for arg, core in zip(args, core_axes, strict=True)]
    for arg, batch in zip(args, batches, strict=True):
        traced = isinstance(arg, jax.core.Tracer)
        sharding = jax.typeof(arg).sharding if traced else arg.sharding
        if not isinstance(sharding, NamedSharding) or batch != jnp.broadcast_shapes(*batches):
            continue
        names = (*sharding.spec, *[None] * arg.ndim)[: len(batch)]
        if not any(names):
            continue
        specs = tuple(
            PartitionSpec(*(None if own[i] == 1 else names[i] for i in range(-len(own), 0)))
            for own in batches
        )
        place: Any = jax.sharding.reshard if traced else jax.device_put
        placed = place(tuple(args), tuple(NamedSharding(sharding.mesh, spec) for spec in specs))
        return jax.shard_map(
            function, mesh=sharding.mesh, in_specs=specs, out_specs=PartitionSpec(*names)
        )(*placed)
    return function(*args)


def chunk_length(entries: int, platform: str | None = None) -> int:
    """How many items, each with a working set of this many numbers, to take at a time."""
    on_cpu = (platform or jax.default_backend()) == "cpu"
    return max((2**20 if on_cpu else 2**24) // max(entries, 1), 1)  # a cache, or a full GPU


def by_platform(function: Callable[[str], Result], like: Array) -> Result:
    """`function(platform)` for where `like` is or, if it is traced, for where the program runs."""
    if not isinstance(like, jax.core.Tracer):
        return function(next(iter(like.devices())).platform)
    return jax.lax.platform_dependent(cpu=lambda: function("cpu"), default=lambda: function("gpu"))


def in_ranges(chunk: Callable[[Array, int], Result], total: int, limit: int) -> Result:
    """Joins `chunk(start, size)` over ranges of at most `limit` that cover `total` items.

    The last range overlaps the one before, which saves a padded copy and a second compilation.
    """
    origin = jnp.zeros((), int)
    if total <= limit:
        return chunk(origin, total)
    steps = math.ceil(total / limit)
    size = math.ceil(total / steps)

    def step(i: Array, results: Result) -> Result:
        start = jnp.minimum(i * size, total - size)
        paste = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(paste, results, chunk(start, size))

    # Unlike zeros, zeros_like keeps the axes that its argument varies over inside shard_map.
    sample = chunk(origin, size)
    blank = jax.tree.map(lambda r: jnp.zeros_like(r, shape=(total, *r.shape[1:])), sample)
    return jax.lax.fori_loop(0, steps, step, blank)


def in_chunks(function: Callable[..., Result], limit: int, *args: Array) -> Result:
    """`function(*args)`, at most `limit` entries of the first axis at a time.

    An argument whose first axis is 1 goes whole to every call.
    """
    total = max(len(arg) for arg in args)
    if total <= limit:
        return function(*args)
    # Held as plain rows, or XLA copies a whole argument into the layout that LAPACK wants.
    rows = [arg.reshape(len(arg), -1) for arg in args]

    def chunk(start: Array, size: int) -> Result:
        parts = (r if len(r) == 1 else jax.lax.dynamic_slice_in_dim(r, start, size) for r in rows)
        return function(*(p.reshape(-1, *a.shape[1:]) for p, a in zip(parts, args, strict=True)))

    return in_ranges(chunk, total, limit)
