"""A simulated frame with known targets, for the demo and for trying things out."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from jaxcov.simulation import clutter_ridge, jammers


class Target(NamedTuple):
    range_bin: int
    doppler_bin: int
    angle_deg: float
    power_db: float  # per pulse and channel, over the noise in a range cell


TARGETS = (
    Target(40, -11, -30.0, 42.0),
    Target(75, 9, -12.0, 4.0),
    Target(120, -5, 45.0, 5.0),
    Target(165, 4, -42.0, 4.0),
    Target(210, -13, 2.0, 5.0),
)


def example_frame(seed: int = 0) -> Complex[np.ndarray, "32 8 256"]:
    """FMCW samples (pulse, channel, sample): `TARGETS`, a clutter ridge and a jammer."""
    pulses, channels, cells = 32, 8, 256
    jamming = np.kron(np.eye(pulses), jammers(channels, 20.0, 35.0, 0.02))
    covariance = clutter_ridge(pulses, channels, 25.0, 0.5) + jamming + np.eye(pulses * channels)
    cube = gaussian(covariance, (cells,), seed).reshape(cells, pulses, channels)
    pulse, channel = np.ix_(np.arange(pulses), np.arange(channels))
    for cell, doppler, angle, power_db in TARGETS:
        cycles = doppler * pulse / pulses + np.sin(np.radians(angle)) * channel / 2
        cube[cell] += 10 ** (power_db / 20) * np.exp(2j * np.pi * cycles)
    return np.fft.ifft(cube.transpose(1, 2, 0), norm="ortho")


def gaussian(
    covariance: Complex[np.ndarray, "N N"], shape: tuple[int, ...], seed: int
) -> Complex[np.ndarray, "*shape N"]:
    """Snapshots by NumPy, so that the demo compiles nothing for them."""
    white = np.random.default_rng(seed % 2**64).standard_normal((*shape, len(covariance), 2))
    return white.view(complex)[..., 0] @ np.linalg.cholesky(covariance / 2).T
