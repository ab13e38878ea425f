"""A small network that predicts how much interference a cell will hold, from what is round it.

It sees only ratios, so scaling the data changes nothing. It never sees the cell's own output, nor
the next Doppler bins', so it cannot learn what a target looks like: a real one that differs from
the training targets keeps its level. And it moves a level by a bounded amount.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcov import linalg
from jaxcov._autodiff.arithmetic import divide
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.search import FilterOutput, Map
from jaxcov.pipeline.stages import cfar
from jaxcov.pipeline.stages.neighbours import along_range

Weights = dict[str, Array]

# Stored receivers depend on all four.
MAX_CORRECTION_DB = 15
MAX_RATIO = 1e5  # features are clipped to 50 dB either way, which keeps their logarithms tame
LAGS = 2, 3, 4  # Doppler bins away on each side, starting outside a target's main lobe
FEATURES = 11 + 4 * len(LAGS)  # those that `_features` lists


def initial(key: PRNGKeyArray, width: int = 16) -> Weights:
    """Untrained, it changes nothing."""
    return {
        "in": jax.random.normal(key, (FEATURES, width)) / math.sqrt(FEATURES),
        "bias": jnp.zeros(width),
        "out": jnp.zeros(FEATURES + width),
    }


def corrected(
    weights: Weights, level: Map, adaptive: FilterOutput, conventional: FilterOutput, design: Design
) -> Map:
    features = _features(level, adaptive, conventional, design)
    weights = {name: jnp.asarray(value, features.dtype) for name, value in weights.items()}
    hidden = linalg.matmul(features, weights["in"])
    hidden = jnp.tanh(hidden + jnp.broadcast_to(weights["bias"], hidden.shape))
    output = linalg.matmul(jnp.concatenate([features, hidden], -1), weights["out"])
    bound = MAX_CORRECTION_DB * math.log(10) / 10
    return level * jnp.exp(bound * jnp.tanh(output / bound))


def _features(
    level: Map, adaptive: FilterOutput, conventional: FilterOutput, design: Design
) -> Float[Array, "frame doppler range feature"]:
    lags = [lag * design.doppler_stretch for lag in LAGS]
    apart = abs(design.doppler_bins[:, None] - design.doppler_bins)
    is_far = (np.minimum(apart, design.dopplers - apart) >= lags[0]).astype(level.dtype)
    averaging = (is_far / np.maximum(is_far.sum(-1, keepdims=True), 1))[None]

    def other_bins(values: Map) -> Map:
        return linalg.matmul(averaging, values)

    def relative(values: Map) -> Map:
        return divide(values, cfar.typical(values))

    gain = relative(adaptive.gain)
    amf = relative(adaptive.matched)
    beam = relative(conventional.matched)
    ratios = [
        gain,
        relative(adaptive.residual),
        divide(adaptive.matched, adaptive.statistic),
        divide(amf, level),
        other_bins(beam),
        other_bins(amf),
        divide(other_bins(gain * amf), other_bins(gain)),
        divide(other_bins(gain * (gain * beam)), other_bins(gain)),
        jnp.exp(2 * other_bins(_log_amplitude(beam))),
        along_range(amf, design),
        along_range(beam, design),
    ]
    features = [_log_amplitude(ratio) for ratio in ratios]
    for values in _log_amplitude(amf), _log_amplitude(beam * gain):
        for lag in lags:
            wraps_onto_itself = design.dopplers <= lag + 1
            for side in -1, 1:
                beside = jnp.roll(values, side * lag, -2)
                features.append(jnp.zeros_like(beside) if wraps_onto_itself else beside)
    return jnp.stack(features, -1)


def _log_amplitude(ratio: Map) -> Map:
    return jnp.log(jnp.clip(ratio, 1 / MAX_RATIO, MAX_RATIO)) / 2
