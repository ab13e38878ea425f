"""Runs trials in chunks over all devices, and reduces each chunk where it was computed."""

import contextlib
import functools
import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, UInt32

from jaxcov import checks

AXIS = "trials"  # the mesh axis along which the devices share the trials
MAX_TRIALS = 2**31  # indices are 32-bit, and the last chunk runs past the end
# A tolerance, relative to an array's largest entry. Hosts that differ by more were given different
# arguments, and did not merely round differently.
MAX_HOST_DIFFERENCE = 1e-3

SECONDS_PER_HOUR = 3600
HOURS_PER_DAY = 24
MAX_QUIET_HOURS = 1  # a longer job says so before it starts
TIMED_STEPS = 2  # the first also pays for loading the program
MIN_STEPS_TO_TIME = 200  # so that the timed steps add at most 1% to a job

Device: TypeAlias = jax.Device  # type: ignore[valid-type]  # JAX gives it no static type
Inputs = TypeVar("Inputs")  # a pytree of arrays, of which every device gets a copy


class Chunk(NamedTuple):
    """The trials that one device runs in one step."""

    indices: UInt32[Array, " trials"]
    valid: Bool[Array, " trials"]  # False past the last trial, where the last step may reach


class Step(NamedTuple):
    """What all the devices together found in one step."""

    trial_count: int
    results: list[np.ndarray]  # one for each experiment


@contextlib.contextmanager
def must_trace(name: str) -> Iterator[None]:
    """Explains the failure of a user's function that looks at the values of its argument."""
    try:
        yield
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise ValueError(
            f"{name} cannot be compiled: write it with jax.numpy in place of NumPy, and with "
            "jnp.where in place of an `if` on the data"
        ) from error


class Runner(Generic[Inputs]):
    """Compiled experiments, which can be run on any inputs of the same shapes.

    Args:
        experiments: Each is traced as `experiment(inputs, chunk)`, and must join the devices'
            results over `AXIS`. Each is a program of its own, and equal ones share a compilation.
        inputs: An example of what the experiments share.
        trials: The count of the whole job, which with `chunk` and `devices` sets a step's size.
        chunk: The most trials that a device takes at a time.
        devices: None for all of them.

    Raises:
        ValueError: If a count is out of range, or the hosts were given different inputs.
    """

    def __init__(
        self,
        experiments: Sequence[Callable[[Inputs, Chunk], Array]],
        inputs: Inputs,
        *,
        trials: int,
        chunk: int,
        devices: Sequence[Device] | None,
    ) -> None:
        self.trials = checks.as_count("trials", trials, 2)
        if self.trials > MAX_TRIALS:
            raise ValueError(f"at most {MAX_TRIALS} trials fit one seed; split them over several")
        self._mesh = Mesh(np.array(devices or jax.devices()), (AXIS,))
        step_count = math.ceil(trials / (checks.as_count("chunk", chunk, 1) * self._mesh.size))
        trials_per_device = math.ceil(trials / (step_count * self._mesh.size))
        self._trials_per_step = trials_per_device * self._mesh.size
        inputs = self._placed(inputs)
        with self._own_mesh():
            self._programs = _compile(experiments, inputs, self._mesh, trials_per_device)

    def steps(self, inputs: Inputs, first: int = 0, stop: int | None = None) -> Iterator[Step]:
        """Runs the trials from `first` up to `stop` or the end, and yields each step's results."""
        stop = self.trials if stop is None else stop
        inputs = self._placed(inputs)
        # The devices start on each step before the host takes in the one before, so never wait.
        in_flight = None
        for start in range(first, stop, self._trials_per_step):
            start_and_stop = np.array([start, stop], np.uint32)
            with self._own_mesh():
                results = [program(inputs, start_and_stop) for program in self._programs]
            if in_flight is not None:
                yield jax.device_get(in_flight)
            in_flight = Step(min(self._trials_per_step, stop - start), results)
        if in_flight is not None:
            yield jax.device_get(in_flight)

    def warn_if_long(self, inputs: Inputs, trials: int) -> None:
        """Times a step, and warns if that many trials would take over `MAX_QUIET_HOURS`."""
        step_count = trials / self._trials_per_step
        if step_count < MIN_STEPS_TO_TIME:
            return
        step_seconds = math.inf
        for _ in range(TIMED_STEPS):
            started = time.perf_counter()
            list(self.steps(inputs, stop=self._trials_per_step))
            step_seconds = min(step_seconds, time.perf_counter() - started)
        hours = step_count * step_seconds / SECONDS_PER_HOUR
        if hours > MAX_QUIET_HOURS:
            is_days = hours > 2 * HOURS_PER_DAY
            wait = f"{hours / HOURS_PER_DAY:,.0f} days" if is_days else f"{hours:.1f} hours"
            warnings.warn(
                f"these {trials:,} trials will take about {wait}; to shorten that, ask for fewer "
                "trials or a higher pfa, leave out iterative estimators, or add devices",
                stacklevel=3,
            )

    def _own_mesh(self) -> contextlib.AbstractContextManager:
        """In place of any that the user has given to `jax.set_mesh`."""
        is_set = not jax.sharding.get_abstract_mesh().empty
        return jax.set_mesh(self._mesh) if is_set else contextlib.nullcontext()

    def _placed(self, inputs: Inputs) -> Inputs:
        with self._own_mesh():
            inputs = _agreed_between_hosts(jax.device_get(inputs), self._mesh)
            return jax.device_put(inputs, NamedSharding(self._mesh, PartitionSpec()))


