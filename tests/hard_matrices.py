"""Tries to break the kernel: `python -m tests.hard_matrices COUNT`.

Each eigendecomposition is checked against LAPACK in double precision, and every operation in the
table is run at batch sizes around the lane count, from several threads at once.
"""

import sys

import jax
import numpy as np

from jaxcov import linalg
from jaxcov.linalg import simd
from tests import operations
from tests import reference as ref

FAMILIES = "graded", "clustered", "wilkinson", "diagonal", "rank one", "subnormal", "near overflow"


def hard(rng, family, count, n, dtype):
    info, index = np.finfo(dtype), np.arange(n)
    a, sizes = ref.widen(ref.hermitian(rng, (count, n, n), dtype)), rng.uniform(size=(count, 1, 1))
    if family == "graded":
        scales = 10.0 ** (-15 * sizes[:, 0] * index / n)
        scales[::2] = scales[::2, ::-1]
        scales[::3] = rng.permuted(scales[::3], axis=1)
        a = a * scales[:, None] * scales[:, :, None]
    elif family == "clustered":
        d = rng.integers(-1, 3, (count, n)) + 1e3 ** sizes[:, 0] * info.eps * rng.uniform(
            size=(count, n)
        )
        a = ref.with_eigenvalues(rng, d, a.dtype)
    elif family == "wilkinson":
        links = np.where(rng.uniform(size=(count, n, 1)) < 0.1, info.eps**sizes, 1)
        a = np.sign(a) * links * np.eye(n, k=1)
        a = a + ref.adjoint(a) + np.diag(abs(index - (n - 1) / 2))
    elif family == "diagonal":
        a = np.round(3 * a.real) * np.eye(n)
    elif family == "rank one":
        v = a[:, :1] * (rng.uniform(size=(count, 1, n)) < 0.8)
        a = ref.adjoint(v) * v
    elif family == "subnormal":
        a = a * float(info.tiny) * (1 / info.eps) ** (3 * sizes - 1)
    else:
        a = a / abs(a).max((1, 2), keepdims=True) * (float(info.max) / (1 + n * sizes))
    return a.astype(dtype)


def in_lanes(a):
    with linalg.using("simd"):
        return jax.jit(linalg.eigh)(a)


def check_eigh(a, eigh=in_lanes):
    """Which came out NaN, and the worst error of the others, in units of N times rounding."""
    d, rows = map(ref.widen, eigh(a))
    info, n, lost = np.finfo(a.dtype), a.shape[-1], np.isnan(d).any(-1)
    assert np.isnan(d[lost]).all() and np.isnan(rows[lost]).all()
    # XLA flushes subnormal numbers to zero, so an entry is known only to within the least normal.
    size = np.maximum(abs(ref.widen(a)).max((1, 2), keepdims=True), float(info.tiny / info.eps))
    a, d, u = ref.widen(a) / size, d / size[:, 0], rows.mT
    exact = np.linalg.eigvalsh(a)
    norm = np.maximum(abs(exact).max(-1), 1)
    overflows = abs(exact).max(-1) * (size.ravel() / float(info.max)) > 0.999
    errors = (
        abs(d - exact).max(-1) / norm,
        abs(a @ u - u * d[:, None]).max((1, 2)) / norm,
        abs(ref.adjoint(u) @ u - np.eye(n)).max((1, 2)),
    )
    worst = np.array([e[~lost].max(initial=0) for e in errors]) / (n * info.eps)
    assert (worst < 10).all(), worst
    return lost & ~overflows, worst


def check_families(count, sizes=(2, 3, 4, 7, 8, 16, 21, 33), eigh=in_lanes, dtypes=ref.DTYPES):
    rng, total, worst = np.random.default_rng(0), 0, np.zeros(3)
    shares = 1 / np.array(sizes) / sum(1 / np.array(sizes))
    for dtype in dtypes:
        for n, share in zip(sizes, shares, strict=True):
            each = int(np.ceil(count * share / len(dtypes) / len(FAMILIES)))
            a = rng.permutation(np.concatenate([hard(rng, f, each, n, dtype) for f in FAMILIES]))
            lost, errors = check_eigh(a, eigh)
            assert not lost.any(), f"{lost.sum()} did not converge at N = {n}, {dtype}"
            total, worst = total + len(a), np.maximum(worst, errors)
    return total, worst


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    lanes = simd.VECTOR_BYTES[simd.status().instruction_set] // 4
    total, worst = check_families(int(sys.argv[1]))
    for name, backend in operations.implemented():
        for variant, dtype in enumerate(ref.DTYPES):
            operations.check_batches(
                name, backend, (1, lanes - 1, lanes + 1, 1001), dtype, variant=variant
            )
            operations.check_batches(name, backend, (lanes + 1,), dtype, operations.LARGE, variant)
    print(f"{simd.status().instruction_set}: {total:,} matrices, none lost; in N eps, the worst")
    print("  eigenvalue {:.2f}, residual {:.2f}, orthogonality {:.2f}".format(*worst))
