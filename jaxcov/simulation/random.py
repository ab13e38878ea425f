"""Random numbers addressed by trial, so that chunking and devices cannot change them.

Threefry's two counters are the trial and the position within it. `jax.random` with a key per
trial is four times slower on a CPU, and its Gamma sampler takes seconds to compile.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, UInt32

from jaxcov import linalg

Key = UInt32[Array, "2"]
Trials = UInt32[Array, "*trials"]
ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)


def threefry(key: Key, a: Array, b: Array) -> tuple[Array, Array]:
    """JAX's Threefry-2x32, with the rounds unrolled so that XLA fuses them."""
    words = key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)
    a, b = a + words[0], b + words[1]
    for i in range(5):
        for bits in ROTATIONS[i % 2]:
            a = a + b
            b = ((b << bits) | (b >> (32 - bits))) ^ a
        a, b = a + words[(i + 1) % 3], b + words[(i + 2) % 3] + (i + 1)
    return a, b


def substream(key: Key, number: Array | int) -> Key:
    return key + jnp.array([0, 0x9E3779B9], jnp.uint32) * jnp.asarray(number, jnp.uint32)


def complex_normal(
    key: Key, trials: Trials, k: int, n: int, root: Complex[Array, "... N N"] | None = None
) -> Complex[Array, "*trials K N"]:
    """Unit-power circular Gaussians, the same in either precision; each part stops at 5.4 sigma.

    With `root`, they combine its rows.
    """
    general = functools.partial(normal, k=k, n=n)
    return linalg.normal_in_lanes(general, key, trials, (k, n), root).astype(complex)


def normal(key: Key, trials: Trials, k: int, n: int) -> Complex[Array, "*trials K N"]:
    parts = map(jax.lax.erf_inv, _uniform_pair(key, trials, k * n))
    return jax.lax.complex(*parts).reshape(*trials.shape, k, n)


def gamma(key: Key, trials: Trials, k: int, shape: float) -> Float[Array, "*trials K"]:
    """Gamma variates of mean 1, by Marsaglia and Tsang's rejection method at shape + 1."""
    d = shape + 2 / 3

    def attempt(state: Any) -> Any:
        number, found = state
        first, uniform = _uniform_pair(substream(key, 8 + number), trials, k)
        x = math.sqrt(2) * jax.lax.erf_inv(first)
        v = (1 + x / math.sqrt(9 * d)) ** 3
        accepted = jnp.log(abs(uniform)) < x * x / 2 + d * (1 - v + jnp.log(v))  # False for v < 0
        return number + 1, jnp.where((found == 0) & accepted, d * v, found)

    lowering = abs(_uniform_pair(key, trials, k)[0]) ** (1 / shape)
    _, found = jax.lax.while_loop(lambda s: (s[1] == 0).any(), attempt, (0, 0 * lowering))
    return (found * lowering / shape).astype(float)


def _uniform_pair(key: Key, trials: Trials, count: int) -> list[Float[Array, "*trials count"]]:
    """Two independent arrays, uniform on (-1, 1) and never 0."""
    counters = jnp.broadcast_arrays(trials[..., None], jnp.arange(count, dtype=jnp.uint32))
    signed = (jax.lax.bitcast_convert_type(w, jnp.int32) >> 8 for w in threefry(key, *counters))
    return [(word.astype(jnp.float32) + 0.5) / 2**23 for word in signed]
