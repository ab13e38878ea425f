"""Where a CPU's program differs from a GPU's: the branches that it takes, and its chunk sizes.

Every such choice is made here, so that one switch covers them all. With the environment variable
JAXCOV_AS_GPU=1, a CPU runs the program that a GPU would get.
"""

import functools
import os
from collections.abc import Callable
from typing import TypeVar

import jax
from jaxtyping import Array, Bool, PyTree

Result = TypeVar("Result")

# How many numbers to work on at a time: about what a CPU's cache holds, and what fills a GPU.
CPU_CHUNK_ENTRIES = 2**20
ACCELERATOR_CHUNK_ENTRIES = 2**24

# `with exporting(True)` traces a program for another process, which has no kernel. JAX makes the
# value part of its caches' keys, so nothing that was traced outside is used again inside.
exporting = jax.make_user_context(default_value=False)


@functools.cache
def runs_as_gpu() -> bool:
    """Whether JAXCOV_AS_GPU is on. It is read once, as compiled programs outlive a change."""
    setting = os.environ.get("JAXCOV_AS_GPU", "")
    if setting not in ("", "0", "1"):
        raise ValueError(f"JAXCOV_AS_GPU={setting}: use 1 or 0, or unset it")
    return setting == "1"


def program_for(platform: str) -> str:
    """Whose back ends a platform gets, which under the switch are not a CPU's own."""
    return "cpu as gpu" if platform == "cpu" and runs_as_gpu() else platform


def platform_of(array: Array) -> str:
    """Where a concrete array is, such as "cpu" or "gpu"."""
    return next(iter(array.devices())).platform


def per_platform(
    *operands: Array, cpu: Callable[..., Result], default: Callable[..., Result]
) -> Result:
    """`jax.lax.platform_dependent`, under the switch. The branches must agree up to rounding."""
    if runs_as_gpu():
        return default(*operands)
    return jax.lax.platform_dependent(*operands, cpu=cpu, default=default)


def if_needed(
    needed: Bool[Array, ""], step: Callable[..., Result], state: Result, *operands: PyTree
) -> Result:
    """`step(state, *operands)`, which must return `state` as it was unless it is `needed`.

    A CPU then skips it. Other devices always run it, as a branch would make the host wait.
    """

    def always() -> Result:
        return step(state, *operands)

    return per_platform(cpu=lambda: jax.lax.cond(needed, always, lambda: state), default=always)


def by_platform(function: Callable[[str], Result], like: Array) -> Result:
    """Calls a function with the name of the platform that will run it, for `chunk_length`.

    Args:
        function: It takes a name such as "cpu" or "gpu".
        like: An array that is on that platform. If it is traced, the program gets a version for a
            CPU and one for the rest.

    Returns:
        `function(platform)`.
    """
    if not isinstance(like, jax.core.Tracer):
        return function(platform_of(like))
    return per_platform(cpu=lambda: function("cpu"), default=lambda: function("gpu"))


def chunk_length(entries: int, platform: str | None = None) -> int:
    """How many items to take at a time.

    Args:
        entries: How many numbers are in one item's working set.
        platform: Where the work runs. By default, JAX's default back end.

    Returns:
        A count of at least 1.
    """
    if exporting.value:  # then many of these chunks run side by side, one for each batch element
        budget = CPU_CHUNK_ENTRIES
    elif runs_as_gpu() or (platform or jax.default_backend()) != "cpu":
        budget = ACCELERATOR_CHUNK_ENTRIES
    else:
        budget = CPU_CHUNK_ENTRIES
    return max(budget // max(entries, 1), 1)
