"""The conventional beamformer: its strongest beam in each range-Doppler cell."""

import jax.numpy as jnp
from jaxtyping import Array, Complex

from jaxcov.pipeline.design import Design
from jaxcov.pipeline.search import FilterOutput, best_direction


def beamform(
    spectra: Complex[Array, "frame doppler range channel"], design: Design
) -> FilterOutput:
    gain = jnp.full((1, design.grid.size), design.channels, spectra.real.dtype)
    lines = spectra.reshape(-1, *spectra.shape[-2:])
    found = best_direction(lines, gain, design.grid)
    return FilterOutput(*(values.reshape(spectra.shape[:-1]) for values in found))
