"""Peak picking that knows the filters: a peak counts if no other's sidelobes explain it."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxcov import linalg
from jaxcov._autodiff.arithmetic import divide
from jaxcov.detection import peaks
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.radar import times
from jaxcov.pipeline.search import Values

Mask = Bool[Array, "F D R"]
OFFSETS = np.linspace(-0.5, 0.5, 9)  # where in its cell a target may lie
SLACK = 1.25  # on the envelopes, for the error in the amplitude of a sidelobe's source


@functools.lru_cache(8)
def range_envelope(design: Design) -> Float[np.ndarray, " lag"]:
    """The largest amplitude at each lag, in an FFT's order, of a target that peaks at 1."""
    response = design.radar.range_response(design.shape[2], design.window, OFFSETS)
    return (response / response.max(-1, keepdims=True)).max(0)


@functools.lru_cache(8)
def doppler_envelope(design: Design, tapered: bool) -> Float[np.ndarray, "D D"]:
    """Column d is the largest amplitude in each bin of a target that peaks at 1 in bin d."""
    tones = design.tones((design.doppler_bins[:, None] + OFFSETS + 1e-3).ravel())
    steps = 1 if tapered else design.steps
    tones = tones * design.doppler_taper if tapered else tones
    response = abs(np.fft.fft(tones, design.pulses * steps))
    response = np.roll(response, design.pulses // 2 * steps + steps // 2, -1)
    response = response.reshape(len(tones), design.pulses, steps).max(-1)
    if design.remove_static:
        response[:, design.pulses // 2] = 0
    envelope = np.eye(design.pulses)
    np.maximum.at(envelope, response.argmax(-1), response / response.max(-1, keepdims=True))
    # A filter that is adapted to a sample has random sidelobes on top of its own.
    random = 0 if tapered else 2 / max(design.snapshots, design.dimension) ** 0.5
    return np.minimum(envelope.T + random, np.maximum(envelope.T, 1))


def summits(power: Values, over: Mask, design: Design) -> Mask:
    """The cells of `over` that no neighbour among them outdoes."""
    power = jnp.where(over, power, 0)
    if design.radar.chirp_duration or design.real:
        return peaks(power, 0)
    return peaks(jnp.concatenate([power[..., -1:], power, power[..., :1]], -1), 0)[..., 1:-1]


def leakage(sources: Float[Any, "F D R"], design: Design, tapered: bool) -> Float[Any, "F D R"]:
    """The most amplitude that peaks of these amplitudes can put in each other cell."""
    xp, envelope = sources.__array_namespace__(), range_envelope(design)
    matmul = np.matmul if xp is np else linalg.matmul
    across = matmul(doppler_envelope(design, tapered).astype(sources.dtype)[None], sources)
    spectrum = times(xp.fft.rfft(across, len(envelope)), np.fft.rfft(envelope))
    total = xp.fft.irfft(spectrum, len(envelope))[..., : design.cells]
    return SLACK * xp.maximum(total - sources, 0)


def discounted(level: Values, amplitude: Values, leak: Values) -> Values:
    """The level that is left if the leak added in phase."""
    return level * jnp.maximum(1 - divide(leak, amplitude), 0) ** 2


def highest_near(values: Any) -> Any:
    """The largest of each cell and its eight neighbours."""
    xp = values.__array_namespace__()
    for axis in -2, -1:
        values = xp.maximum(values, xp.maximum(xp.roll(values, 1, axis), xp.roll(values, -1, axis)))
    return values
