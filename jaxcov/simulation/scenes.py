"""Interference covariances, without noise, to add together and hand to `Scenario`.

The defaults are the scenes of Aubry, De Maio and Pallotta, Section IV.
"""

import numpy as np
from jaxtyping import Complex
from numpy.typing import ArrayLike

from jaxcov import checks
from jaxcov.simulation.scenario import Scenario

Matrix = Complex[np.ndarray, "N N"]


def jammers(
    n: int = 8, angle_deg: ArrayLike = 20.0, power_db: ArrayLike = 30.0, bandwidth: ArrayLike = 0.3
) -> Matrix:
    """Jammers on a half-wavelength line, with one angle, power and fractional bandwidth each.

    Each adds power sinc(bandwidth phi (i - j) / 2) exp(j phi (i - j)), where phi = pi sin(angle)
    and sinc(x) = sin(x) / x.
    """
    phase = _lags(n)[..., None] * np.pi * np.sin(np.radians(angle_deg))
    spread = np.sinc(np.asarray(bandwidth) * phase / (2 * np.pi))
    return (10 ** (np.asarray(power_db) / 10) * spread * np.exp(1j * phase)).sum(-1)


def sea_clutter(
    n: int = 16, power_db: float = 10.0, correlation: float = 0.8, doppler: float = 0.2
) -> Matrix:
    """Over n pulses, with a Gaussian spectrum centred on `doppler` cycles per pulse."""
    lags = _lags(n)
    return 10 ** (power_db / 10) * correlation ** (lags**2) * np.exp(2j * np.pi * doppler * lags)


def ground_clutter(n: int = 16, power_db: float = 25.0, correlation: float = 0.95) -> Matrix:
    """Over n pulses, with an exponential correlation and no Doppler shift."""
    return 10 ** (power_db / 10) * correlation ** abs(_lags(n)) + 0j


def clutter_ridge(
    pulses: int = 8, channels: int = 4, power_db: float = 30.0, slope: float = 1.0
) -> Matrix:
    """Ground seen from a side-looking half-wavelength line, in `space_time_steering`'s order.

    Patches lie evenly in sin(angle), and each has `slope` times as many cycles per pulse as per
    element. `power_db` is per pulse and element.
    """
    lags = slope * _lags(pulses)[:, None, :, None] + _lags(channels)[None, :, None, :]
    return 10 ** (power_db / 10) * np.sinc(lags).reshape(pulses * channels, -1) + 0j


def random_scenes(seed: int, count: int, n: int, *, texture: float | None = None) -> Scenario:
    """A pool to train on, with noise from 0 to 10 dB.

    Even scenes hold one to three jammers of 10 to 40 dB, odd ones sea and ground clutter.
    """
    rng = np.random.default_rng(seed)
    between = rng.uniform

    def scene(index: int) -> Matrix:
        if index % 2:
            sea = sea_clutter(n, between(0, 20), between(0.6, 0.95), between(-0.5, 0.5))
            return sea + ground_clutter(n, between(10, 35), 1 - 10 ** between(-3, -1))
        many = rng.integers(1, 4)
        return jammers(n, between(-60, 60, many), between(10, 40, many), between(0, 0.3, many))

    scenes = np.stack([scene(index) for index in range(checks.as_count("count", count, 1))])
    return Scenario(scenes, 10 ** between(0, 1, count), texture)


def _lags(n: int) -> np.ndarray:
    index = np.arange(checks.as_count("n", n, 1))
    return index[:, None] - index
