"""A small network along a circle of frequencies. Shifting its input in frequency shifts its output.

Each layer sees a point, its two neighbours at some distance, and the whole circle's mean and
maximum. So one set of weights serves a grid of any length.
"""

import itertools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcov import linalg

Weights = dict[str, Array]
Features = Float[Array, "*batch frequency feature"]

# Saved weights were trained with these numbers, so none of them can change. The CPU kernel's
# network.h has its own copy.
DISTANCES = 1, 2, 4, 8  # in points, one for each layer
TAPS = 3  # the point and its two neighbours
POOLS = 2  # the mean and the maximum

WIDTH = 24
INITIAL_OUTPUT_GAIN = 0.01  # so that the untrained network's outputs are all near 0


def initial(key: PRNGKeyArray, inputs: int, local_outputs: int, pooled_outputs: int) -> Weights:
    """Random weights, in single precision."""
    shapes = {"in": (inputs, WIDTH), "local": (WIDTH, local_outputs)}
    shapes["pooled"] = POOLS * WIDTH, pooled_outputs
    for layer in range(len(DISTANCES)):
        shapes[f"near{layer}"] = TAPS * WIDTH, WIDTH
        shapes[f"whole{layer}"] = POOLS * WIDTH, WIDTH

    weights = {}
    for (name, shape), own_key in zip(
        shapes.items(), jax.random.split(key, len(shapes)), strict=True
    ):
        gain = INITIAL_OUTPUT_GAIN if name in ("local", "pooled") else 1.0
        weights[name] = gain / math.sqrt(shape[0]) * jax.random.normal(own_key, shape, jnp.float32)
        if not name.startswith("near"):  # it shares the bias of the layer's other half
            weights[f"{name}_bias"] = jnp.zeros(shape[1], jnp.float32)
    return weights


def apply(weights: Weights, inputs: Features) -> tuple[Features, Float[Array, "*batch output"]]:
    """The outputs at each frequency, and those for the whole circle, in the inputs' precision."""

    def stacked(*names: str) -> Array:
        return jnp.vstack([jnp.asarray(weights[name], inputs.dtype) for name in names])

    layers = [(f"near{i}", f"whole{i}", f"whole{i}_bias") for i in range(len(DISTANCES))]
    return _network(
        inputs,
        stacked("in", "in_bias"),
        stacked(*itertools.chain(*layers)),
        stacked("local", "local_bias"),
        stacked("pooled", "pooled_bias"),
    )


@linalg.operation()
def _network(
    inputs: Float[Array, "*batch frequency input"],
    entry: Float[Array, "*batch entry_rows hidden"],
    layers: Float[Array, "*batch layer_rows hidden"],
    to_local: Float[Array, "*batch local_rows local"],
    to_pooled: Float[Array, "*batch pooled_rows pooled"],
) -> tuple[Float[Array, "*batch frequency local"], Float[Array, "*batch pooled"]]:
    """The last row of each matrix of weights is its bias. The layers lie one under another."""

    def affine(features: Features, weights: Array) -> Features:
        return linalg.matmul(features, weights[..., :-1, :]) + weights[..., -1:, :]

    hidden = affine(inputs, entry)
    for distance, layer in zip(DISTANCES, jnp.split(layers, len(DISTANCES), -2), strict=True):
        near, whole = jnp.split(layer, [TAPS * hidden.shape[-1]], -2)
        taps = [jnp.roll(hidden, shift, -2) for shift in (-distance, 0, distance)]
        sums = linalg.matmul(jnp.concatenate(taps, -1), near) + affine(_pooled(hidden), whole)
        hidden += jax.nn.silu(sums) / len(DISTANCES) ** 0.5
    return affine(hidden, to_local), affine(_pooled(hidden), to_pooled)[..., 0, :]


def _pooled(features: Features) -> Float[Array, "*batch 1 pooled"]:
    # By index, as the derivative of `max` is NaN if a compiler rounds its argument twice, two ways.
    highest = jnp.take_along_axis(features, features.argmax(-2, keepdims=True), -2)
    return jnp.concatenate([features.mean(-2, keepdims=True), highest], -1)
