"""Lays range cells out as snapshots and steering vectors, by the axes that are adapted over.

adapt       rows            a snapshot               looks
channels    Doppler bins    channel                  angle
pulses      fixed beams     pulse x transmitter      Doppler
both        one             pulse x channel          Doppler x angle
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Complex, Float

from jaxcov import linalg
from jaxcov._core.covariance import Covariance
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.filters import doppler_spectra


def snapshots(cells: Complex[Any, "F P C R"], design: Design) -> Complex[Any, "F rows R N"]:
    """Whichever of pulse and channel is not adapted over goes through fixed filters first."""
    frames, pulses, channels, length = cells.shape
    if design.adapt == "channels":
        return doppler_spectra(cells, design)
    if design.adapt == "both":
        return cells.reshape(frames, 1, pulses * channels, length).mT
    groups = design.radar.transmitters
    beams = design.beams.conj().reshape(-1, groups, channels // groups).swapaxes(0, 1)
    beams = (beams * (groups / channels) ** 0.5).astype(cells.dtype)[None, None]
    matmul = linalg.matmul if isinstance(cells, jax.Array) else np.matmul
    formed = matmul(beams, cells.reshape(frames, pulses, groups, -1, length))
    return formed.transpose(0, 3, 4, 1, 2).reshape(frames, -1, length, pulses * groups)


def factors(design: Design) -> tuple[Complex[np.ndarray, "F P"], Complex[np.ndarray, "F A C"]]:
    """The steering vector for Doppler f and angle a is the Kronecker product of these two."""
    if design.adapt == "channels":
        return np.ones((1, 1)), design.beams[None]
    within = (np.arange(design.steps) - (design.steps - 1) / 2) / design.steps
    bins = (design.doppler_bins[:, None] + within).ravel()
    delays = design.radar.delays(design.dimension // design.pulses)
    late = np.exp(2j * np.pi * np.outer(bins / design.pulses, delays))[:, None]
    kept = (abs(bins) > 0.5) | (not design.remove_static)
    return design.tones(bins) * kept[:, None], late * (
        design.beams if design.adapt == "both" else 1
    )


def steering(design: Design, dtype: DTypeLike) -> Complex[Array, "looks N"]:
    if design.adapt == "channels":
        return jnp.asarray(design.beams.astype(dtype))
    temporal, spatial = (jnp.asarray(factor.astype(dtype)) for factor in factors(design))
    # The barrier keeps the compiler from working the whole product out, and storing it.
    temporal, spatial = jax.lax.optimization_barrier((temporal, spatial))
    return (temporal[:, None, :, None] * spatial[:, :, None]).reshape(design.looks, -1)


def filter_bank(
    cov: Covariance, solved: Complex[Array, "I B N"], design: Design
) -> tuple[Complex[Array, "I B looks"], Float[Array, "I looks"]]:
    """s^H M^-1 x and s^H M^-1 s for every look s, from the rows M^-1 x."""
    if design.adapt != "both":
        looks = steering(design, solved.dtype)
        return linalg.matmul(solved, looks.conj().T), cov.quadratic(looks)
    # Summing over pulses first, and channels then, is ten times less work than whole vectors.
    temporal, spatial = (factor.astype(solved.dtype) for factor in factors(design))
    items, block, n = solved.shape
    product = functools.partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)
    split = design.pulses, design.channels
    filtered = product("ibpc,fp->fibc", solved.reshape(items, block, *split), temporal.conj())
    outputs = product("fibc,fac->ibfa", filtered, spatial.conj())
    inverse = cov.solve(np.eye(n, dtype=solved.dtype))
    lags = temporal[:, :, None] * temporal.conj()[:, None]
    reduced = product("ipcqd,fpq->ficd", inverse.reshape(items, *split, *split), lags)
    gain = product("ficd,fac,fad->ifa", reduced, spatial, spatial.conj()).real
    # The terms of that sum cancel in a deep notch, so it is kept above their rounding error.
    rounding = 8 * float(jnp.finfo(gain.dtype).eps) * jnp.trace(inverse, axis1=1, axis2=2).real
    gain = jnp.maximum(gain.reshape(items, -1), rounding[:, None])
    return outputs.reshape(items, block, -1), gain


def echo_gain(design: Design) -> float:
    """The squared multiple of its steering vector that a unit echo puts in a snapshot."""
    if design.adapt == "channels":
        return design.range_gain * design.doppler_taper.sum() ** 2
    summed = design.channels / design.radar.transmitters if design.adapt == "pulses" else 1
    return design.range_gain * summed
