"""Timing that is fair to every contender: compiled first, checked, then run in turns."""

import platform
import statistics
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np

from jaxcov.linalg import describe_backends


def compiled(function, *arguments):
    """A call of `function` with nothing left to compile. It records how long compiling took."""
    arguments = jax.device_put(arguments)
    start = time.perf_counter()
    program = jax.jit(function).lower(*arguments).compile()

    def run():
        return jax.block_until_ready(program(*arguments))

    run.compile_seconds = time.perf_counter() - start
    run.workspace = program.memory_analysis().temp_size_in_bytes
    return run


def race(contenders, rounds=5, turn_seconds=0.1):
    """The median seconds per call of each contender, over interleaved turns."""
    turns = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, run in contenders.items():
            time.sleep(0.05)  # lets the previous contender's threads stop spinning
            times = []
            while sum(times) < turn_seconds:
                start = time.perf_counter()
                run()
                times.append(time.perf_counter() - start)
            turns[name].append(statistics.median(times))
    return {name: statistics.median(times) for name, times in turns.items()}


def peak_mib(*arguments):
    """The most memory that a `jaxcov` command holds."""
    program = (
        "from jaxcov.cli import main; assert main() == 0\n"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    if sys.platform != "linux":
        return np.nan
    command = ["env", "JAXCOV_CACHE=off", sys.executable, "-c", program, *arguments]
    return int(subprocess.run(command, check=True, capture_output=True).stdout.split()[-1]) / 1024


def check(name, got, wanted, tolerance):
    error = np.linalg.norm(np.asarray(got) - wanted) / np.linalg.norm(wanted)
    if not error <= tolerance:
        raise SystemExit(f"{name} is wrong: relative error {error:.1e}, allowed {tolerance:.0e}")


def snapshots(shape, dtype=np.complex64, span_db=30):
    """Correlated snapshots whose covariance has eigenvalues from 1 to `span_db` above."""
    rng, n = np.random.default_rng(0), shape[-1]
    x = rng.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)
    return np.fft.fft(x * np.logspace(0, span_db / 20, n), norm="ortho").astype(dtype)


def plain_fne(xp, x, floor, kappa):
    """FNE's eigenvalues and eigenvectors as a NumPy or JAX user would write it, given the floor."""
    d, u = xp.linalg.eigh(x.mT @ x.conj() / x.shape[-2])
    return xp.clip(d, floor, kappa * floor), u


def plus_minus(samples):
    """The mean and its standard error, as text."""
    samples = np.asarray(samples, float)
    return f"{samples.mean():.3f} ± {samples.std(ddof=1) / samples.size**0.5:.3f}"


def table(title, *columns):
    print(f"\n### {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells):
    def text(cell):
        if not isinstance(cell, float | np.floating):
            return str(cell)
        return f"{cell:,.0f}" if abs(cell) >= 100 else f"{cell:.3g}"

    print("| " + " | ".join(map(text, cells)) + " |", flush=True)


def describe_machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(": ")[1] for line in lines if line.startswith("model name")]
    cpu = f"{len(names)} x {names[0]}" if names else platform.processor()
    print(f"{cpu}; JAX {jax.__version__} on {jax.devices()[0].device_kind}")
    print(*describe_backends(), sep="\n")
