"""Interference covariances, without noise, to add together and hand to `Scenario`.

The defaults are the scenes of Aubry, De Maio and Pallotta, Section IV. In the formulas, the lag l
of the entry in row i and column k is i - k.

Concrete arguments give a NumPy matrix in double precision. Any but the sizes may be traced instead,
which gives a JAX matrix that can be differentiated in them.
"""

import contextlib
from collections.abc import Iterator
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Int
from numpy.typing import ArrayLike

from jaxcov import checks
from jaxcov.simulation.scenario import Scenario

Matrix = Complex[np.ndarray, "N N"]  # a JAX array in its place, where an argument is traced

# `random_scenes` draws uniformly from these ranges, chosen to surround the paper's scenes.
MAX_JAMMERS = 3
JAMMER_ANGLE_DEG = -60, 60
JAMMER_POWER_DB = 10, 40
JAMMER_BANDWIDTH = 0, 0.3
SEA_POWER_DB = 0, 20
SEA_CORRELATION = 0.6, 0.95
SEA_DOPPLER = -0.5, 0.5
GROUND_POWER_DB = 10, 35
GROUND_LOG_DECORRELATION = -3, -1  # log10(1 - correlation), for correlations from 0.999 to 0.9
LOG_NOISE = 0, 1  # log10 of the power, for 0 to 10 dB


def jammers(
    n: int = 8, angle_deg: ArrayLike = 20.0, power_db: ArrayLike = 30.0, bandwidth: ArrayLike = 0.3
) -> Matrix:
    """The covariance of wideband jammers across a half-wavelength line.

    At a lag of l elements each adds power sinc(bandwidth phi l / 2) exp(j phi l), where
    phi = pi sin(angle) and sinc(x) = sin(x) / x (Aubry, De Maio and Pallotta, Section IV).

    Args:
        n: The number of elements.
        angle_deg: From broadside, one for each jammer.
        power_db: At each element; one for each jammer, or one for all.
        bandwidth: Over the carrier frequency; one for each jammer, or one for all. At 0, a jammer
            has rank one.

    Returns:
        The sum over the jammers, with no noise.

    Raises:
        ValueError: If `n` is not a positive integer.

    Examples:
        >>> two = jammers(4, angle_deg=[-10.0, 25.0], power_db=20.0, bandwidth=0.0)
        >>> float(two[0, 0].real), int(np.linalg.matrix_rank(two))
        (200.0, 2)
    """
    with _arrays_for(angle_deg, power_db, bandwidth) as xp:
        sine = xp.sin(xp.radians(xp.asarray(angle_deg)))
        phase = _lags(n)[..., None] * np.pi * sine  # (N, N, jammers)
        coherence = xp.sinc(xp.asarray(bandwidth) * phase / (2 * np.pi))  # NumPy's is of pi x
        power = 10 ** (xp.asarray(power_db) / 10)
        return (power * coherence * xp.exp(1j * phase)).sum(-1)


def sea_clutter(
    n: int = 16, power_db: float = 10.0, correlation: float = 0.8, doppler: float = 0.2
) -> Matrix:
    """The covariance over pulses of clutter with a Gaussian spectrum.

    At a lag of l pulses it is power correlation^(l^2) exp(2 pi j doppler l) (Aubry, De Maio and
    Pallotta, Section IV).

    Args:
        n: The number of pulses.
        power_db: In each pulse.
        correlation: From one pulse to the next, between 0 and 1.
        doppler: The centre of the spectrum, in cycles per pulse.

    Returns:
        The covariance, with no noise.

    Raises:
        ValueError: If `n` is not a positive integer.
    """
    lags = _lags(n)
    with _arrays_for(power_db, correlation, doppler) as xp:
        envelope = 10 ** (power_db / 10) * correlation ** (lags**2)
        return envelope * xp.exp(2j * np.pi * doppler * lags)


