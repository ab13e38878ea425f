"""Today's code beside the last release, which is built from git, in complex64.

Each runs in a process of its own, and the two take turns on the same data.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.harness import check, row, table
from tests.release import unpack

ROOT = Path(__file__).parent.parent
JOBS = [f"project {n}" for n in (2, 3, 4, 6, 8, 12, 16, 32, 64, 128, 256)]
JOBS += [f"{job} {n}" for job in ("gradient", "solve-gradient") for n in (4, 16, 64)]
JOBS += ["scan 8", "sweep 16", "receiver 8"]


def prepare(job):
    import jax

    import jaxcov
    from benchmarks.harness import compiled, snapshots
    from jaxcov import pipeline, simulation

    kind, n = job.split()[0], int(job.split()[1])
    x = snapshots((2**20 // n**2, 2 * n, n))
    if kind == "scan":
        fne, cube = jaxcov.FNE(1.0, 100.0), snapshots((64, 256, n))
        return compiled(lambda cube: jaxcov.scan(cube, x[0], fne, train=8, guard=2), cube)
    if kind == "sweep":
        scene = simulation.Scenario(simulation.sea_clutter(n), 1.0)
        study = scene, {"FNE": jaxcov.FNE(1.0, 100.0)}, np.ones(n)
        return lambda: simulation.sweep(*study, snapshots=[n], trials=50_000).loss.mean
    if kind == "receiver":
        frames = snapshots((8, 128, 128, n), span_db=0).transpose(0, 1, 3, 2)
        receiver = pipeline.Pipeline().fit(frames)
        return compiled(lambda frames: receiver(frames).power_db, frames)
    if kind == "solve-gradient":
        function = jax.grad(lambda x: abs(jaxcov.FNE(1.0, 100.0)(x).solve(x[0, 0])).sum())
        return compiled(function, x[: len(x) // 4, : 3 * n // 4])
    if kind == "gradient":
        function = jax.grad(lambda s: abs(jaxcov.project(s, 1.0, 100.0)).sum())
        return compiled(function, x.mT @ x.conj() / (2 * n))
    return compiled(lambda s: jaxcov.project(s, 1.0, 100.0), x.mT @ x.conj() / (2 * n))


def serve():
    """Answers each line, a job, with its median time and some of its result."""
    current = run = None
    for job in sys.stdin:
        if job != current:
            current, run = job, prepare(job)
        times = []
        while sum(times) < 0.1:
            start = time.perf_counter()
            result = run()
            times.append(time.perf_counter() - start)
        print(np.median(times) / len(result), *abs(np.asarray(result)).ravel()[:256], flush=True)


def start(folder):
    command = [sys.executable, "-c", "from benchmarks.release import serve; serve()"]
    paths = {"PYTHONPATH": f"{folder}{os.pathsep}{ROOT}", "PYTHONSAFEPATH": "1"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, env=os.environ | paths, **pipes)


def ask(worker, job):
    time.sleep(0.05)  # lets the other's threads stop spinning
    print(job, file=worker.stdin, flush=True)
    return np.array(worker.stdout.readline().split(), float)


def main(jobs=JOBS):
    with tempfile.TemporaryDirectory() as folder:
        unpack(Path(folder))
        table("Beside the release, µs per batch element", "job, N", "release", "now", "speed-up")
        with start(folder) as old, start(ROOT) as new:
            for job in jobs:
                turns = np.array([[ask(worker, job) for worker in (old, new)] for _ in range(9)])
                check(job, turns[0, 1, 1:], turns[0, 0, 1:], 2e-5 if "project" in job else 1e-2)
                times = turns[..., 0]
                row(job, *1e6 * np.median(times, 0), np.median(times[:, 0] / times[:, 1]))
