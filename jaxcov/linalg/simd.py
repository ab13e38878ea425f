"""Loads the CPU kernel on first use, and calls it."""

import ctypes
import functools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

FOLDER = Path(__file__).parent / "kernel"
VECTOR_BYTES = {"portable": 16, "avx2": 32, "avx512": 64}
# The order matches `Operation` in kernel/job.h.
OPERATIONS = (
    *("eigh", "nearest", "likeliest", "project", "tangent", "cotangent"),
    *("gram", "outer", "inner", "power", "combine"),
    *("strongest", "slide", "support", "filter", "normal", "principal"),
)


class Status(NamedTuple):
    instruction_set: str | None  # None where there is no kernel
    reason: str


@functools.cache
def status() -> Status:
    wanted = os.environ.get("JAXCOV_SIMD", "").lower()
    if wanted not in ("", "off", *VECTOR_BYTES):
        raise ValueError(f"JAXCOV_SIMD={wanted}: use off, portable, avx2 or avx512, or unset it")
    if wanted == "off":
        return Status(None, "JAXCOV_SIMD=off is set")
    if not (path := FOLDER / "libjaxcov.so").exists():
        excuse = FOLDER / "not-built.txt"
        cause = f" ({excuse.read_text(encoding='utf-8')})" if excuse.exists() else ""
        return Status(None, f"it was not built{cause}; install a C++17 compiler and reinstall")
    try:
        library = ctypes.CDLL(str(path))
        jax.ffi.register_ffi_target("jaxcov", jax.ffi.pycapsule(library.jaxcov_kernel), "cpu")
    except (OSError, RuntimeError) as error:
        return Status(None, f"it does not load ({error}); reinstall jaxcov")
    names = list(VECTOR_BYTES)
    widest = library.jaxcov_widest()
    if wanted and names.index(wanted) < widest:
        library.jaxcov_allow(names.index(wanted))
        return Status(wanted, f"JAXCOV_SIMD={wanted} is set")
    return Status(names[widest], "the widest that this CPU runs")


def call(operation: str, results: Sequence[jax.ShapeDtypeStruct], *operands: Array) -> list[Array]:
    """Operands and results have the shape (batch, rows, columns); an operand's batch may be 1."""
    # Inside shard_map the results vary over every axis that an operand does; ffi_call must be told.
    mixed = sum(jnp.zeros_like(operand, shape=(), dtype=jnp.int32) for operand in operands)
    types = [jax.typeof(mixed).update(shape=r.shape, dtype=r.dtype) for r in results]
    kernel = jax.ffi.ffi_call("jaxcov", types)
    return list(kernel(*operands, operation=np.int32(OPERATIONS.index(operation))))
