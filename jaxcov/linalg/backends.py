"""Which back end runs a call. Each registers what it implements, in a file of its own."""

import collections
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import numpy as np

from jaxcov.linalg.operations import Arrays, Operation, Settings

Backend = Literal["auto", "xla", "simd", "cuda"]

# `with using("xla")` keeps to the definitions, and a back end's name forces that one where it can
# run. JAX makes the value part of its caches' keys.
using = jax.make_user_context(default_value="auto")


class Call(NamedTuple):
    """What a back end is told of one call."""

    operation: Operation
    settings: Settings
    batch_size: int
    lengths: dict[str, int]  # of the core axes, by name
    dtype: np.dtype  # of the data
    entries: int  # in one batch element of the largest operand or result
    is_forced: bool = False  # the user named this back end, so speed is no reason to decline


class Implementation(NamedTuple):
    backend: str
    platform: str
    when: Callable[[Call], bool]
    # Operands and results have one batch axis. An operand that the batch shares has length 1 there.
    run: Callable[[Call, Arrays], Arrays]


IMPLEMENTATIONS: dict[str, list[Implementation]] = collections.defaultdict(list)
# For each back end, what says why it cannot run here, or gives None.
OBSTACLES: dict[str, Callable[[], str | None]] = {}


def implement(operation: str, implementation: Implementation) -> None:
    """Offers a faster copy of an operation. Of those that accept a call, the latest is used.

    Args:
        operation: Its name in the table.
        implementation: The copy, with the platform and the calls that it is for. Programs that
            were compiled earlier do not change.
    """
    IMPLEMENTATIONS[operation].insert(0, implementation)


def choose(call: Call, platform: str) -> Implementation | None:
    """The implementation for a call, or None for the definition."""
    for each in IMPLEMENTATIONS[call.operation.name]:
        is_forced = using.value == each.backend
        is_allowed = each.platform == platform and (is_forced or using.value == "auto")
        if is_allowed and each.when(call._replace(is_forced=is_forced)):
            return each
    return None


def check_backend(backend: str) -> None:
    """Checks the name of a back end.

    Args:
        backend: What the user asked for.

    Raises:
        ValueError: If there is no such back end, or it cannot run here.
    """
    names = "auto", "xla", *OBSTACLES
    if backend not in names:
        *first, last = (f'"{name}"' for name in names)
        raise ValueError(f"backend must be {', '.join(first)} or {last}, got {backend!r}")
    if backend in OBSTACLES and (obstacle := OBSTACLES[backend]()):
        raise ValueError(f'{obstacle}. backend="auto" runs without it')
