"""What people call most, beside the fastest peer: AutoFNE, gradients, and single calls outside jit.

A peer forms the sample covariance, takes its `eigh`, raises the eigenvalues to a fixed floor, and
solves. PyTorch takes part if it is installed.
"""

import importlib.util

import jax
import jax.numpy as jnp
import numpy as np

import jaxcov
from benchmarks.harness import check, compiled, plain_fne, race, row, snapshots, table
from jaxcov import linalg

SAMPLES = 2**20  # in one batch
SHAPES = (4, 16), (8, 32), (16, 32)  # N and K
GROWTH = 10  # how many times larger the large batch is
FLOOR = 3.0  # above the weakest eigenvalues, so that some are raised
# With no ceiling FNE's floor is the peers', so their values and gradients must be the same.
ESTIMATORS = {"FNE": jaxcov.FNE(FLOOR, np.inf), "AutoFNE": jaxcov.AutoFNE()}
# Single precision, on eigenvalues that span 30 dB. Differentiating `eigh` loses more.
VALUE_TOLERANCE = 1e-3
GRADIENT_TOLERANCE = 2e-2
CHECKED_WINDOWS = 64  # AutoFNE has no peer, so these many are checked against its definition
MIB = 2**20


def solver(estimator):
    return lambda x, s: estimator(x).solve(s)


def plain_solve(x, s):
    d, u = plain_fne(jnp, x, FLOOR, np.inf)
    return (u @ ((s @ u.conj()) / d)[..., None])[..., 0]


def gradient(solve):
    return jax.grad(lambda x, s: solve(x, s).real.sum())


def torch_gradient(x, s):
    """A call that gives the same gradient by PyTorch, conjugated as JAX has it."""
    import torch

    x = torch.tensor(x, requires_grad=True)
    s = torch.tensor(s)

    def run():
        d, u = torch.linalg.eigh(x.mT @ x.conj() / x.shape[-2])
        weights = u @ ((s @ u.conj()) / d.clamp(min=FLOOR))[..., None]
        (by_x,) = torch.autograd.grad(weights.real.sum(), x)
        return by_x.conj()

    return run


def data(n, k, samples):
    return snapshots((samples // (n * k), k, n)), snapshots((n,))


def check_against_definition(name, function, result, x, s, tolerance):
    with linalg.exporting(True):  # which leaves the kernel out
        wanted = jax.jit(function)(x[:CHECKED_WINDOWS], s)
    check(name, result[:CHECKED_WINDOWS], np.asarray(wanted), tolerance)


def values(samples):
    title = f"`estimator(x).solve(s)` on {samples:,} samples, complex64"
    table(title, "N", "K", "FNE, ms", "AutoFNE, ms", "AutoFNE over FNE")
    for n, k in SHAPES:
        x, s = data(n, k, samples)
        runs = {name: compiled(solver(one), x, s) for name, one in ESTIMATORS.items()}
        check("FNE", runs["FNE"](), np.asarray(compiled(plain_solve, x, s)()), VALUE_TOLERANCE)
        automatic = solver(ESTIMATORS["AutoFNE"])
        check_against_definition("AutoFNE", automatic, runs["AutoFNE"](), x, s, VALUE_TOLERANCE)
        t = race(runs)
        row(n, k, 1e3 * t["FNE"], 1e3 * t["AutoFNE"], t["AutoFNE"] / t["FNE"])


def compiled_afresh(function, *arguments):
    """With nothing that an earlier contender traced."""
    jax.clear_caches()
    return compiled(function, *arguments)


def gradients(samples):
    has_torch = importlib.util.find_spec("torch") is not None
    names = [*ESTIMATORS, "JAX", "PyTorch"] if has_torch else [*ESTIMATORS, "JAX"]
    columns = [f"{name}, ms" for name in names] + [f"{name}'s speed-up" for name in ESTIMATORS]
    table("Its gradient in x, beside the faster peer", "N", "K", *columns)
    compile_seconds = {}
    for n, k in SHAPES:
        x, s = data(n, k, samples)
        functions = {name: gradient(solver(one)) for name, one in ESTIMATORS.items()}
        functions["JAX"] = gradient(plain_solve)
        runs = {name: compiled_afresh(function, x, s) for name, function in functions.items()}
        compile_seconds[n, k] = [run.compile_seconds for run in runs.values()]

        ours = np.asarray(runs["FNE"]())
        check("JAX's gradient", runs["JAX"](), ours, GRADIENT_TOLERANCE)
        check_against_definition(
            "AutoFNE's gradient", functions["AutoFNE"], runs["AutoFNE"](), x, s, GRADIENT_TOLERANCE
        )
        if has_torch:
            runs["PyTorch"] = torch_gradient(x, s)
            check("PyTorch's gradient", runs["PyTorch"]().resolve_conj(), ours, GRADIENT_TOLERANCE)

        t = race(runs)
        peer = min(seconds for name, seconds in t.items() if name not in ESTIMATORS)
        row(n, k, *(1e3 * t[name] for name in names), *(peer / t[name] for name in ESTIMATORS))

    table("Tracing and compiling that gradient, s", "N", "K", *ESTIMATORS, "JAX")
    for shape, seconds in compile_seconds.items():
        row(*shape, *seconds)


def single_calls():
    matrix = jnp.asarray(jaxcov.sample_covariance(snapshots((32, 8))))
    steering = jnp.asarray(snapshots((8,)))
    runs = {
        "jnp.linalg.eigh": lambda: jnp.linalg.eigh(matrix).eigenvalues.block_until_ready(),
        "project": lambda: jaxcov.project(matrix, FLOOR, np.inf).block_until_ready(),
        "mvdr": lambda: jaxcov.mvdr(matrix, steering).block_until_ready(),
    }
    wide = np.asarray(matrix, complex)
    d, u = np.linalg.eigh(wide)
    weights = np.linalg.solve(wide, steering)
    check("eigh", runs["jnp.linalg.eigh"](), d, VALUE_TOLERANCE)
    check("project", runs["project"](), (u * np.maximum(d, FLOOR)) @ u.conj().T, VALUE_TOLERANCE)
    check("mvdr", runs["mvdr"](), weights / np.vdot(steering, weights), VALUE_TOLERANCE)

    table("One 8 × 8 matrix, outside jit", "call", "µs", "over eigh")
    t = race(runs)
    for name, seconds in t.items():
        row(name, 1e6 * seconds, seconds / t["jnp.linalg.eigh"])


def growth(samples):
    n, k = SHAPES[1]
    columns = "ms", f"ms at {GROWTH} times", "workspace, MiB", f"MiB at {GROWTH} times"
    table(f"At {GROWTH} times the batch, N = {n}, K = {k}", "job", *columns)
    batches = {size: data(n, k, size) for size in (samples, GROWTH * samples)}
    for name, estimator in ESTIMATORS.items():
        jobs = {name: solver(estimator), f"{name}'s gradient": gradient(solver(estimator))}
        for job, function in jobs.items():
            runs = {size: compiled(function, *batch) for size, batch in batches.items()}
            milliseconds = [1e3 * seconds for seconds in race(runs, 3).values()]
            row(job, *milliseconds, *(run.workspace / MIB for run in runs.values()))


def main(samples=SAMPLES):
    values(samples)
    gradients(samples)
    single_calls()
    growth(samples)
