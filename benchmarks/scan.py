"""`scan` with FNE beside a vectorised plain-JAX version: N = 8, K = 16, 32 angles, complex64."""

import jax.numpy as jnp
import numpy as np

import jaxcov
from benchmarks.harness import check, compiled, plain_fne, race, row, snapshots, table
from jaxcov.detection.windows import training_cells

TRAIN, GUARD, SIGMA2, KAPPA = 8, 2, 1.0, 100.0


def ours(cube, steering):
    return jaxcov.scan(cube, steering, jaxcov.FNE(SIGMA2, KAPPA), train=TRAIN, guard=GUARD)


def windows(cube):
    return cube[:, training_cells(jnp.arange(cube.shape[1]), cube.shape[1], TRAIN, GUARD)]


def plain(cube, steering, floor):
    d, u = plain_fne(jnp, windows(cube), floor, KAPPA)
    s, x = (
        jnp.einsum(p, u.conj(), v)
        for p, v in (("drnk,an->drak", steering), ("drnk,drn->drk", cube))
    )
    return abs((s.conj() * (x / d)[:, :, None]).sum(-1)) ** 2 / (abs(s) ** 2 / d[:, :, None]).sum(
        -1
    )


def main():
    steering = jaxcov.line_steering(8, np.linspace(-60, 60, 32, dtype="f4"))
    small, large = (snapshots((rows, 256, 8)) for rows in (128, 1280))
    floor = jaxcov.FNE(SIGMA2, KAPPA)(windows(small)).eigenvalues[..., :1]
    runs = {
        "plain JAX, 128 x 256": compiled(plain, small, steering, floor),
        "scan, 128 x 256": compiled(ours, small, steering),
        "scan, 1280 x 256": compiled(ours, large, steering),
    }
    wanted, got, more = (run() for run in runs.values())
    check("scan", got, wanted, 1e-3)
    check("the larger scan", more[:128], wanted, 1e-3)
    table("scan", "", "µs per cell", "speed-up", "workspace MiB", "compile s")
    times = np.array(list(race(runs, 7).values())) * 1e6 / 256 / [128, 128, 1280]
    for (name, run), t in zip(runs.items(), times, strict=True):
        row(name, t, times[0] / t, run.workspace / 2**20, run.compile_seconds)
