"""`project` beside the least time that this machine's arithmetic and memory allow; complex64.

Real operations per matrix: 16/3 N^3 to reduce it, 5.1 N^3 for QL with vectors (1.7 sweeps per
eigenvalue), and 9 N^3 to rebuild it and transform back. It is read once and written once.
The peak rates are those of a loop of fused multiply-adds, in the kernel's own instruction set, and
of a large copy, on all cores.
"""

import ctypes
import os
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.harness import compiled, race, row, table
from benchmarks.projection import ours, problem
from jaxcov.linalg import simd

OPERATIONS = 16 / 3 + 5.1 + 9
ROUNDS = 10**7
FLAGS = {"portable": [], "avx2": ["-mavx2", "-mfma"], "avx512": ["-mavx512f", "-mfma"]}


def peak_loop(instruction_set):
    flags = (
        f"-O2 -ffp-contract=fast -shared -fPIC -DVECTOR_BYTES={simd.VECTOR_BYTES[instruction_set]}"
    )
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("peak.cc"), f"{folder}/peak.so"
        command = ["c++", *flags.split(), *FLAGS[instruction_set], source, "-o", library]
        subprocess.run(command, check=True)
        loop = ctypes.CDLL(library).multiply_and_add
    loop.restype = ctypes.c_double
    return lambda _: loop(
        ctypes.c_long(ROUNDS), ctypes.c_float(0.5), ctypes.byref(ctypes.c_float())
    )


def main():
    instruction_set = simd.status().instruction_set or "portable"
    loop, threads = peak_loop(instruction_set), os.cpu_count()
    source, copy = (np.ones((threads, 2**26 // threads), "f4") for _ in range(2))
    with ThreadPoolExecutor(threads) as pool:
        t = race(
            {
                "loop": lambda: list(pool.map(loop, range(threads))),
                "copy": lambda: list(pool.map(np.copyto, copy, source)),
            }
        )
    flops, bandwidth = threads * loop(0) / t["loop"], 2 * source.nbytes / t["copy"]
    title = f"{instruction_set}: {flops / 1e9:.0f} GFLOP/s and {bandwidth / 1e9:.0f} GB/s, µs"
    table(title, "N", "arithmetic", "memory", "measured", "fraction of the limit")
    for n in 4, 8, 16, 32, 64:
        s = problem(n, np.complex64, 2**20 // n**2)[0]
        measured = 1e6 * race({n: compiled(ours("auto"), s)})[n] / len(s)
        limits = 1e6 * OPERATIONS * n**3 / flops, 1e6 * 2 * s[0].nbytes / bandwidth
        row(n, *limits, measured, f"{max(limits) / measured:.0%}")
