"""Compiles the kernel for one N with NVRTC, NVIDIA's run-time compiler, and keeps the PTX."""

import contextlib
import ctypes
import functools
import hashlib
import importlib.util
import os
import re
import sys
from pathlib import Path

from jaxcov import caches

FOLDER = Path(__file__).parent
SHARED_WITH_CPU = FOLDER.parent / "kernel" / "rule.h"
# Each is an operation's name, and has a .cu file.
KERNELS = "eigh", "frobenius_projection", "order_statistic"
DIMENSIONS = range(2, 33)
ANY_DIMENSION = 2  # the N under which a kernel that takes no matrices is built and proved

# How many lanes share a matrix, up to each N: the fewest whose rows all fit in registers.
LANES_UP_TO = {8: 1, 10: 2, 16: 4, 21: 8, 32: 16}
WARP = 32
# The warp-wide reduction needs this architecture. A driver compiles its PTX for later ones.
MIN_CAPABILITY = 8, 0
OPTIONS = "-std=c++17", "-arch=compute_80", "-ftz=true", "-prec-div=false"
# NVRTC writes its own PTX version, which an older driver would refuse. The code needs no more than:
PTX_VERSION = "7.0"
LIBRARY_VERSIONS = "13", "12"


class KernelError(RuntimeError):
    """The kernel cannot be had. The message says why, and what to do."""


def lanes(dimension: int) -> int:
    return next(count for limit, count in LANES_UP_TO.items() if dimension <= limit)


def definitions(dimension: int) -> list[str]:
    """The compiler's flags that fix the size."""
    return [f"-DN={dimension}", f"-DLANES={lanes(dimension)}"]


@functools.cache
def sources() -> dict[str, bytes]:
    paths = [*FOLDER.glob("*.h"), *FOLDER.glob("*.cu"), SHARED_WITH_CPU]
    return {path.name: path.read_bytes() for path in sorted(paths)}


def nvrtc_version() -> tuple[int, int]:
    major, minor = ctypes.c_int(), ctypes.c_int()
    _nvrtc().nvrtcVersion(ctypes.byref(major), ctypes.byref(minor))
    return major.value, minor.value


@functools.cache
def identity() -> str:
    """A digest of all that decides the PTX and its launch. Raises KernelError without NVRTC."""
    python = [(FOLDER / name).read_bytes() for name in ("compiler.py", "launch.py")]
    return hashlib.sha256(repr((*nvrtc_version(), sources(), python)).encode()).hexdigest()


@functools.cache
def ptx(kernel: str, dimension: int) -> str:
    """The kernel's code. The first call on a machine takes a few seconds. Raises KernelError."""
    name = f"{kernel}-{dimension}-{identity()}.ptx"
    code = caches.read(name)
    if code is None:
        code = _compile(kernel, dimension)
        caches.write(name, code)
    return code


def _compile(kernel: str, dimension: int) -> str:
    nvrtc = _nvrtc()
    files = sources()
    program = ctypes.c_void_p()
    texts = _strings(list(files.values()))
    names = _strings([name.encode() for name in files])
    main = f"{kernel}.cu"
    nvrtc.nvrtcCreateProgram(
        ctypes.byref(program), files[main], b"main.cu", len(files), texts, names
    )
    options = [option.encode() for option in (*OPTIONS, *definitions(dimension))]

    def product(name: str) -> str:
        size = ctypes.c_size_t()
        getattr(nvrtc, f"nvrtcGet{name}Size")(program, ctypes.byref(size))
        text = ctypes.create_string_buffer(size.value + 1)
        getattr(nvrtc, f"nvrtcGet{name}")(program, text)
        return text.value.decode(errors="replace")

    try:
        if status := nvrtc.nvrtcCompileProgram(program, len(options), _strings(options)):
            errors = [line for line in product("ProgramLog").splitlines() if "error" in line]
            cause = errors[0] if errors else f"status {status}"
            raise KernelError(
                f"NVRTC could not compile it for N = {dimension} ({cause}); please report that"
            )
        return re.sub(r"(?m)^\.version .*", f".version {PTX_VERSION}", product("PTX"))
    finally:
        nvrtc.nvrtcDestroyProgram(ctypes.byref(program))


def _strings(items: list[bytes]) -> ctypes.Array[ctypes.c_char_p]:
    return (ctypes.c_char_p * len(items))(*items)


@functools.cache
def _nvrtc() -> ctypes.CDLL:
    """From NVIDIA's wheels, a toolkit, or else the system's own libraries."""
    wheels = importlib.util.find_spec("nvidia")
    roots = wheels.submodule_search_locations if wheels else None
    folders = [folder for root in roots or () for folder in sorted(Path(root).glob("*/lib"))]
    toolkit = Path(os.environ.get("CUDA_HOME", "/usr/local/cuda"), "lib64")
    folders += [toolkit, Path(sys.prefix, "lib")]  # the last is conda's
    for folder in folders:
        for version in LIBRARY_VERSIONS:
            with contextlib.suppress(OSError):
                # NVRTC opens this one by name, which finds it only if it is loaded already.
                for builtins in folder.glob(f"libnvrtc-builtins.so.{version}*"):
                    ctypes.CDLL(str(builtins))
                return ctypes.CDLL(str(folder / f"libnvrtc.so.{version}"))
    for version in LIBRARY_VERSIONS:
        with contextlib.suppress(OSError):
            return ctypes.CDLL(f"libnvrtc.so.{version}")
    raise KernelError('NVRTC was not found; pip install "jaxcov[cuda]"')
