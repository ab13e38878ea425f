"""How weak a target each detector finds, at the same measured false-alarm rate.

The threshold is set where 3 cells in 1,000 of the untouched recording pass. One target is added to
the raw samples, off the grids, and its amplitude is bisected until its cell passes. Every detector
gets the same draws, and the gain is the median of the paired differences.
"""

import functools
import re
import sys
import warnings

import jax
import numpy as np

import jaxcov
from benchmarks.harness import row, table
from benchmarks.recordings import SCENES, measured, simulated
from jaxcov.learning.sensitivity import crossing_db, median_gain
from jaxcov.pipeline import Pipeline
from jaxcov.pipeline.fitting import training_cells
from jaxcov.pipeline.stages.compression import range_cells
from jaxcov.pipeline.stages.doppler import doppler_spectra

RATE = 3e-3
SPAN_DB = -90.0, 30.0  # of the added target, per sample, over the recording's mean power
REACH = 51  # gates: with a window for each cell, nothing farther bears on a cell's level
PLAIN = {"detector": jaxcov.amf, "cfar": "os"}  # with `train`, the textbook's adaptive detector
BASELINE = "FFT and CFAR"


@jax.jit
def adaptive_db(receiver, frames):
    return receiver(frames).level_db


@jax.jit
def fixed_db(receiver, frames):
    return receiver(frames).conventional.level_db


def snapshots(frames, design):
    cells = range_cells(frames, design)
    return design.mode.snapshots(cells, doppler_spectra(cells, design))


def contenders(case, frames, textbook=True):
    """name -> (receiver, its level map, its threshold). Loading is 10 dB over the noise floor.

    The recordings are interference alone, so each is told to hold its rate, except the default.
    """
    default = Pipeline(radar=case.radar, adapt=case.adapt, pfa=RATE).fit(frames)
    design = default.design
    settings = {"radar": case.radar, "adapt": design.adapt, "pfa": RATE, "clutter": "spiky"}
    fixed = Pipeline(cfar="os", **settings).fit(frames)
    plain = functools.partial(
        Pipeline, train=training_cells.default_train(design), **PLAIN, **settings
    )
    lines = snapshots(frames[:8], design).reshape(-1, design.cells, design.dimension)
    load = 10 * training_cells.noise_floor(lines)
    estimators = {"SCM": jaxcov.SCM(), "loading": jaxcov.DiagonalLoading(load)} if textbook else {}
    receivers = {name: plain(estimator=e).fit(frames) for name, e in estimators.items()}
    receivers["default"] = default
    adaptive = {name: (r, adaptive_db, r.threshold_db) for name, r in receivers.items()}
    return {BASELINE: (fixed, fixed_db, fixed.conventional_db)} | adaptive


def free_cells(case, level_db):
    return np.delete(np.asarray(level_db), case.known, -1)


