"""`project` beside the least time that this machine's arithmetic and memory allow; complex64.

Real operations per matrix: 16/3 N^3 to reduce it, 5.1 N^3 for QL with vectors (1.7 sweeps per
eigenvalue), and 9 N^3 to rebuild it and transform back. It is read once and written once.
The peak rates are those of a large matrix product and of a large copy, on all cores.
"""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks.harness import compiled, race, row, table
from benchmarks.projection import ours, problem

OPERATIONS = 16 / 3 + 5.1 + 9


def main():
    square, threads = np.ones((3072, 3072), "f4"), os.cpu_count()
    source, copy = (np.ones((threads, 2**26 // threads), "f4") for _ in range(2))
    with ThreadPoolExecutor(threads) as pool:
        t = race(
            {
                "product": lambda: square @ square,
                "copy": lambda: list(pool.map(np.copyto, copy, source)),
            }
        )
    flops, bandwidth = 2 * len(square) ** 3 / t["product"], 2 * source.nbytes / t["copy"]
    title = f"Limit at {flops / 1e9:.0f} GFLOP/s and {bandwidth / 1e9:.0f} GB/s, µs"
    table(title, "N", "arithmetic", "memory", "measured", "fraction of the limit")
    for n in 4, 8, 16, 32, 64:
        s = problem(n, np.complex64, 2**20 // n**2)[0]
        measured = 1e6 * race({n: compiled(ours("auto"), s)})[n] / len(s)
        limits = 1e6 * OPERATIONS * n**3 / flops, 1e6 * 2 * s[0].nbytes / bandwidth
        row(n, *limits, measured, f"{max(limits) / measured:.0%}")
