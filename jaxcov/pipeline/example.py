"""A simulated frame with known targets, for the demo and for trying things out."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Complex

from jaxcov.detection import doppler_steering, line_steering
from jaxcov.simulation import Scenario, clutter_ridge, jammers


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
    scene = Scenario(clutter_ridge(pulses, channels, 25.0, 0.5) + jamming, noise=1.0)
    cube = np.array(scene.draw(jax.random.key(seed), 1, cells)).reshape(cells, pulses, channels)
    for cell, doppler, angle, power_db in TARGETS:
        echo = np.outer(doppler_steering(pulses, doppler / pulses), line_steering(channels, angle))
        cube[cell] += 10 ** (power_db / 20) * echo
    return np.fft.ifft(cube.transpose(1, 2, 0), norm="ortho")
