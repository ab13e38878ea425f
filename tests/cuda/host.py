"""The CUDA kernel's source, built for the host, in the place of a GPU.

With JAXCOV_AS_GPU=1 and after `stand_in()`, a CPU's programs make the launches that a GPU's would.
"""

import ctypes
import fcntl
import functools
import hashlib
import math
import os
import shlex
import subprocess
from pathlib import Path

import jax
import numpy as np

from jaxcov.linalg import platforms
from jaxcov.linalg.cuda import backend, compiler, launch, proofs

HERE = Path(__file__).parent
BUILDS = HERE.parent.parent / "out" / "cuda-on-host"
FLAGS = "-std=c++17", "-O1", "-shared", "-fPIC", "-fno-math-errno", "-fno-gnu-unique", "-w"
GPU = proofs.Gpu("stand-in", (9, 0), "host")


def identity():
    own = [path.read_bytes() for path in sorted(HERE.glob("*.cc"))]
    return hashlib.sha256(
        repr((compiler.sources(), own, FLAGS, jax.__version__)).encode()
    ).hexdigest()[:16]


def built(name, source, *flags):
    """The library's path. Of several processes that want it, one builds it."""
    library = BUILDS / f"{name}-{identity()}.so"
    BUILDS.mkdir(parents=True, exist_ok=True)
    with open(library.with_suffix(".lock"), "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not library.exists():
            draft = library.with_suffix(".part")
            command = [*shlex.split(os.environ.get("CXX") or "c++"), *FLAGS, *flags]
            subprocess.run([*command, HERE / source, "-o", draft], check=True)
            os.replace(draft, library)
    return str(library)


@functools.cache
def library(kernel, dimension):
    folders = compiler.FOLDER, compiler.SHARED_WITH_CPU.parent
    flags = [f"-DKERNEL={kernel}", f'-DSOURCE="{kernel}.cu"', *(f"-I{each}" for each in folders)]
    return built(f"{kernel}-{dimension}", "host.cc", *flags, *compiler.definitions(dimension))


def eigh(matrices):
    """The kernel's eigenvalues and rows of eigenvectors, with no JAX between."""
    count, dimension, _ = matrices.shape
    matrices = np.ascontiguousarray(matrices, "c8")
    values, vectors = np.empty((count, dimension), "f4"), np.empty_like(matrices)
    buffers = matrices, np.array([count], "i4"), values, vectors
    pointers = (ctypes.c_void_p * len(buffers))(*(each.ctypes.data for each in buffers))
    run = ctypes.CDLL(library("eigh", dimension)).launch
    run.restype = ctypes.c_bool
    assert run(math.ceil(count * compiler.lanes(dimension) / compiler.WARP), pointers)
    return values, vectors


@functools.cache
def stand_in():
    """The host's builds take the place of the PTX, for the rest of this process."""
    assert platforms.runs_as_gpu(), "set JAXCOV_AS_GPU=1"
    launcher = ctypes.CDLL(
        built("launcher", "launcher.cc", "-O0", "-isystem", jax.ffi.include_dir())
    )
    jax.ffi.register_ffi_target(launch.TARGET, jax.ffi.pycapsule(launcher.launcher), "cpu")
    compiler.ptx = library
    compiler.identity = identity
    backend.register(platforms.program_for("cpu"))
