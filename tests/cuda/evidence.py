"""Part of `make gpu-check`: `python -m tests.cuda.evidence host|ptx`, at full size."""

import sys

import numpy as np

from jaxcov.linalg.cuda import compiler
from tests import hard_matrices
from tests.cuda import host, ptx

HARD_MATRICES = 1_000_000
# The first and the last N for each number of lanes, and the small ones.
PTX_DIMENSIONS = 2, 3, 4, 8, 9, 10, 11, 16, 17, 21, 22, 32


def on_host():
    """Most of the matrices are small, as a large one takes far longer."""
    shares = 1 / np.array(compiler.DIMENSIONS) ** 2.0
    total, worst = 0, 0
    for n, share in zip(compiler.DIMENSIONS, shares / shares.sum(), strict=True):
        count, errors = hard_matrices.check_families(share * HARD_MATRICES, [n], host.eigh, ["c8"])
        total, worst = total + count, max(worst, errors.max())
    print(f"On the host: {total:,} hard matrices, none lost; at worst {worst:.2f} N eps")


def in_interpreter():
    if missing := ptx.what_is_missing():
        raise SystemExit(missing)
    print("NVRTC {}.{}\n".format(*compiler.nvrtc_version()))
    ptx.check_order_statistic()
    print("| N | project's error | eigh's, N eps | instructions | stack, bytes | registers |")
    print("|---" * 6 + "|")
    for n in PTX_DIMENSIONS:
        errors = ptx.check_projection(n), ptx.check_eigh(n)
        assembled = {
            (kernel, architecture): ptx.assemble(kernel, n, architecture)
            for kernel in compiler.KERNELS
            for architecture in ptx.ARCHITECTURES
        }
        stack, registers = assembled["frobenius_projection", "sm_90"]
        count = ptx.instructions_per_matrix(n) if n in ptx.MAX_INSTRUCTIONS else None
        shown = f"{count:,.0f}" if count else ""
        print(
            f"| {n} | {errors[0]:.1e} | {errors[1]:.1f} | {shown} | {stack} | {registers} |",
            flush=True,
        )
        assert not count or (count <= ptx.MAX_INSTRUCTIONS[n] and stack <= ptx.MAX_STACK_BYTES[n])


if __name__ == "__main__":
    {"host": on_host, "ptx": in_interpreter}[sys.argv[1]]()
