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


SHAPE = 32, 8, 256
JAMMER_DEG = 20.0
JAMMER_DB = 35.0
JAMMER_BANDWIDTH = 0.02  # of the carrier
CLUTTER_DB = 25.0
CLUTTER_SLOPE = 0.5  # so that the ridge fills half of the Doppler bins


def example_frame(seed: int = 0) -> Complex[np.ndarray, "32 8 256"]:
    """Simulates `TARGETS` under a clutter ridge and a jammer.

    Args:
        seed: Fixes the interference and the noise.

    Returns:
        FMCW samples (pulse, channel, sample), from a half-wavelength line.

    Examples:
        >>> example_frame().shape
        (32, 8, 256)
    """
    pulses, channels, cells = SHAPE
    jamming = np.kron(np.eye(pulses), jammers(channels, JAMMER_DEG, JAMMER_DB, JAMMER_BANDWIDTH))
    clutter = clutter_ridge(pulses, channels, CLUTTER_DB, CLUTTER_SLOPE)
    covariance = clutter + jamming + np.eye(pulses * channels)
    cube = gaussian(covariance, (cells,), seed).reshape(cells, pulses, channels)
    pulse, channel = np.ix_(np.arange(pulses), np.arange(channels))
    for target in TARGETS:
        over_pulses = target.doppler_bin * pulse / pulses
        over_channels = np.sin(np.radians(target.angle_deg)) * channel / 2
        echo = np.exp(2j * np.pi * (over_pulses + over_channels))
        cube[target.range_bin] += 10 ** (target.power_db / 20) * echo
    return np.fft.ifft(cube.transpose(1, 2, 0), norm="ortho")


def gaussian(
    covariance: Complex[np.ndarray, "N N"], shape: tuple[int, ...], seed: int
) -> Complex[np.ndarray, "*shape N"]:
    """Snapshots by NumPy, so that the demo compiles nothing for them."""
    white = np.random.default_rng(seed % 2**64).standard_normal((*shape, len(covariance), 2))
    return white.view(complex)[..., 0] @ np.linalg.cholesky(covariance / 2).T
