"""The trained and the robust estimators' solves beside AutoFNE's, in complex64."""

import jax
import numpy as np

import jaxcov
from benchmarks.harness import check, compiled, race, row, table
from jaxcov import learning, linalg, simulation

BATCHES = 2048, 20480
CHECKED = 64  # windows, against the definitions in JAX


def main():
    scene = simulation.Scenario(simulation.sea_clutter() + simulation.ground_clutter(), 1.0)
    estimators = {
        "AutoFNE": jaxcov.AutoFNE(),
        "pretrained()": learning.pretrained(),
        "FPE": jaxcov.FPE(),
        "RegularizedTyler(0.1)": jaxcov.RegularizedTyler(0.1),
    }
    solves = {name: lambda x, e=e: e(x).solve(x[0, 0]) for name, e in estimators.items()}
    table("A solve at N = 16 and K = 24", "estimator", "batch", "µs", "over AutoFNE", "compile, s")
    for batch in BATCHES:
        x = np.asarray(scene.draw(jax.random.key(0), batch, 24), "c8")
        runs = {name: compiled(solve, x) for name, solve in solves.items()}
        if batch == BATCHES[0]:
            with linalg.using("xla"):
                for name, solve in solves.items():
                    check(name, runs[name]()[:CHECKED], np.asarray(solve(x[:CHECKED])), 2e-3)
        times = race(runs)
        for name, each in times.items():
            row(
                name, batch, 1e6 * each / batch, each / times["AutoFNE"], runs[name].compile_seconds
            )