def draws(case, gates, count, seed=0):
    """Frames, unit echoes and their cells. Targets keep off the ends and the known gates."""
    rng, pulses = np.random.default_rng(seed), case.frames.shape[1]
    gate = rng.choice(np.delete(np.arange(gates), case.known)[2:-2], count)
    doppler = rng.uniform(-pulses / 2, pulses / 2, count)
    places = gate + rng.uniform(-0.5, 0.5, count), doppler, rng.uniform(-0.87, 0.87, count)
    echoes = np.stack([case.echo(*place) for place in zip(*places, strict=True)])
    echoes = echoes * np.exp(2j * np.pi * rng.uniform(size=(count, 1, 1, 1)))
    frames = case.frames[rng.integers(len(case.frames), size=count)]
    return frames, echoes, (np.rint(doppler).astype(int) + pulses // 2) % pulses, gate


@jax.jit
def plain_stap_db(receiver, frames, bins, gates):
    """One cell of the map that a plain STAP receiver gives, for a fiftieth of the work."""
    design = receiver.design
    steering = design.mode.steering("c8").reshape(design.pulses, -1, design.dimension)
    cubes = snapshots(frames.astype("c8"), design)[:, 0]
    width, window = min(2 * REACH + 1, design.cells), {"guard": design.guard}

    def one(cube, row, gate):
        first = jax.numpy.clip(gate - REACH, 0, design.cells - width)
        near = jax.lax.dynamic_slice_in_dim(cube, first, width)
        t = jaxcov.scan(near, steering[row], receiver.estimator, train=design.train, **window)
        return jaxcov.normalise(t.max(-1), train=design.reach, quantile=0.6, **window)[gate - first]

    return 10 * jax.numpy.log10(jax.lax.map(lambda each: one(*each), (cubes, bins, gates)))


def level_of_targets(case, receiver, levels, count):
    """The measured threshold, and the function from each target's dB to its cell's level."""
    untouched = np.asarray(levels(receiver, case.frames))
    threshold = np.quantile(free_cells(case, untouched), 1 - RATE)
    frames, echoes, d, r = draws(case, untouched.shape[-1], count)
    echoes = echoes * np.sqrt((abs(case.frames) ** 2).mean())

    def at(db):
        added = frames + echoes * 10 ** (np.reshape(db, (-1, 1, 1, 1)) / 20)
        if case.adapt == "both" and receiver.design.detector:
            return np.asarray(plain_stap_db(receiver, added, d, r))
        return np.asarray(levels(receiver, added))[np.arange(count), d, r]

    return threshold, at


def needed_db(threshold, at, count):
    low, high = (np.full(count, end) for end in SPAN_DB)
    return crossing_db(lambda db: at(db) - threshold, low, high, halvings=7)


def compare(name, case, held_out):
    """Fits to the frames, and measures the realised rate on cells that were not fitted."""
    count = 200 if case.frames.shape[2] == 1 else 120
    everyone, needed, lost = contenders(case, case.frames, name not in SCENES), {}, {}
    for who, (receiver, levels, _) in everyone.items():
        threshold, at = level_of_targets(case, receiver, levels, count)
        needed[who] = needed_db(threshold, at, count)
        lost[who] = int((at(SPAN_DB[1]) <= threshold).sum())
    rates = realised(case, held_out, everyone)
    for who in everyone:
        gain = "{:+.1f} ± {:.1f}".format(*median_gain(needed[BASELINE], needed[who]))
        row(name, who, gain, f"{lost[who]} of {count}", f"{rates[who]:.2f}")
    return everyone["default"][0]


def realised(case, held_out, everyone):
    """Each contender's own threshold: the rate that it gives over the rate that was asked for."""
    if isinstance(held_out, np.ndarray):
        folds = [(everyone, held_out)]
    elif held_out:  # each half of the range is tested with the fit to the other
        halves = np.split(case.frames, 2, -1)
        folds = [(contenders(case, halves[i]), halves[1 - i]) for i in range(2)]
    else:
        folds = [(everyone, case.frames)]
    rates = dict.fromkeys(everyone, 0.0)
    for fitted, frames in folds:
        for who, (receiver, levels, threshold) in fitted.items():
            passed = free_cells(case, levels(receiver, frames)) > threshold
            rates[who] += passed.mean() / RATE / len(folds)
    return rates


def main(only=""):
    warnings.simplefilter("ignore")
    columns = "gain dB", "missed at +30 dB", "realised / asked"
    table("Sensitivity over the FFT and CFAR chain", "recording", "detector", *columns)
    cases = {name: (case, "IPIX" in name) for name, case in measured().items()}
    for name in SCENES:
        count = 8 if "STAP" in name else 32
        cases[name] = simulated(name, count), simulated(name, count, 1).frames
    chosen = {name: compare(name, *pair) for name, pair in cases.items() if re.search(only, name)}
    for name, receiver in chosen.items():
        print(f"\n{name}\n{receiver.describe()}")


if __name__ == "__main__":  # python -m benchmarks.sensitivity IPIX
    main(*sys.argv[1:])
