"""What `train_receiver` gains over `fit`, on cells that neither has seen; complex64.

Each IPIX record is split into its first and last 64 cells. The measure is that of
benchmarks/sensitivity.py, whose targets are written apart from the training's own. Each receiver
also runs on the other record and on simulated seas, beside `fit` to that sea and to its own.
"""

import re
import sys
import time
import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxcov
from benchmarks import sensitivity
from benchmarks.harness import row, table
from benchmarks.recordings import Case, measured, simulated
from jaxcov import learning, simulation
from jaxcov.learning.sensitivity import median_gain
from jaxcov.pipeline import Pipeline, Radar

PFA = 1e-3
TARGETS = 600
# Clutter over noise in dB, correlation between pulses, cycles per pulse, and the texture's shape.
OTHER_SEAS = {
    "weak": (8.0, 0.95, -0.2, 1.0),
    "wide": (25.0, 0.7, 0.1, 0.5),
    "strong": (40.0, 0.98, 0.3, 2.0),
    "noise alone": (-30.0, 0.9, 0.0, 9.0),
}


class Filters(jaxcov.Estimator):
    """No projection and no adaptation: a learned, fixed whitening, before the same network."""

    prior: jax.Array
    gains: jax.Array
    mixing: jax.Array

    def __call__(self, x):
        turn = jnp.diag(jnp.exp(3 * self.gains)) + 0.01 * jax.lax.complex(*self.mixing)
        rows = turn @ jax.lax.complex(*jax.lax.stop_gradient(self.prior))
        return jaxcov.SCM()(jnp.broadcast_to(rows, (len(x), *rows.shape)))


def needed_db(receiver, case, count):
    levels = sensitivity.level_of_targets(case, receiver, sensitivity.adaptive_db, count)
    return sensitivity.needed_db(*levels, count)


def realised(receiver, case):
    """The rate at the receiver's own threshold, over the one asked for."""
    level_db = sensitivity.free_cells(case, sensitivity.adaptive_db(receiver, case.frames))
    return float((level_db > receiver.threshold_db).mean() / receiver.pfa)


def other_sea(name, seed):
    """Of the shape of half an IPIX record. Each cell's Doppler wanders, as its power does."""
    clutter_db, correlation, doppler, shape = OTHER_SEAS[name]
    rng = np.random.default_rng(seed)
    white, noise = rng.standard_normal((2, 64, 16, 64, 2)).view(complex)[..., 0] / 2**0.5
    d, u = np.linalg.eigh(simulation.sea_clutter(16, clutter_db, correlation, doppler))
    drift = np.exp(2j * np.pi * rng.normal(0, 0.02, (64, 1, 64)) * np.arange(16)[:, None])
    texture = np.sqrt(rng.gamma(shape, 1 / shape, (64, 1, 64)))
    frames = (u * np.sqrt(d.clip(min=0))) @ white * drift * texture + noise
    return Case(frames[:, :, None].astype("c8"), Radar(compressed=True), "pulses")


def halves(case):
    return [case._replace(frames=half) for half in np.split(case.frames, 2, -1)]


def pipeline(case):
    return Pipeline(radar=case.radar, adapt=case.adapt, pfa=PFA)


def without_projection(case, prior):
    """Kept whether or not it helped. It cannot adapt, so it is trained on its own sea alone."""
    with (
        mock.patch("jaxcov.learning.receivers.MARGIN_DB", -np.inf),
        mock.patch("jaxcov.learning.lessons.VARIANT_SHARE", 0.0),
    ):
        filters = Filters(prior, 0 * prior[0, 0], 0 * prior)
        return learning.train_receiver(case.frames, pipeline(case), estimator=filters)


def across_seas(taught, seas):
    """Each sea is two halves: one to fit, train or recalibrate on, and one to test on."""
    fitted = {name: pipeline(first).fit(first.frames) for name, (first, _) in seas.items()}
    refitted_db = {name: needed_db(fitted[name], seas[name][1], TARGETS) for name in seas}
    gains = "over fit to it, dB", "its lowest tenth, dB", "over the carried fit, dB"
    rates = "rate", "carried fit's rate", "recalibrated rate"
    table("Training over fit", "trained on", "tested on", *gains, *rates)
    for name in taught:
        start = time.perf_counter()
        trained = learning.train_receiver(seas[name][0].frames, pipeline(seas[name][0]))
        seconds = time.perf_counter() - start
        carried_db = {other: needed_db(fitted[name], seas[other][1], TARGETS) for other in seas}

        def judge(label, receiver, other, name=name, carried_db=carried_db):
            first, last = seas[other]
            after_db = needed_db(receiver, last, TARGETS)
            row(
                label,
                other,
                "{:+.1f} ± {:.1f}".format(*median_gain(refitted_db[other], after_db)),
                f"{np.quantile(refitted_db[other] - after_db, 0.1):+.1f}",
                "{:+.1f} ± {:.1f}".format(*median_gain(carried_db[other], after_db)),
                f"{realised(receiver, last):.2f}",
                f"{realised(fitted[name], last):.2f}",
                f"{realised(receiver.recalibrate(first.frames), last):.2f}",
            )

        for other in seas:
            judge(f"{name}, in {seconds:.0f} s", trained.receiver, other)
        peer = without_projection(seas[name][0], trained.receiver.estimator.prior)
        for other in taught:
            judge(f"{name}, no projection", peer.receiver, other)


def main(only=""):
    warnings.simplefilter("ignore")
    cases = measured() or {"sea, spiky": simulated("sea, spiky", 64)}
    cases = {name: case for name, case in sorted(cases.items()) if re.search(only, name)}
    taught = {name: halves(case) for name, case in cases.items() if case.frames.shape[2] == 1}
    if taught:
        others = {name: [other_sea(name, seed) for seed in (0, 1)] for name in OTHER_SEAS}
        across_seas(taught, taught | others)
    table("On one frame, by its held-out cells", "trained on", "gain dB", "kept")
    for name, case in cases.items():
        if name not in taught:
            result = learning.train_receiver(case.frames, pipeline(case))
            row(name, f"{result.gain_db:+.1f} ± {result.stderr_db:.1f}", result.helped)


if __name__ == "__main__":  # python -m benchmarks.training IPIX
    main(*sys.argv[1:])
