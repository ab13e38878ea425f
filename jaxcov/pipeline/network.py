"""A small network that predicts how much interference a look will hold, from what is round it.

It sees only ratios, so scaling the data changes nothing. It never sees the look's own output, nor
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
from jaxcov.pipeline import levels
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.search import Looks, Values

Weights = dict[str, Array]
MOST_DB = 15
LAGS = 2, 3, 4  # Doppler bins away, on each side
FEATURES = 11 + 4 * len(LAGS)


def initial(key: PRNGKeyArray, width: int = 16) -> Weights:
    """Untrained, it changes nothing."""
    return {
        "in": jax.random.normal(key, (FEATURES, width)) / math.sqrt(FEATURES),
        "bias": jnp.zeros(width),
        "out": jnp.zeros(FEATURES + width),
    }


def corrected(
    weights: Weights, level: Values, looks: Looks, fixed: Looks, design: Design
) -> Values:
    x = _features(level, looks, fixed, design)
    w = {name: jnp.asarray(value, x.dtype) for name, value in weights.items()}
    hidden = linalg.matmul(x, w["in"])
    hidden = jnp.tanh(hidden + jnp.broadcast_to(w["bias"], hidden.shape))
    output = linalg.matmul(jnp.concatenate([x, hidden], -1), w["out"])
    reach = MOST_DB * math.log(10) / 10
    return level * jnp.exp(reach * jnp.tanh(output / reach))


def _features(
    level: Values, looks: Looks, fixed: Looks, design: Design
) -> Float[Array, "F D R features"]:
    def logs(ratio: Values) -> Values:
        return jnp.log(jnp.clip(ratio, 1e-5, 1e5)) / 2

    gain = divide(looks.gain, levels.typical(looks.gain))
    rest = jnp.maximum(looks.energy - looks.matched, 0)
    adaptive, beam = (divide(a, levels.typical(a)) for a in (looks.matched, fixed.matched))
    lag = abs(design.doppler_bins[:, None] - design.doppler_bins)
    far = (np.minimum(lag, design.pulses - lag) >= LAGS[0]).astype(beam.dtype)
    far = (far / np.maximum(far.sum(-1, keepdims=True), 1))[None]
    maps = [
        gain,
        divide(rest, levels.typical(rest)),
        divide(looks.matched, looks.statistic),
        divide(adaptive, level),
        linalg.matmul(far, beam),
        linalg.matmul(far, adaptive),
        *(
            divide(linalg.matmul(far, gain * a), linalg.matmul(far, gain))
            for a in (adaptive, gain * beam)
        ),
        jnp.exp(2 * linalg.matmul(far, logs(beam))),
        *(levels.around(a, design) for a in (adaptive, beam)),
    ]
    beside = [
        jnp.roll(logs(a), side * lag, -2) * (design.pulses > lag + 1)
        for a in (adaptive, beam * gain)
        for lag in LAGS
        for side in (-1, 1)
    ]
    return jnp.stack([*map(logs, maps), *beside], -1)
