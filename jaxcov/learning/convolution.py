"""A small network along a circle of frequencies. Shifting its input in frequency shifts its output.

Each layer sees a point, its two neighbours at some distance, and the whole circle's mean and
maximum. So one set of weights serves a grid of any length.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcov import linalg

Weights = dict[str, Array]
Features = Float[Array, "*batch frequency feature"]

# Saved weights were trained with these numbers, so none of them can change.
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

    def linear(name: str, features: Array) -> Array:
        return linalg.matmul(features, jnp.asarray(weights[name], inputs.dtype))

    def affine(name: str, features: Array) -> Array:
        product = linear(name, features)
        bias = jnp.asarray(weights[f"{name}_bias"], inputs.dtype)
        return product + jnp.broadcast_to(bias, product.shape)

    hidden = affine("in", inputs)
    for layer, distance in enumerate(DISTANCES):
        taps = [jnp.roll(hidden, shift, -2) for shift in (-distance, 0, distance)]
        near = linear(f"near{layer}", jnp.concatenate(taps, -1))
        whole = affine(f"whole{layer}", _pooled(hidden))
        hidden += jax.nn.silu(near + whole[..., None, :]) / len(DISTANCES) ** 0.5
    return affine("local", hidden), affine("pooled", _pooled(hidden))


def _pooled(features: Features) -> Float[Array, "*batch pooled"]:
    # By index, as the derivative of `max` is NaN if a compiler rounds its argument twice, two ways.
    highest = jnp.take_along_axis(features, features.argmax(-2, keepdims=True), -2)[..., 0, :]
    return jnp.concatenate([features.mean(-2), highest], -1)
