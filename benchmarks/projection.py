"""`project` beside eigh, clip and rebuild in JAX, PyTorch and NumPy, and beside cvxpy.

The peers are handed the right floor and ceiling, so they do no search.
"""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxcov
from benchmarks.harness import check, compiled, race, row, snapshots, table

try:
    import torch
except ImportError:
    torch = None

SIZES = 4, 8, 16, 32, 64, 128, 256
SIGMA2, KAPPA = 1.0, 100.0


def ours(backend):
    return functools.partial(jaxcov.project, sigma2=SIGMA2, kappa=KAPPA, backend=backend)


def peer(xp, s, floor, ceiling):
    d, u = xp.linalg.eigh(s)
    with jax.default_matmul_precision("highest"):  # or a GPU would round to TF32
        return (u * xp.clip(d, floor, ceiling)[:, None, :]) @ u.conj().mT


def with_gradient(f):
    def run(cotangent, s, *rest):
        value, pull_back = jax.vjp(lambda s: f(s, *rest), s)
        return value, pull_back(cotangent)[0]

    return run


def problem(n, dtype, batch):
    x = snapshots((batch, 2 * n, n), np.complex128)
    s = x.mT @ x.conj() / (2 * n)
    lam = np.asarray(jaxcov.project_eigenvalues(np.linalg.eigvalsh(s), SIGMA2, KAPPA))
    bounds = lam[:, :1], lam[:, -1:]
    real = np.finfo(dtype).dtype
    return s.astype(dtype), [b.astype(real) for b in bounds], peer(np, s, *bounds)


def contenders(n, dtype):
    s, bounds, wanted = problem(n, dtype, 2**20 // n**2)
    tolerance = 2e-5 if dtype == np.complex64 else 1e-11
    plain, cotangent = functools.partial(peer, jnp), snapshots(s.shape, dtype)
    runs = {name: compiled(ours(name), s) for name in ("auto", "xla")}
    runs |= {"JAX": compiled(plain, s, *bounds), "NumPy": lambda: peer(np, s, *bounds)}
    gradients = {
        "auto gradient": compiled(with_gradient(ours("auto")), cotangent, s),
        "JAX gradient": compiled(with_gradient(plain), cotangent, s, *bounds),
    }
    if torch:
        device = "cuda" if jax.default_backend() == "gpu" and torch.cuda.is_available() else "cpu"
        g, *tensors = (torch.from_numpy(a).to(device) for a in (cotangent, s, *bounds))

        def torch_gradient():
            leaf = tensors[0].detach().requires_grad_()
            value = peer(torch, leaf, *tensors[1:])
            loss = 1e-6 * (value * g).real.sum()  # larger ones trip its test for phase dependence
            return value.detach().cpu(), torch.autograd.grad(loss, leaf)[0].cpu()

        runs["PyTorch"] = lambda: peer(torch, *tensors).cpu()
        gradients["PyTorch gradient"] = torch_gradient
    for name, run in runs.items():
        check(name, run(), wanted, tolerance)
    for name, run in gradients.items():
        check(name, run()[0], wanted, tolerance)
    exact = with_gradient(ours("xla"))(cotangent[:8].astype(complex), s[:8].astype(complex))[1]
    check("the gradient", gradients["auto gradient"]()[1][:8], exact, 1e3 * tolerance)
    return runs | gradients


def against_peers(dtype):
    peers = ["JAX", "PyTorch", "NumPy"] if torch else ["JAX", "NumPy"]
    columns = ["speed-up", "with gradient", "/ value", "gradient speed-up", "compile s"]
    table(f"project, {np.dtype(dtype)}, µs per matrix", "N", "auto", "xla", *peers, *columns)
    for n in SIZES:
        runs = contenders(n, dtype)
        t = {name: 1e6 * s / (2**20 // n**2) for name, s in race(runs).items()}
        value, both = t["auto"], t["auto gradient"]
        best = min(t[name] for name in peers)
        best_gradient = min(t.get(f"{name} gradient", np.inf) for name in peers)
        ratios = best / value, both, both / value, best_gradient / both
        row(n, value, t["xla"], *(t[name] for name in peers), *ratios, runs["auto"].compile_seconds)


def small_batches():
    batches = 1, 2, 4, 8, 32
    table('Time of "auto" over "xla", by batch size', "dtype", "N", *batches)
    for dtype in np.complex64, np.float64:
        for n in 8, 16, 32, 64, 128:
            ratios = []
            for batch in batches:
                s = problem(n, np.complex128, batch)[0]
                s = (s if dtype == np.complex64 else s.real).astype(dtype)
                t = race({name: compiled(ours(name), s) for name in ("auto", "xla")}, 3, 0.03)
                ratios.append(t["auto"] / t["xla"])
            row(np.dtype(dtype), n, *ratios)


def workspace():
    batches = 2**15, 2**18, 2**21
    table("XLA's workspace in MiB at N = 8, complex64, by batch size", "backend", *batches)
    for name in "auto", "xla":
        shapes = (jax.ShapeDtypeStruct((batch, 8, 8), np.complex64) for batch in batches)
        programs = (jax.jit(ours(name)).lower(shape).compile() for shape in shapes)
        row(name, *(p.memory_analysis().temp_size_in_bytes / 2**20 for p in programs))


def against_a_solver():
    import cvxpy as cp

    s = problem(4, np.complex128, 1)[0][0]
    m, u = cp.Variable((4, 4), hermitian=True), cp.Variable()
    bounds = [m >> u * np.eye(4), m << KAPPA * u * np.eye(4), u >= SIGMA2]
    program = cp.Problem(cp.Minimize(cp.norm(m - s, "fro")), bounds)
    start = time.perf_counter()
    program.solve(cp.CLARABEL)
    set_up, run = time.perf_counter() - start, compiled(ours("auto"), s)
    check("cvxpy", m.value, run(), 1e-3)
    t = race({"jaxcov": run, "cvxpy": lambda: program.solve(cp.CLARABEL)})
    table("One 4 x 4 complex128 matrix, µs", "jaxcov", "cvxpy", "cvxpy's first solve")
    row(1e6 * t["jaxcov"], 1e6 * t["cvxpy"], 1e6 * set_up)


def main():
    with jax.enable_x64(True):
        against_peers(np.complex64)
        against_peers(np.complex128)
        small_batches()
        workspace()
        against_a_solver()
