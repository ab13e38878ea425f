"""Frames with known contents, made from the physics alone."""

import numpy as np

from tests import reference as ref

SHAPE = 32, 8, 128


def echo(cell, doppler, angle, db, shape=SHAPE, *, positions=None, elevation=0, transmitters=1):
    """An FMCW target of `db` per sample over unit noise, by default on a half-wavelength line."""
    pulses, channels, samples = shape
    turn, rise = np.radians([angle, elevation])
    toward = [np.cos(rise) * np.sin(turn), np.cos(rise) * np.cos(turn), np.sin(rise)]
    places = np.arange(channels)[:, None] / 2 if positions is None else np.asarray(positions)
    p, c, s = np.ix_(*map(np.arange, shape))
    late = c // (channels // transmitters) / transmitters
    spatial = (places @ toward[: places.shape[1]])[c]
    cycles = doppler * (p + late) / pulses + spatial + cell * s / samples
    return 10 ** (db / 20) * np.exp(2j * np.pi * cycles)


def frame(rng, targets, shape=SHAPE, **options):
    echoes = (echo(*t, shape, **options) * np.exp(2j * np.pi * rng.uniform()) for t in targets)
    return sum(echoes, rng.standard_normal((*shape, 2)).view(complex)[..., 0] / 2**0.5)


def apart(a, b, shape=SHAPE):
    """The larger of the distances in range and in Doppler bins."""
    sizes = np.array([shape[2], shape[0]])
    return abs((np.subtract(a[:2], b[:2]) + sizes / 2) % sizes - sizes / 2).max()


def random_targets(rng, shape=SHAPE):
    """One to ten, of 0 to 50 dB, and far enough apart for a tapered FFT to resolve equal ones."""
    targets, count = [], rng.integers(1, 11)
    while len(targets) < count:
        new = tuple(rng.uniform([2, -shape[0] / 2, -60, 0], [shape[2] - 2, shape[0] / 2, 60, 50]))
        if all(apart(new, other, shape) >= 3 for other in targets):
            targets.append(new)
    return targets


def tally(rows, targets, shape=SHAPE):
    """Misses, duplicates and ghosts. A row is a target's if within a bin and two degrees."""
    hits = np.zeros((len(rows), len(targets)), bool)
    for i, row in enumerate(rows):
        for j, target in enumerate(targets):
            near = apart((row["range_bin"], row["doppler_bin"]), target, shape) <= 1
            hits[i, j] = near and abs(row["angle_deg"] - target[2]) < 2
    counts = hits.sum(0)
    return np.array([(counts == 0).sum(), np.maximum(counts - 1, 0).sum(), (~hits.any(1)).sum()])


def frame_with_target(rng, cell=20, doppler=-3, sine=0.5, shape=(8, 4, 64)):
    p, c, s = np.ix_(*map(np.arange, shape))
    cycles = doppler * p / shape[0] + sine * c / 2 + cell * s / shape[2]
    return ref.normal(rng, shape) + np.exp(2j * np.pi * cycles)
