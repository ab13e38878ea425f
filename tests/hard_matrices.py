"""Tries to break the kernel: `python -m tests.hard_matrices COUNT`.

Each eigendecomposition is checked against LAPACK in double precision, and every other operation
is run at batch sizes around the lane count, from several threads at once.
"""

import itertools
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

import jaxcov
from jaxcov import linalg
from jaxcov.linalg import products, simd
from jaxcov.simulation import random
from tests import reference as ref

KEY = np.array([5, 2**32 - 77], "u4")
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
    return jax.jit(linalg.eigh, static_argnums=1)(a, "simd")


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


def check_families(count, sizes=(2, 3, 4, 7, 8, 16, 21, 33), eigh=in_lanes):
    rng, total, worst = np.random.default_rng(0), 0, np.zeros(3)
    shares = 1 / np.array(sizes) / sum(1 / np.array(sizes))
    for dtype in ref.DTYPES:
        for n, share in zip(sizes, shares, strict=True):
            each = int(np.ceil(count * share / len(ref.DTYPES) / len(FAMILIES)))
            a = rng.permutation(np.concatenate([hard(rng, f, each, n, dtype) for f in FAMILIES]))
            lost, errors = check_eigh(a, eigh)
            assert not lost.any(), f"{lost.sum()} did not converge at N = {n}, {dtype}"
            total, worst = total + len(a), np.maximum(worst, errors)
    return total, worst


def every_operation(x, s, backend):
    def project(s, sigma2):
        return jaxcov.project(s, sigma2, 4.0, backend=backend)

    m, linear = jax.linearize(project, s, 0.5)
    pairs = {"gram": (x,), "outer": (x,), "inner": (x, s), "power": (x, s[:1]), "combine": (x, s)}
    own = products.XLA if backend == "xla" else vars(linalg)
    rules = [kind(0.5, 4.0)(x).eigenvalues for kind in (jaxcov.FNE, jaxcov.CML)]
    rest = [own[name](*operands).squeeze() for name, operands in pairs.items()]
    long, gains = jnp.tile(x, 15), x.real[:, 0]  # several panels of columns
    rest += [
        own["gram"](long),
        own["inner"](long, long[:, :3]),
        own["combine"](x[..., :2], long[:, :2]),
    ]
    if backend == "xla":
        rest += [own[name](x, s, gains[:, None]) for name in ("filter", "power")]
        rest += [random.normal(KEY, jnp.arange(len(x), dtype="u4"), 3, 5) @ s.astype("c8")]
    else:
        rest += [linalg.filtered(x, s, gains), linalg.power(x, s, gains)]
        rest += [random.complex_normal(KEY, jnp.arange(len(x), dtype="u4"), 3, 5, s.astype("c8"))]
    rules += [linalg.principal(x)[0] if backend == "simd" else jnp.linalg.eigvalsh(x.mT @ x.conj())]
    return m, linear(s, 1.0), jax.linear_transpose(linear, s, 0.5)(s)[0], *rules, *rest


def every_backward_pass(x, rows):
    """Gradients through each rule and power, with many snapshots and with few."""

    def loss(x, rows):
        # A jammer makes AutoFNE reject a group. In single precision, one of 60 dB leaves
        # errors of 5% in this gradient with or without the kernel.
        amplitude = 1e3 if x.real.dtype == np.float64 else 3
        jammed = jnp.concatenate([amplitude * x[:, :1], x[:, 1:3]], 1)
        parts = [
            jaxcov.AutoFNE()(jammed).whiten(rows),
            jaxcov.FNE(0.5, 4.0)(x).solve(rows),
            jaxcov.CML(0.5, 4.0)(x).matrix(),
        ]
        return sum(part.real.sum() for part in parts)

    return jax.grad(loss, (0, 1))(x, rows)


def check_backward_passes(batches, dtypes=ref.DTYPES, sizes=(5, 17)):
    rng = np.random.default_rng(2)
    run = jax.jit(every_backward_pass)
    for dtype, n in itertools.product(dtypes, sizes):
        x = ref.normal(rng, (max(batches), n + 2, n), dtype)
        rows = ref.normal(rng, (max(batches), 2 * n, n), dtype)
        with linalg.exporting(True):  # which leaves the kernel out
            wanted = run(x, rows)
        for batch in batches:
            for got, want in zip(run(x[:batch], rows[:batch]), wanted, strict=True):
                assert ref.error(got, want[:batch]) < np.finfo(dtype).eps ** 0.5


def check_batches(batches, dtypes=ref.DTYPES, n=5):
    rng, run = np.random.default_rng(1), jax.jit(every_operation, static_argnums=2)
    for dtype in dtypes:
        x = ref.normal(rng, (max(batches), n + 2, n), dtype)
        s = ref.covariance(x).astype(dtype)
        wanted = run(x, s, "xla")

        def one(batch, x=x, s=s, wanted=wanted):
            with jax.enable_x64(True):
                for got, want in zip(run(x[:batch], s[:batch], "simd"), wanted, strict=True):
                    error = ref.error(got.ravel(), want[:batch].ravel())
                    assert error < 3e3 * np.finfo(want.dtype).eps

        with ThreadPoolExecutor(4) as pool:
            list(pool.map(one, 8 * [*batches]))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    lanes = simd.VECTOR_BYTES[simd.status().instruction_set] // 4
    total, worst = check_families(int(sys.argv[1]))
    check_batches((1, lanes - 1, lanes + 1, 1001))
    check_backward_passes((lanes - 1, 4 * lanes + 1))
    print(f"{simd.status().instruction_set}: {total:,} matrices, none lost; in N eps, the worst")
    print("  eigenvalue {:.2f}, residual {:.2f}, orthogonality {:.2f}".format(*worst))
