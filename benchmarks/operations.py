"""What each operation of the kernel is worth: a whole job timed with it, and without."""

from unittest import mock

import jax
import numpy as np

import jaxcov
from benchmarks.harness import check, compiled, race, row, snapshots, table
from jaxcov import learning, simulation
from jaxcov.linalg import backends, cpu
from jaxcov.pipeline import Pipeline


def jobs():
    """By name: the function, its argument, and the operations that it is the measure of."""
    many, few = snapshots((8192, 16, 8)), snapshots((4096, 8, 16))
    matrices = many.mT @ many.conj() / 16
    frame = snapshots((128, 128, 8), span_db=10).transpose(0, 2, 1)
    receiver = Pipeline().fit(frame)
    scene = simulation.Scenario(simulation.sea_clutter(8), 1.0)

    def project(s):
        return jaxcov.project(s, 1.0, 100.0)

    def solve(estimator):
        return lambda x: estimator(x).solve(x[:, :1])

    def gradient(function):
        return jax.grad(lambda x: (abs(function(x)) ** 2).sum())

    def study(steering):
        return scene.sinr(jaxcov.FNE(1.0, 1e3)(scene.draw(jax.random.key(0), 4096, 16)), steering)

    def spiky_study(steering):
        spiky = simulation.Scenario(simulation.sea_clutter(8), 1.0, 0.5)
        return spiky.sinr(jaxcov.FNE(1.0, 1e3)(spiky.draw(jax.random.key(0), 4096, 16)), steering)

    automatic, fixed = solve(jaxcov.AutoFNE()), solve(jaxcov.FNE(1.0, 100.0))
    return {
        "project": (project, matrices, ["frobenius_projection"]),
        "its gradient": (
            gradient(project),
            matrices,
            ["frobenius_eigenpairs", "frobenius_change_transpose"],
        ),
        "its tangent": (lambda s: jax.jvp(project, (s,), (s,))[1], matrices, ["frobenius_change"]),
        "sample_covariance": (jaxcov.sample_covariance, many, ["outer"]),
        "AutoFNE's solve": (
            automatic,
            many,
            ["white_floor", "refined_floor", "support", "filtered"],
        ),
        "The same, K < N": (automatic, few, ["eigh", "gram", "combine"]),
        "The same, K = 12": (automatic, snapshots((2048, 12, 16)), ["inner"]),
        "Its gradient": (
            gradient(automatic),
            many,
            [
                "white_floor_tangent_transpose",
                "spectrum_change_transpose",
                "power_change_transpose",
                "filtered_transpose",
            ],
        ),
        "FNE's solve": (fixed, many, ["principal", "balanced"]),
        "FNE's gradient": (gradient(fixed), many, ["balanced_tangent_transpose"]),
        "Autoregressive's solve": (solve(jaxcov.Autoregressive()), few, ["window_outer"]),
        "FPE's solve": (solve(jaxcov.FPE()), many[:2048], ["own_quadratics"]),
        "pretrained()'s solve": (solve(learning.pretrained()), few[:1024], ["network"]),
        "A sweep's step": (study, many[0], ["coloured_normal", "power"]),
        "The same, spiky": (spiky_study, many[0], ["normal"]),
        "The receiver": (
            lambda x: receiver(x).level_db,
            frame,
            ["best_beam", "order_statistic"],
        ),
    }


def main():
    table("Each operation's worth, in complex64", "Operation", "Job", "ms", "Times as long without")
    measured = set()
    for title, (function, argument, names) in jobs().items():
        whole = compiled(function, argument)
        for name in names:
            jax.clear_caches()
            with mock.patch.dict(backends.IMPLEMENTATIONS, {name: []}):
                without = compiled(function, argument)
            check(name, without(), np.asarray(whole()), 1e-2)
            times = race({"whole": whole, "without": without})
            row(name, title, 1e3 * times["whole"], times["without"] / times["whole"])
        jax.clear_caches()
        measured.update(names)
    if unmeasured := set(cpu.implemented()) - measured:
        raise SystemExit(f"no job measures {sorted(unmeasured)}")
