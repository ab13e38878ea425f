"""What `train_receiver` gains over `fit`, on cells that neither has seen; complex64.

Each IPIX record is split into its first and last 64 cells. The measure is that of
benchmarks/sensitivity.py, whose targets are written apart from the training's own.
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
from benchmarks.recordings import measured, simulated
from jaxcov import learning
from jaxcov.learning.sensitivity import median_gain
from jaxcov.pipeline import Pipeline

PFA = 1e-3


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


def judge(name, trained, fitted, case, count=600):
    needs = (needed_db(receiver, case, count) for receiver in (fitted, trained.receiver))
    gain = median_gain(*needs)
    level_db = sensitivity.free_cells(case, sensitivity.adaptive_db(trained.receiver, case.frames))
    rate = (level_db > trained.receiver.threshold_db).mean() / PFA
    weights = jax.tree.leaves((trained.receiver.estimator, trained.receiver.network))
    own = f"{trained.gain_db:+.1f} ± {trained.stderr_db:.1f}"
    row(
        name,
        "{:+.1f} ± {:.1f}".format(*gain),
        own,
        trained.helped,
        rate,
        sum(map(np.size, weights)),
    )


def halves(case):
    return [case._replace(frames=half) for half in np.split(case.frames, 2, -1)]


def pipeline(case):
    return Pipeline(radar=case.radar, adapt=case.adapt, pfa=PFA)


def without_projection(case, prior):
    """Kept whether or not it helped, so that a loss shows."""
    with mock.patch("jaxcov.learning.receivers.MARGIN_DB", -np.inf):
        filters = Filters(prior, 0 * prior[0, 0], 0 * prior)
        return learning.train_receiver(case.frames, pipeline(case), estimator=filters)


def main(only=""):
    warnings.simplefilter("ignore")
    columns = "test gain dB", "its own estimate", "kept", "realised / asked", "numbers"
    table("Training over fit", "trained on", *columns)
    cases = measured() or {"sea, spiky": simulated("sea, spiky", 64)}
    cases = {name: case for name, case in cases.items() if re.search(only, name)}
    seas = {name: halves(case) for name, case in cases.items() if case.frames.shape[2] == 1}
    fitted = {name: pipeline(first).fit(first.frames) for name, (first, _) in seas.items()}
    for name, (first, _) in seas.items():
        start = time.perf_counter()
        trained = learning.train_receiver(first.frames, pipeline(first))
        seconds = time.perf_counter() - start
        peer = without_projection(first, trained.receiver.estimator.prior)
        plain = trained._replace(receiver=fitted[name], helped=False, gain_db=0, stderr_db=0)
        kinds = {f"in {seconds:.0f} s": trained, "no projection": peer, "untrained": plain}
        for kind, result in kinds.items():
            for other in (other for other in seas if other[:4] == name[:4]):
                judge(f"{name}, {kind}, tested on {other}", result, fitted[other], seas[other][1])
    for name, case in cases.items():
        if name not in seas:  # one frame, so the only unseen cells are the training's held-out ones
            result = learning.train_receiver(case.frames, pipeline(case))
            row(name, "", f"{result.gain_db:+.1f} ± {result.stderr_db:.1f}", result.helped, "", "")


if __name__ == "__main__":  # python -m benchmarks.training IPIX
    main(*sys.argv[1:])
