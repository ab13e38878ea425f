"""Loads the CPU kernel on first use, proves it, and calls it."""

import ctypes
import functools
import os
import re
import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

FOLDER_OF_SOURCES = Path(__file__).parent / "kernel"
FOLDER = FOLDER_OF_SOURCES  # of the library. The tests point it at other builds
FFI_TARGET = "jaxcov"
# The width of a SIMD register in each instruction set. The library numbers them in this order.
VECTOR_BYTES = {"portable": 16, "avx2": 32, "avx512": 64}


class Status(NamedTuple):
    instruction_set: str | None  # None where there is no kernel
    reason: str


@functools.cache
def status() -> Status:
    """Which build of the kernel is in use, and why. The first call loads it.

    The environment variable JAXCOV_SIMD turns the kernel off, or names a narrower instruction set.
    """
    requested = os.environ.get("JAXCOV_SIMD", "").lower()
    if requested not in ("", "off", *VECTOR_BYTES):
        raise ValueError(f"JAXCOV_SIMD={requested}: use off, portable, avx2 or avx512, or unset it")
    if requested == "off":
        return Status(None, "JAXCOV_SIMD=off is set")
    path = FOLDER / "libjaxcov.so"
    if not path.exists():
        return Status(None, _why_not_built())
    try:
        # With the back end started, registration is not put off to a time when it would stop JAX.
        cpu = jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return Status(None, "JAX has no CPU back end")

    try:
        library = _load(path, cpu)
    except Exception as error:  # a later jaxlib may object in any way
        first_line, _, _ = str(error).strip().partition("\n")
        reason = f"it does not run with JAX {jax.__version__} ({first_line}); {_remedy()}"
        warnings.warn(
            f"jaxcov runs on XLA, which is slower, and not its kernel: {reason}", stacklevel=2
        )
        return Status(None, reason)
    return _choose_instruction_set(library, requested)


def _remedy() -> str:
    """XLA refuses a kernel from newer headers than its own, which pip would only fetch again."""
    note = FOLDER / "built-on.txt"  # left by the build
    built_on = note.read_text(encoding="utf-8") if note.exists() else ""
    if tuple(map(int, re.findall(r"\d+", built_on)[:3])) > jax.__version_info__:
        return (
            f"it was built on jaxlib {built_on}, so upgrade JAX to that, or build it on yours: "
            "pip install hatchling, and then reinstall jaxcov with --no-build-isolation"
        )
    return "reinstall or upgrade jaxcov"


def _why_not_built() -> str:
    note = FOLDER / "not-built.txt"  # left by the build hook
    cause = f" ({note.read_text(encoding='utf-8')})" if note.exists() else ""
    return f"it was not built{cause}; install a C++17 compiler and reinstall"


def _load(path: Path, cpu: jax.Device) -> ctypes.CDLL:
    library = ctypes.CDLL(str(path))
    jax.ffi.register_ffi_target(FFI_TARGET, jax.ffi.pycapsule(library.jaxcov_kernel), "cpu")
    with ThreadPoolExecutor(1) as pool:  # a thread of its own is outside the caller's tracing
        pool.submit(_prove, cpu).result()
    return library


def _prove(cpu: jax.Device) -> None:
    """Raises unless the kernel runs, and gets one small sum right."""
    rows = jax.device_put(np.array([[[3, 4]]], np.float32), cpu)
    result_type = jax.ShapeDtypeStruct((1, 1, 1), rows.dtype)
    found = jax.jit(lambda rows: call("gram", [result_type], [rows])[0])(rows).item()
    if found != 3**2 + 4**2:
        raise RuntimeError(f"it gives {found} for 3^2 + 4^2")


def _choose_instruction_set(library: ctypes.CDLL, requested: str) -> Status:
    names = list(VECTOR_BYTES)
    widest = library.jaxcov_widest()
    if requested and names.index(requested) < widest:
        library.jaxcov_allow(names.index(requested))
        return Status(requested, f"JAXCOV_SIMD={requested} is set")
    return Status(names[widest], "the widest that this CPU runs")


def call(
    operation: str,
    result_types: Sequence[jax.ShapeDtypeStruct | jax.core.ShapedArray],
    operands: Sequence[Array],
    settings: Sequence[object] = (),
) -> list[Array]:
    """The only way into the kernel, which refuses what does not match its own list."""
    kernel = jax.ffi.ffi_call(FFI_TARGET, result_types)
    return list(kernel(*operands, operation=operation, settings=np.array(settings, np.float64)))
