"""Loads the CPU kernel on first use, proves it, and calls it."""

import ctypes
import functools
import os
import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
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
        # With the back end started, registration is not put off to a time when it would stop JAX.
        cpu = jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return Status(None, "JAX has no CPU back end")
    try:
        library = ctypes.CDLL(str(path))
        jax.ffi.register_ffi_target("jaxcov", jax.ffi.pycapsule(library.jaxcov_kernel), "cpu")
        with ThreadPoolExecutor(1) as pool:  # a thread of its own is outside the caller's tracing
            pool.submit(_prove, cpu).result()
    except Exception as error:  # a later jaxlib may object in any way
        cause = str(error).strip().partition("\n")[0]
        reason = (
            f"it does not run with JAX {jax.__version__} ({cause}); reinstall or upgrade jaxcov"
        )
        warnings.warn(
            f"jaxcov runs on XLA, which is slower, and not its kernel: {reason}", stacklevel=2
        )
        return Status(None, reason)
    names = list(VECTOR_BYTES)
    widest = library.jaxcov_widest()
    if wanted and names.index(wanted) < widest:
        library.jaxcov_allow(names.index(wanted))
        return Status(wanted, f"JAXCOV_SIMD={wanted} is set")
    return Status(names[widest], "the widest that this CPU runs")


def _prove(cpu: jax.Device) -> None:
    rows = jax.device_put(np.array([[[3, 4]]], np.float32), cpu)
    square = jax.jit(lambda rows: call("gram", [jax.ShapeDtypeStruct((1, 1, 1), rows.dtype)], rows))
    if (found := square(rows)[0].item()) != 25:
        raise RuntimeError(f"it gives {found} for 3^2 + 4^2")


def call(operation: str, results: Sequence[jax.ShapeDtypeStruct], *operands: Array) -> list[Array]:
    """Operands and results have the shape (batch, rows, columns); an operand's batch may be 1."""
    # Inside shard_map the results vary over every axis that an operand does; ffi_call must be told.
    mixed = sum(jnp.zeros_like(operand, shape=(), dtype=jnp.int32) for operand in operands)
    types = [jax.typeof(mixed).update(shape=r.shape, dtype=r.dtype) for r in results]
    kernel = jax.ffi.ffi_call("jaxcov", types)
    return list(kernel(*operands, operation=np.int32(OPERATIONS.index(operation))))
