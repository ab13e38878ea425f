"""`monte_carlo`: the mean of any function of a random key."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr
from jaxtyping import Array, Float, PRNGKeyArray, PyTree, UInt32

from jaxcov import checks, linalg
from jaxcov.simulation import random
from jaxcov.simulation.averaging import Average, Tally, accumulate, moments
from jaxcov.simulation.resuming import Store, check_hosts_agree, load, tally_saver
from jaxcov.simulation.trials import Chunk, Device, Runner, must_trace

Trial = Callable[[PRNGKeyArray], PyTree]

LIVE_ARRAYS = 4  # a trial is taken to hold this many of its largest array at once; affects speed
# A checkpoint keeps the mean of the first few trials, by which an edited function is noticed.
PROBE_TRIALS = 16
PROBE_TOLERANCE = 1e-2  # of their magnitude; another machine's rounding stays well under it


def monte_carlo(
    trial: Trial,
    *,
    trials: int,
    seed: int = 0,
    chunk: int | None = None,
    devices: Sequence[Device] | None = None,
    checkpoint: Store | None = None,
    progress: bool = False,
) -> PyTree:
    """The mean of `trial(key)` over many keys, with its standard error.

    The trials run in chunks on all devices and hosts, in JAX's current precision, and are merged
    in double precision. A trial's key depends on `seed` and its index alone, so `chunk` and
    `devices` change only rounding.

    Args:
        trial: One trial, as a function that `jax.vmap` and `jax.jit` can trace. It takes a JAX
            random key and returns a pytree of arrays: real, complex, integer or boolean.
        trials: How many to average, at least 2.
        seed: Fixes the keys.
        chunk: The most trials that a device takes at a time; by default, what suits its memory.
        devices: Those that share the trials; by default, all.
        checkpoint: A `jaxcov.files.Checkpoint` to resume from and save to.
        progress: Show a progress bar.

    Returns:
        The same tree, with an `Average` of `mean` and `stderr` in place of each array. For a
        complex array, `stderr` is the root mean square of the error's magnitude.

    Raises:
        ValueError: If a count is out of range, `trial` returns no numbers, or the checkpoint is
            from other settings or another function.

    Warns:
        UserWarning: If a mean is not finite, or the job will take over an hour.

    Examples:
        >>> def trial(key):
        ...     return {"square": jax.random.uniform(key) ** 2}
        >>> mean, stderr = monte_carlo(trial, trials=10_000)["square"]
        >>> bool(abs(mean - 1 / 3) < 3 * stderr < 0.01)
        True
    """
    if not callable(trial):
        raise ValueError(f"trial must be a function of a random key, got {trial!r}")
    trials = checks.as_count("trials", trials, 2)
    key_words = random.seed_words(seed, random.MONTE_CARLO_STREAM)
    # Wrapped anew, or JAX would reuse a trace with the old values of its global variables.
    experiment = _Metrics(functools.partial(trial))
    with must_trace("trial"):
        trace = jax.make_jaxpr(experiment.trial, return_shape=True)
        program, shapes = trace(random.as_key(key_words))
    width = sum(_width(leaf) for leaf in jax.tree.leaves(shapes))
    if width == 0:
        raise ValueError("trial returned no numbers; return an array, or a dictionary of arrays")
    if chunk is None:
        chunk = linalg.chunk_length(LIVE_ARRAYS * _largest_array(program.jaxpr))
    runner = Runner([experiment], key_words, trials=trials, chunk=chunk, devices=devices)

    tally = Tally.empty((1, width))
    save = None
    if checkpoint:
        precision = jnp.result_type(float).name
        outputs = str(jax.tree.map(lambda leaf: leaf.shape, shapes))
        settings, stored = load(
            checkpoint, trial=(trial, outputs), trials=trials, seed=seed, precision=precision
        )
        probe_steps = runner.steps(key_words, stop=PROBE_TRIALS)
        probe = accumulate(probe_steps, tally, total=PROBE_TRIALS).average()
        if stored:
            trial_count, (mean, squares, stored_probe) = stored
            _check_same_function(probe, stored_probe)
            tally = Tally(trial_count, mean, squares)
        check_hosts_agree(tally)
        save = tally_saver(checkpoint, settings, trials, probe.mean)

    runner.warn_if_long(key_words, trials - tally.trial_count)
    steps = runner.steps(key_words, first=tally.trial_count)
    tally = accumulate(steps, tally, total=trials, progress=progress, save=save)
    return _as_tree(tally.average(), shapes)


@dataclasses.dataclass(frozen=True)
class _Metrics:
    """The experiment: the `moments` of every real number that a trial returns."""

    trial: Trial

    def __call__(self, words: UInt32[np.ndarray, "2"], chunk: Chunk) -> Float[Array, "4 columns"]:
        results = jax.vmap(self.trial)(random.trial_keys(jnp.asarray(words), chunk.indices))
        columns = []
        for leaf in jax.tree.leaves(results):
            flat = leaf.reshape(len(leaf), math.prod(leaf.shape[1:]))
            columns += [flat.real, flat.imag] if jnp.iscomplexobj(flat) else [flat]
        values = jnp.concatenate([column.astype(float) for column in columns], -1)
        return moments(values, chunk.valid)


def _is_complex(leaf: jax.ShapeDtypeStruct) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.complexfloating)


def _width(leaf: jax.ShapeDtypeStruct) -> int:
    """How many real numbers it holds."""
    return 2 * leaf.size if _is_complex(leaf) else leaf.size


def _largest_array(program: Jaxpr) -> int:
    """The size of the largest array that a program, or one inside it, computes."""
    sizes = [1]
    for equation in program.eqns:
        sizes += [getattr(result.aval, "size", 1) for result in equation.outvars]
        for inner in jax.tree.leaves(equation.params):
            if isinstance(inner, ClosedJaxpr):
                sizes.append(_largest_array(inner.jaxpr))
            elif isinstance(inner, Jaxpr):
                sizes.append(_largest_array(inner))
    return max(sizes)


def _check_same_function(probe: Average, stored_mean: np.ndarray) -> None:
    tolerance = PROBE_TOLERANCE * (abs(probe.mean) + probe.stderr)
    if np.any(abs(probe.mean - stored_mean) > tolerance):
        raise ValueError(
            "the checkpoint is from another function: its first trials gave other values. "
            "It is untouched; undo the change, or use another path"
        )


def _as_tree(average: Average, shapes: PyTree) -> PyTree:
    """Cuts the columns back into the arrays that a trial returns."""
    named_leaves, structure = jax.tree.flatten_with_path(shapes)
    averages = []
    start = 0
    for path, leaf in named_leaves:
        mean = average.mean[0, start : start + _width(leaf)]
        stderr = average.stderr[0, start : start + _width(leaf)]
        start += _width(leaf)
        if not np.isfinite(mean).all():
            warnings.warn(
                f"result{jax.tree_util.keystr(path)} is NaN or infinite in some trials, and so is "
                "its mean; guard it with jnp.where, or use double precision",
                stacklevel=3,
            )
        if _is_complex(leaf):
            mean = mean[: leaf.size] + 1j * mean[leaf.size :]
            stderr = np.hypot(stderr[: leaf.size], stderr[leaf.size :])
        averages.append(Average(mean.reshape(leaf.shape), stderr.reshape(leaf.shape)))
    return jax.tree.unflatten(structure, averages)
