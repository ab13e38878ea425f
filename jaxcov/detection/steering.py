"""Steering vectors, as rows. Every entry has modulus 1."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float, Inexact

from jaxcov import checks, linalg


def doppler_steering(n: int, cycles: Float[ArrayLike, "*A"]) -> Complex[Array, "*A N"]:
    """exp(2 pi j k cycles) for pulses k = 0 .. n - 1, with `cycles` per pulse.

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
    """A uniform line of n elements, `spacing` wavelengths apart, with angles from broadside."""
    return doppler_steering(n, spacing * jnp.sin(jnp.radians(checks.as_inexact(angle_deg))))


def array_steering(
    positions: Float[ArrayLike, "N D"],
    azimuth_deg: Float[ArrayLike, "*#A"],
    elevation_deg: Float[ArrayLike, "*#A"] = 0.0,
) -> Complex[Array, "*A N"]:
    """Elements at any `positions`, in wavelengths, as rows (x), (x, y) or (x, y, z).

    Broadside is +y, azimuth turns toward +x and elevation toward +z, so a line along x gives
    `line_steering`. Phases are relative to the origin.
    """
    positions, azimuth = checks.as_inexact(positions), jnp.radians(checks.as_inexact(azimuth_deg))
    if positions.ndim != 2 or not 1 <= positions.shape[1] <= 3:
        raise ValueError(
            f"positions must have shape (N, 1), (N, 2) or (N, 3), got {positions.shape}; "
            "give one row of coordinates per element"
        )
    azimuth, elevation = jnp.broadcast_arrays(azimuth, jnp.radians(jnp.asarray(elevation_deg)))
    level = jnp.cos(elevation)
    toward = jnp.stack([level * jnp.sin(azimuth), level * jnp.cos(azimuth), jnp.sin(elevation)], -1)
    return _phasors(linalg.matmul(toward[..., : positions.shape[1]], positions.T))


def space_time_steering(
    temporal: Inexact[ArrayLike, "*#A P"], spatial: Inexact[ArrayLike, "*#A C"]
) -> Inexact[Array, "*A P*C"]:
    """The Kronecker product, in the order of a (pulse, channel) block once flattened.

    Leading axes broadcast: `temporal[:, None]` against `spatial` gives a Doppler-angle grid.
    """
    t, s = jnp.broadcast_arrays(
        jnp.asarray(temporal)[..., None], jnp.asarray(spatial)[..., None, :]
    )
    return (t * s).reshape(*t.shape[:-2], t.shape[-2] * t.shape[-1])


def _phasors(cycles: Array) -> Array:
    angle = 2 * jnp.pi * (cycles - jnp.round(cycles))
    return jax.lax.complex(jnp.cos(angle), jnp.sin(angle))
