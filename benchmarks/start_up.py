"""The time to a first result in a new process, with no compilation cache."""

import os
import statistics
import subprocess
import sys
import tempfile
import time

from benchmarks.harness import row, table

SET_UP = "import jaxcov, numpy as np; x = np.ones((64, 64, 8), 'c8'); "
PROGRAMS = {
    "import jax": "import jax",
    "import jaxcov": "import jaxcov",
    "first project": SET_UP + "jaxcov.project(x[:, :8], 1, 9).block_until_ready()",
    "first scan": SET_UP
    + "jaxcov.scan(x, x[0], jaxcov.AutoFNE(), train=8, guard=2).block_until_ready()",
}


def seconds(*arguments):
    cold = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "0"}
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True, env=cold)
    return time.perf_counter() - start


def main():
    table("From a cold start", "", "seconds")
    for name, program in PROGRAMS.items():
        row(name, statistics.median(seconds("-c", program) for _ in range(3)))
    with tempfile.TemporaryDirectory() as folder:
        for command in "demo", "reproduce --estimators FNE,CML,FML":
            row(f"jaxcov {command}", seconds("-m", "jaxcov", *command.split(), "--out", folder))