def _compile(
    experiments: Sequence[Callable[[Inputs, Chunk], Array]],
    inputs: Inputs,
    mesh: Mesh,
    trials_per_device: int,
) -> list[jax.stages.Compiled]:
    """A program for each experiment. One compiles in a thread while the next is traced."""
    start_and_stop = np.zeros(2, np.uint32)
    compilations = []
    with ThreadPoolExecutor() as pool:
        for experiment in experiments:
            lowered = _step.lower(experiment, mesh, trials_per_device, inputs, start_and_stop)
            compilations.append(pool.submit(lowered.compile))
    return [compilation.result() for compilation in compilations]


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _step(
    experiment: Callable[[Inputs, Chunk], Array],
    mesh: Mesh,
    trials_per_device: int,
    inputs: Inputs,
    start_and_stop: UInt32[Array, "2"],
) -> Array:
    def on_device(inputs: Inputs, start_and_stop: UInt32[Array, "2"]) -> Array:
        start = start_and_stop[0]
        stop = start_and_stop[1]
        own_start = start + jax.lax.axis_index(AXIS).astype(jnp.uint32) * trials_per_device
        indices = own_start + jnp.arange(trials_per_device, dtype=jnp.uint32)
        return experiment(inputs, Chunk(indices, valid=indices < stop))

    copied = PartitionSpec()
    on_all = jax.shard_map(on_device, mesh=mesh, in_specs=copied, out_specs=copied, check_vma=False)
    return on_all(inputs, start_and_stop)


def _agreed_between_hosts(inputs: Inputs, mesh: Mesh) -> Inputs:
    """The first host's values. Unlike CPUs round differently, and JAX wants the very same bits."""
    if not mesh.is_multi_process:
        return inputs
    return jax.tree.map(_from_first_host, multihost_utils.process_allgather(inputs))


def _from_first_host(by_host: np.ndarray) -> np.ndarray:
    tolerance = 0.0
    if by_host.dtype.kind in "fc":
        largest = abs(by_host[np.isfinite(by_host)].astype(complex)).max(initial=0)
        tolerance = MAX_HOST_DIFFERENCE * largest
    if not np.allclose(by_host, by_host[0], rtol=0, atol=tolerance, equal_nan=True):
        raise ValueError("the hosts were given different sweeps; make the same call on each")
    return by_host[0]
