"""Steering vectors, as rows. Every entry has modulus 1."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float, Inexact

from jaxcov import checks, linalg


def doppler_steering(n: int, cycles: Float[ArrayLike, "*A"]) -> Complex[Array, "*A N"]:
    """Steering vectors over pulses: exp(2 pi j k cycles), for k = 0 .. n - 1.

    Args:
        n: The number of pulses.
        cycles: The Doppler frequency in cycles per pulse, which is hertz over the PRF.

    Returns:
        A row for each frequency.

    Raises:
        ValueError: If `n` is not a positive integer.

    Examples:
        >>> doppler_steering(3, 0.25).imag.round(3).tolist()[:2]
        [0.0, 1.0]
    """
    cycles = checks.as_inexact(cycles)
    pulses = jnp.arange(checks.as_count("n", n, 1), dtype=cycles.dtype)
    return _phasors(linalg.scaled(cycles[..., None], pulses))


def line_steering(
    n: int, angle_deg: Float[ArrayLike, "*A"], *, spacing: float = 0.5
) -> Complex[Array, "*A N"]:
    """Steering vectors of a uniform line: exp(2 pi j k spacing sin(angle)), for k = 0 .. n - 1.

    Args:
        n: The number of elements.
        angle_deg: Angles from broadside.
        spacing: Between neighbouring elements, in wavelengths.

    Returns:
        A row for each angle.

    Raises:
        ValueError: If `n` is not a positive integer.

    Examples:
        >>> line_steering(8, [-30.0, 0.0, 30.0]).shape
        (3, 8)
    """
    cycles_per_element = spacing * jnp.sin(jnp.radians(checks.as_inexact(angle_deg)))
    return doppler_steering(n, cycles_per_element)


def array_steering(
    positions: Float[ArrayLike, "N D"],
    azimuth_deg: Float[ArrayLike, "*#A"],
    elevation_deg: Float[ArrayLike, "*#A"] = 0.0,
) -> Complex[Array, "*A N"]:
    """Steering vectors of any array: exp(2 pi j p . u), for an element at p and a direction u.

    u = (cos(elevation) sin(azimuth), cos(elevation) cos(azimuth), sin(elevation)). So broadside
    is +y, a line along x gives `line_steering`, and phases are relative to the origin.

    Args:
        positions: In wavelengths, a row (x), (x, y) or (x, y, z) for each element.
        azimuth_deg: From broadside, turning toward +x.
        elevation_deg: From the x-y plane, turning toward +z. It broadcasts against the azimuths.

    Returns:
        A row for each direction.

    Raises:
        ValueError: If `positions` is not a table of one to three columns.
    """
    positions = checks.as_inexact(positions)
    azimuth = jnp.radians(checks.as_inexact(azimuth_deg))
    if positions.ndim != 2 or positions.shape[1] not in (1, 2, 3):
        raise ValueError(
            f"positions must have shape (N, 1), (N, 2) or (N, 3), got {positions.shape}; "
            "give one row of coordinates per element"
        )
    elevation = jnp.radians(jnp.asarray(elevation_deg))
    azimuth, elevation = jnp.broadcast_arrays(azimuth, elevation)
    horizontal = jnp.cos(elevation)
    direction = jnp.stack(
        [horizontal * jnp.sin(azimuth), horizontal * jnp.cos(azimuth), jnp.sin(elevation)], -1
    )
    coordinate_count = positions.shape[1]
    return _phasors(linalg.matmul(direction[..., :coordinate_count], positions.T))


def space_time_steering(
    temporal: Inexact[ArrayLike, "*#A P"], spatial: Inexact[ArrayLike, "*#A C"]
) -> Inexact[Array, "*A P*C"]:
    """Steering vectors for STAP: the Kronecker product of a temporal and a spatial one.

    Args:
        temporal: Over P pulses, as from `doppler_steering`.
        spatial: Over C channels, as from `line_steering`. The leading axes of the two broadcast,
            so `temporal[:, None]` against `spatial` gives a Doppler-angle grid.

    Returns:
        Rows in the order of a flattened (pulse, channel) block, so the channel changes fastest.

    Examples:
        >>> space_time_steering([1, -1], [1, 2, 3]).tolist()
        [1, 2, 3, -1, -2, -3]
    """
    by_pulse = jnp.asarray(temporal)[..., None]
    by_channel = jnp.asarray(spatial)[..., None, :]
    by_pulse, by_channel = jnp.broadcast_arrays(by_pulse, by_channel)
    *batch, pulses, channels = by_pulse.shape
    return (by_pulse * by_channel).reshape(*batch, pulses * channels)


def _phasors(cycles: Float[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """exp(2 pi j cycles). Whole cycles are dropped first, as they would cost precision."""
    phase = 2 * jnp.pi * (cycles - jnp.round(cycles))
    return jax.lax.complex(jnp.cos(phase), jnp.sin(phase))
