"""The time to a first result in a new process: with nothing cached, and on a repeat run."""

import itertools
import os
import subprocess
import sys
import tempfile
import time

import numpy as np

from benchmarks.harness import row, table
from tests import scenes

SET_UP = "import jaxcov, numpy as np; x = np.ones((64, 64, 8), 'c8'); "
PROGRAMS = {
    "JAX makes one array": "import jax.numpy as jnp; jnp.zeros(1).block_until_ready()",
    "import jaxcov": "import jaxcov",
    "first project": SET_UP + "jaxcov.project(x[:, :8], 1, 9).block_until_ready()",
    "first scan": SET_UP
    + "jaxcov.scan(x, x[0], jaxcov.AutoFNE(), train=8, guard=2).block_until_ready()",
}


def seconds(arguments, cache):
    variables = {k: v for k, v in os.environ.items() if "COMPILATION_CACHE" not in k}
    variables.pop("PYTHONDONTWRITEBYTECODE", None)
    start = time.perf_counter()
    command, variables = [sys.executable, *map(str, arguments)], variables | {"JAXCOV_CACHE": cache}
    subprocess.run(command, check=True, capture_output=True, env=variables)
    return time.perf_counter() - start


def main():
    table("Whole processes, in turns: seconds", "", "cold", "repeat")
    with tempfile.TemporaryDirectory() as folder:
        np.save(
            cube := f"{folder}/cube.npy", scenes.frame(np.random.default_rng(0), [(40, 5, 17, 0)])
        )
        commands = {"detect": [cube, "--axes", "pulse,channel,sample"], "demo": []}
        jobs = {name: ["-c", program] for name, program in PROGRAMS.items()} | {
            f"jaxcov {name}": ["-m", "jaxcov", name, *flags, "--out", folder]
            for name, flags in commands.items()
        }
        times = {name: [] for name in jobs}
        for turn, (name, job) in itertools.product(range(3), jobs.items()):
            runs = 2 if name.startswith("jaxcov") else 1  # only the command keeps a cache
            times[name].append([seconds(job, f"{folder}/{name}{turn}") for _ in range(runs)])
        for name, runs in times.items():
            row(name, *[*np.median(runs, 0), ""][:2])
        job = "-m", "jaxcov", "reproduce", "--estimators", "FNE,CML,FML", "--out", folder
        row("jaxcov reproduce --estimators FNE,CML,FML", seconds(job, "off"), "")
