"""`sweep` with FNE at N = K = 16 beside NumPy and plain JAX, random numbers included; complex64."""

import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxcov
from benchmarks.harness import check, compiled, plain_fne, race, row, table
from jaxcov import simulation
from jaxcov.simulation.false_alarms import DEFAULT_TRIALS

SCENE = simulation.Scenario(simulation.sea_clutter() + simulation.ground_clutter(), 1.0)
TRIALS, CHUNK = 20_000, 1000
RARE = 1e-6
# The peers draw their own trials, so they are handed the mean floor, which saves them any search.
FLOOR = float(
    jaxcov.FNE(1.0, SCENE.kappa)(SCENE.draw(jax.random.key(0), 2000, 16)).eigenvalues[:, 0].mean()
)


def directions(count):
    return np.exp(2j * np.pi * np.outer(0.3 + np.arange(count) / count, np.arange(16))).astype("c8")


def ours(steering, trials=TRIALS):
    fne = {"FNE": jaxcov.FNE(1.0, SCENE.kappa)}
    return simulation.sweep(SCENE, fne, steering, snapshots=[16], trials=trials).sinr.mean[0, 0]


def peer(xp, white, s):
    d, u = plain_fne(xp, white @ SCENE.root.astype("c8"), FLOOR, float(SCENE.kappa))
    w = ((s @ u.conj()) / d[:, None]) @ u.mT
    noise = (w.conj() * (w @ SCENE.covariance.T.astype("c8"))).real.sum(-1)
    return (abs((w.conj() * s).sum(-1)) ** 2 / noise).mean(0)


def with_numpy(s):
    rng = np.random.default_rng(0)
    draws = (rng.standard_normal((CHUNK, 16, 32), "f4").view("c8") for _ in range(TRIALS // CHUNK))
    return np.mean([peer(np, white * 0.5**0.5, s) for white in draws], 0)


def with_jax(s):
    keys = jax.random.split(jax.random.key(0), TRIALS // CHUNK)
    return jax.lax.map(
        lambda key: peer(jnp, jax.random.normal(key, (CHUNK, 16, 16), "c8"), s), keys
    ).mean(0)


def speed():
    table(
        "sweep: trials per second", "directions", "jaxcov", "JAX", "NumPy", "over JAX", "over NumPy"
    )
    for count in 1, 16:
        s = directions(count)
        runs = {
            "jaxcov": lambda s=s: ours(s),
            "JAX": compiled(with_jax, s),
            "NumPy": lambda s=s: with_numpy(s),
        }
        for name in "JAX", "NumPy":
            check(name, runs[name](), ours(s), 0.03)
        t = race(runs)
        row(
            count,
            *(TRIALS / s for s in t.values()),
            t["JAX"] / t["jaxcov"],
            t["NumPy"] / t["jaxcov"],
        )


def rare_events():
    """A rate of 1e-6 in the paper's jamming, at N = 8 and K = 16, beside counting alarms."""
    table(
        "false_alarm_rate at 1e-6",
        "detector",
        "error %",
        "seconds",
        "trials to count",
        "seconds to count",
    )
    scene = simulation.Scenario(simulation.jammers(8), 1.0)
    fne = jaxcov.FNE(1.0, scene.kappa)
    for detector in jaxcov.amf, jaxcov.kelly, jaxcov.ace:
        options = {"k": 16, "detector": detector}
        threshold = simulation.calibrate(scene, fne, np.ones(8), pfa=RARE, **options)
        rate = functools.partial(simulation.false_alarm_rate, scene, fne, **options)
        # The same direction twice is a search, whose alarms are counted. It is timed at a lower
        # threshold, which costs the same and has alarms to count.
        seconds = race(
            {
                "exact": functools.partial(rate, np.ones(8), threshold=threshold),
                "counted": functools.partial(rate, np.ones((2, 8)), threshold=threshold / 4),
            }
        )
        errors = [rate(np.ones(8), threshold=threshold, seed=seed).stderr for seed in range(16)]
        error = float(np.median(errors)) / RARE
        to_count = 1 / (RARE * error**2)
        counting = seconds["counted"] * to_count / DEFAULT_TRIALS
        row(detector.__name__, 100 * error, seconds["exact"], f"{to_count:.1e}", counting)


def memory():
    table("sweep: a whole process", "trials", "peak MiB", "mean SINR")
    for trials in 10**5, 10**7:
        program = (
            f"from benchmarks.sweep import *; mean = ours(directions(1), {trials})[0]\n"
            "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0], mean)"
        )
        peak, mean = subprocess.check_output([sys.executable, "-c", program], text=True).split()
        row(trials, int(peak) / 1024, f"{float(mean):.5f}")


def main():
    speed()
    rare_events()
    if sys.platform == "linux":
        memory()
