"""Simulated scenes for the estimators that use structure, written apart from their training scenes.

Each is a `Scenario` with its steering vectors.
"""

import numpy as np

from jaxcov import simulation
from jaxcov.simulation import Scenario


def tones(n, count=32):
    return np.exp(2j * np.pi * np.outer((np.arange(count) + 0.5) / count - 0.5, np.arange(n)))


def doppler(n=16, texture=None):
    """The paper's sea and ground clutter, with noise at 0 dB."""
    return Scenario(simulation.sea_clutter(n) + simulation.ground_clutter(n), 1.0, texture), tones(
        n
    )


def sea(n=16):
    return Scenario(simulation.sea_clutter(n, 30.0, 0.93, 0.1), 1.0, 0.2), tones(n)


def miscalibrated(interference, phase_deg):
    """Errors of phase, and a tenth as many dB of gain, which the steering vectors do not know."""
    rng, n = np.random.default_rng(1), len(interference)
    gains = 10 ** (rng.normal(0, phase_deg / 10, n) / 20)
    gains = gains * np.exp(1j * np.radians(rng.normal(0, phase_deg, n)))
    return Scenario(gains[:, None] * interference * gains.conj(), 1.0), tones(n)


def jammed(n=14, power_db=60.0, phase_deg=5.0):
    return miscalibrated(simulation.jammers(n, [-35, 20], [power_db, 30], 0.02), phase_deg)


def cluttered(n=14, phase_deg=5.0):
    return miscalibrated(simulation.sea_clutter(n, 40.0, 0.97, -0.1), phase_deg)


def unstructured(n=16, rank=None, span_db=40):
    """Random eigenvectors, with `rank` eigenvalues evenly in dB over the noise."""
    rng, rank = np.random.default_rng(2), rank or n
    vectors = np.linalg.qr(rng.standard_normal((n, rank, 2)).view(complex)[..., 0]).Q
    values = np.logspace(span_db / 10, 0, rank + 1)[:-1]
    return Scenario((vectors * values) @ vectors.conj().T, 1.0), tones(n)


def space_time(pulses=16, channels=14):
    """A clutter ridge and a jammer."""
    jammer = np.kron(np.eye(pulses), simulation.jammers(channels, 25.0, 35.0, 0.0))
    scene = Scenario(simulation.clutter_ridge(pulses, channels, 30.0, 0.7) + jammer, 1.0)
    steering = tones(pulses, 6)[:, None, :, None] * tones(channels, 5)[:, None]
    return scene, steering.reshape(-1, pulses * channels)
