"""Runs trials in chunks over all devices, and reduces each chunk where it was computed."""

import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from jaxcov import checks

AXIS = "trials"
MOST_TRIALS = 2**31  # indices are 32-bit, and the last chunk runs past the end


def stream(
    reduce: Callable[..., Any],
    options: Sequence[Hashable],
    arguments: Any,
    first: int,
    trials: int,
    chunk: int,
    devices: Sequence[Any] | None,
) -> Iterator[tuple[int, list[Any]]]:
    """Per step, its trial count, and `reduce(option, arguments, index, valid)` per option.

    Each device gets at most `chunk` indices, and `reduce` must join them over `AXIS`.
    """
    if checks.as_count("trials", trials, 2) > MOST_TRIALS:
        raise ValueError(f"at most {MOST_TRIALS} trials fit one seed; split them over several")
    mesh = Mesh(np.array(devices or jax.devices()), (AXIS,))
    steps = math.ceil(trials / (checks.as_count("chunk", chunk, 1) * mesh.size))
    size = math.ceil(trials / (steps * mesh.size))
    if first >= trials:
        return
    everywhere = NamedSharding(mesh, PartitionSpec())
    arguments = jax.device_put(_agreed(jax.device_get(arguments), mesh), everywhere)
    with ThreadPoolExecutor() as pool:  # one program compiles while the next is traced
        lowered = (
            _step.lower(reduce, o, mesh, size, arguments, np.zeros(2, "u4")) for o in options
        )
        programs = list(pool.map(lambda program: program.compile(), lowered))
    pending = None  # one step is kept in flight while the host takes in the last
    for start in range(first, trials, size * mesh.size):
        bounds = np.array([start, trials], np.uint32)
        results = [program(arguments, bounds) for program in programs]
        if pending:
            yield jax.device_get(pending)
        pending = min(size * mesh.size, trials - start), results
    if pending:
        yield jax.device_get(pending)


def _agreed(arguments: Any, mesh: Mesh) -> Any:
    """The first host's values. Unlike CPUs round differently, and JAX wants the very same bits."""
    if not mesh.is_multi_process:
        return arguments

    def first(values: np.ndarray) -> np.ndarray:
        size = abs(values[np.isfinite(values)].astype(complex)).max(initial=0)
        slack = 1e-3 * size * (values.dtype.kind in "fc")
        if not np.allclose(values, values[0], rtol=0, atol=slack, equal_nan=True):
            raise ValueError("the hosts were given different sweeps; make the same call on each")
        return values[0]

    return jax.tree.map(first, multihost_utils.process_allgather(arguments))


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _step(
    reduce: Callable[..., Any],
    option: Hashable,
    mesh: Mesh,
    size: int,
    arguments: Any,
    bounds: Array,
) -> Any:
    def local(arguments: Any, bounds: Array) -> Any:
        offset = bounds[0] + jax.lax.axis_index(AXIS).astype(jnp.uint32) * size
        index = offset + jnp.arange(size, dtype=jnp.uint32)
        return reduce(option, arguments, index, index < bounds[1])

    whole = PartitionSpec()
    run = jax.shard_map(local, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    return run(arguments, bounds)


def seed_words(seed: int, stream_number: int) -> np.ndarray:
    """Key data for one of a seed's independent streams, whatever JAX's default generator is."""
    return np.random.SeedSequence([checks.as_count("seed", seed, 0), stream_number]).generate_state(
        2
    )


def as_key(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def moments(values: Array, valid: Array) -> Array:
    """The mean over valid trials, on the first axis, and the sum of squares about it.

    The squares are relative to the mean's size, which keeps any unit within single precision.
    """
    valid = valid[:, None]
    mean = jax.lax.psum(jnp.where(valid, values, 0).sum(0), AXIS) / jax.lax.psum(valid.sum(), AXIS)
    deviations = jnp.where(valid, (values - mean) / jnp.where(mean == 0, 1, mean), 0)
    return jnp.stack([mean, jax.lax.psum((deviations**2).sum(0), AXIS)])


def merge(done: int, tally: np.ndarray, count: int, new: np.ndarray) -> np.ndarray:
    """Adds a step's `moments` to the running mean and sum of squares, in double precision."""
    mean, relative = new.astype(float)
    shift, share = mean - tally[0], count / (done + count)
    return tally + [shift * share, relative * mean**2 + shift**2 * done * share]