def ground_clutter(n: int = 16, power_db: float = 25.0, correlation: float = 0.95) -> Matrix:
    """The covariance over pulses of clutter with an exponential correlation and no Doppler shift.

    At a lag of l pulses it is power correlation^|l| (Aubry, De Maio and Pallotta, Section IV).

    Args:
        n: The number of pulses.
        power_db: In each pulse.
        correlation: From one pulse to the next, between 0 and 1.

    Returns:
        The covariance, with no noise.

    Raises:
        ValueError: If `n` is not a positive integer.
    """
    with _arrays_for(power_db, correlation):
        covariance = 10 ** (power_db / 10) * correlation ** abs(_lags(n))
        return covariance + 0j


def clutter_ridge(
    pulses: int = 8, channels: int = 4, power_db: float = 30.0, slope: float = 1.0
) -> Matrix:
    """The space-time covariance of the ground, seen from a side-looking half-wavelength line.

    The patches lie evenly in sin(angle). So at a lag of l pulses and m channels the covariance is
    power sinc(pi (slope l + m)), where sinc(x) = sin(x) / x.

    Args:
        pulses: The number of pulses.
        channels: The number of elements.
        power_db: In each pulse and element.
        slope: A patch's cycles per pulse, over its cycles per element. For a whole number, the
            rank is channels + slope (pulses - 1), which is Brennan's rule.

    Returns:
        The covariance, with no noise, in the order of `space_time_steering`.

    Raises:
        ValueError: If `pulses` or `channels` is not a positive integer.
    """
    pulse_lags = _lags(pulses)[:, None, :, None]
    channel_lags = _lags(channels)[None, :, None, :]
    with _arrays_for(power_db, slope) as xp:
        correlation = xp.sinc(slope * pulse_lags + channel_lags).reshape(pulses * channels, -1)
        return 10 ** (power_db / 10) * correlation + 0j


def random_scenes(seed: int, count: int, n: int, *, texture: float | None = None) -> Scenario:
    """A pool of varied scenes to train on, with noise from 0 to 10 dB.

    Even scenes hold one to three jammers of 10 to 40 dB, and odd ones sea and ground clutter.

    Args:
        seed: Fixes the scenes.
        count: How many.
        n: The length of a snapshot.
        texture: As for `Scenario`, the same in every scene.

    Returns:
        A `Scenario` with one leading axis, of length `count`.

    Raises:
        ValueError: If `count` or `n` is not a positive integer, or `texture` is not positive.

    Examples:
        >>> random_scenes(0, count=6, n=4).covariance.shape
        (6, 4, 4)
    """
    rng = np.random.default_rng(seed)
    covariances = [
        _random_clutter(rng, n) if index % 2 else _random_jammers(rng, n)
        for index in range(checks.as_count("count", count, 1))
    ]
    noise = 10 ** rng.uniform(*LOG_NOISE, count)
    return Scenario(np.stack(covariances), noise, texture)


def _random_jammers(rng: np.random.Generator, dimension: int) -> Matrix:
    count = rng.integers(1, MAX_JAMMERS + 1)
    return jammers(
        dimension,
        angle_deg=rng.uniform(*JAMMER_ANGLE_DEG, count),
        power_db=rng.uniform(*JAMMER_POWER_DB, count),
        bandwidth=rng.uniform(*JAMMER_BANDWIDTH, count),
    )


def _random_clutter(rng: np.random.Generator, dimension: int) -> Matrix:
    sea = sea_clutter(
        dimension,
        power_db=rng.uniform(*SEA_POWER_DB),
        correlation=rng.uniform(*SEA_CORRELATION),
        doppler=rng.uniform(*SEA_DOPPLER),
    )
    ground = ground_clutter(
        dimension,
        power_db=rng.uniform(*GROUND_POWER_DB),
        correlation=1 - 10 ** rng.uniform(*GROUND_LOG_DECORRELATION),
    )
    return sea + ground


@contextlib.contextmanager
def _arrays_for(*arguments: ArrayLike) -> Iterator[ModuleType]:
    """Gives NumPy or, if an argument is traced, `jax.numpy` with NumPy's freedom to broadcast."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield jnp if checks.is_traced(arguments) else np


def _lags(dimension: int) -> Int[np.ndarray, "N N"]:
    index = np.arange(checks.as_count("n", dimension, 1))
    return index[:, None] - index
