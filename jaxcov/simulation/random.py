"""Random numbers addressed by trial, so that chunking and devices cannot change them."""

import math

import jax
import jax.numpy as jnp
from jax.extend.random import threefry2x32_p
from jaxtyping import Array, Complex, Float, PRNGKeyArray, UInt32

Trials = UInt32[Array, "*trials"]


def complex_normal(
    key: PRNGKeyArray, trials: Trials, k: int, n: int
) -> Complex[Array, "*trials K N"]:
    """Unit-power circular Gaussians, the same in either precision; each part stops at 5.4 sigma.

    Threefry's two counters are the trial and the position, and its two words give the two parts.
    That is several times faster on a CPU than a key per trial.
    """
    counters = jnp.broadcast_arrays(trials[..., None], jnp.arange(k * n, dtype=jnp.uint32))
    words = threefry2x32_p.bind(*jax.random.key_data(key)[:2], *counters)
    signed = (jax.lax.bitcast_convert_type(word, jnp.int32) >> 8 for word in words)
    parts = (jax.lax.erf_inv((part.astype(float) + 0.5) / 2**23) for part in signed)
    return jax.lax.complex(*parts).reshape(*trials.shape, k, n)


def gamma(key: PRNGKeyArray, trials: Trials, k: int, shape: float) -> Float[Array, "*trials K"]:
    """Gamma variates of mean 1."""

    def one(trial: Array) -> Array:
        return jax.random.gamma(jax.random.fold_in(key, trial), shape, (k,), jnp.float32) / shape

    return (
        jax.vmap(one)(trials.reshape(math.prod(trials.shape)))
        .reshape(*trials.shape, k)
        .astype(float)
    )
