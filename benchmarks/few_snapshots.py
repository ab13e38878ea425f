"""`FNE(...)(x).solve(s)` for K < N beside that through `jnp.linalg.eigh`, and AutoFNE's cost."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcov
from benchmarks.harness import check, compiled, plain_fne, race, row, snapshots, table
from jaxcov import simulation

FNE = jaxcov.FNE(1.0, 1e3)


def ours(estimator):
    return lambda x, s: estimator(x).solve(s)


def plain(x, s, floor):
    d, u = plain_fne(jnp, x, floor, FNE.kappa)
    return (u @ ((s @ u.conj()) / d)[..., None])[..., 0]


def against_eigh():
    table("N = 224, K = 32, complex64, batch 64: µs per solve", "data", "jaxcov", "JAX", "speed-up")
    jammed = simulation.Scenario(simulation.jammers(224, power_db=45, bandwidth=0.01), 1.0)
    s = snapshots((224,))
    for name, x in {
        "30 dB span": snapshots((64, 32, 224)),
        "68 dB jammer": np.asarray(jammed.draw(jax.random.key(0), 64, 32)),
    }.items():
        floor = FNE(x).eigenvalues[:, :1]
        runs = {"jaxcov": compiled(ours(FNE), x, s), "JAX": compiled(plain, x, s, floor)}
        check(name, runs["jaxcov"](), runs["JAX"](), 1e-3)
        t = race(runs)
        row(name, 1e6 * t["jaxcov"] / 64, 1e6 * t["JAX"] / 64, t["JAX"] / t["jaxcov"])


def growth():
    columns = "N", "µs", "ns / N", "workspace, bytes / N", "with gradient: ns / N", "bytes / N"
    table("K = 32, complex64, batch 64: per solve", *columns)
    gradient = jax.grad(lambda x, s: ours(FNE)(x, s).real.sum())
    for n in 256, 512, 1024, 2048, 4096:
        x, s = snapshots((64, 32, n)), snapshots((n,))
        runs = {"value": compiled(ours(FNE), x, s), "gradient": compiled(gradient, x, s)}
        t = race(runs, 3)
        per_n = [v / 64 / n for name in runs for v in (1e9 * t[name], runs[name].workspace)]
        row(n, 1e6 * t["value"] / 64, *per_n)


def automatic():
    table("AutoFNE beside FNE, complex64: µs per solve", "N", "K", "FNE", "AutoFNE", "ratio")
    for n, k, batch in (16, 32, 2048), (224, 40, 64):
        x, s = snapshots((batch, k, n)), snapshots((n,))
        t = race({i: compiled(ours(e), x, s) for i, e in enumerate((FNE, jaxcov.AutoFNE()))})
        row(n, k, 1e6 * t[0] / batch, 1e6 * t[1] / batch, t[1] / t[0])


def main():
    against_eigh()
    growth()
    automatic()
