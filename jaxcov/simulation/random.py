"""Random numbers addressed by trial, so that chunking and devices cannot change them.

Threefry's two counters are the trial and the position within it. `jax.random` with a key per
trial is four times slower on a CPU, and its Gamma sampler takes seconds to compile.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Complex64, Float, Int, PRNGKeyArray, UInt32

from jaxcov import checks, linalg

KEY_WORDS = 2
WORD_BITS = 32
Key = UInt32[Array, "2"]
Words = UInt32[Array, "*shape"]
Trials = UInt32[Array, "*trials"]
Uniform = Float[Array, "*trials count"]

# Threefry-2x32 as JAX defines it, pinned by test_the_generator_is_threefry_and_its_gamma_is_gamma.
# Each group is four rounds, and the groups take the two sets of rotations in turn.
ROUND_GROUPS = 5
ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
KEY_PARITY = np.uint32(0x1BD11BDA)

SUBSTREAM_STEP = 0x9E3779B9  # 2^32 over the golden ratio, whose multiples stay far apart
# Substream numbers add, so `gamma` starts its own clear of the low ones that its callers use.
FIRST_ATTEMPT_SUBSTREAM = 8
UNIFORM_BITS = 24  # as many as single precision holds, so that either precision draws the same

# A seed's independent streams. Thresholds are calibrated on other draws than they are used on.
SWEEP_STREAM = 0
CALIBRATION_STREAM = 1
MONTE_CARLO_STREAM = 2

# A key's substreams. The clutter, or the whole of Gaussian data, comes from the key's own.
TEXTURE_SUBSTREAM = 1
NOISE_SUBSTREAM = 2
TARGET_SUBSTREAM = 3
STRETCH_SUBSTREAM = 4
UNLUCKY_SUBSTREAM = 5
CELL_TEXTURE_SUBSTREAM = 1000  # clear of every attempt that `gamma` makes at the snapshots' texture


def seed_words(seed: int, stream: int) -> UInt32[np.ndarray, "2"]:
    """Key data for one of a seed's independent streams, whatever JAX's default generator is."""
    sequence = np.random.SeedSequence([checks.as_count("seed", seed, 0), stream])
    return sequence.generate_state(KEY_WORDS)


def as_key(words: UInt32[Array | np.ndarray, "*keys 2"]) -> PRNGKeyArray:
    """The JAX key that holds `seed_words`."""
    return jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")


def trial_keys(key: Key, trials: Trials) -> PRNGKeyArray:
    """A JAX key for each trial. Threefry is one-to-one, so no two trials share one."""
    return as_key(jnp.stack(threefry(key, trials, jnp.zeros_like(trials)), -1))


def coin(key: Key, trials: Trials) -> Bool[Array, "*trials"]:
    """A fair toss for each trial."""
    uniform, _ = _uniform_pair(key, trials, 1)
    return uniform[..., 0] > 0


def substream(key: Key, number: Array | int) -> Key:
    """The key of an independent stream. Number 0 is the key's own."""
    return key + jnp.array([0, SUBSTREAM_STEP], jnp.uint32) * jnp.asarray(number, jnp.uint32)


def threefry(key: Key, first: Words, second: Words) -> tuple[Words, Words]:
    """Two random words for each pair of counters. The rounds are unrolled, so XLA fuses them."""
    schedule = key[0], key[1], key[0] ^ key[1] ^ KEY_PARITY
    first = first + schedule[0]
    second = second + schedule[1]
    for group in range(ROUND_GROUPS):
        for bits in ROTATIONS[group % len(ROTATIONS)]:
            first = first + second
            rotated = (second << bits) | (second >> (WORD_BITS - bits))
            second = rotated ^ first
        injection = group + 1
        first = first + schedule[injection % len(schedule)]
        second = second + schedule[(injection + 1) % len(schedule)] + injection
    return first, second


def complex_normal(
    key: Key, trials: Trials, k: int, n: int, root: Complex[Array, "... N N"] | None = None
) -> Complex[Array, "*trials K N"]:
    """For each trial, k rows of n circular Gaussians of unit power.

    They are the same in either precision, and each part stops at 5.4 standard deviations. With
    `root`, each row is instead that combination of the root's rows.
    """
    if root is not None and root.dtype == jnp.complex64:
        return _coloured_normal(key, trials, root, K=k).astype(complex)
    white = _normal(key, trials, K=k, N=n)
    return (white if root is None else linalg.combine(white, root)).astype(complex)


@linalg.operation(differentiable=False)
def _normal(
    key: UInt32[Array, "*trials words"], trials: Trials, *, K: int, N: int
) -> Complex64[Array, "*trials K N"]:
    """erf^-1 of a uniform is Gaussian, with variance 1/2."""
    for_real, for_imaginary = _uniform_pair(key.T[..., None], trials, K * N)
    values = jax.lax.complex(jax.lax.erf_inv(for_real), jax.lax.erf_inv(for_imaginary))
    return values.reshape(values.shape[0], K, N)


@linalg.operation()
def _coloured_normal(
    key: UInt32[Array, "*trials words"],
    trials: Trials,
    root: Complex64[Array, "*trials N N"],
    *,
    K: int,
) -> Complex64[Array, "*trials K N"]:
    return linalg.combine(_normal(key, trials, K=K, N=root.shape[-1]), root)


class Rejection(NamedTuple):
    """The state of the Gamma sampler's loop."""

    attempts: Int[Array, ""] | int
    variates: Float[Array, "*trials K"]  # 0 until one is accepted


def gamma(key: Key, trials: Trials, k: int, shape: float) -> Float[Array, "*trials K"]:
    """For each trial, k Gamma variates of mean 1, by Marsaglia and Tsang's rejection method.

    For a shape a >= 1, let d = a - 1/3 and v = (1 + x / sqrt(9 d))^3, with x Gaussian and u
    uniform. Then d v is accepted if log u < x^2 / 2 + d (1 - v + log v). So that any shape will do,
    this runs at a = shape + 1, and multiplies by u^(1 / shape) for another u.
    """
    d = shape + 2 / 3

    def any_missing(state: Rejection) -> Bool[Array, ""]:
        return (state.variates == 0).any()

    def attempt(state: Rejection) -> Rejection:
        attempt_key = substream(key, FIRST_ATTEMPT_SUBSTREAM + state.attempts)
        for_gaussian, u = _uniform_pair(attempt_key, trials, k)
        x = math.sqrt(2) * jax.lax.erf_inv(for_gaussian)
        v = (1 + x / math.sqrt(9 * d)) ** 3
        accepted = (v > 0) & (jnp.log(abs(u)) < x * x / 2 + d * (1 - v + jnp.log(abs(v))))
        variates = jnp.where((state.variates == 0) & accepted, d * v, state.variates)
        return Rejection(state.attempts + 1, variates)

    u, _ = _uniform_pair(key, trials, k)
    to_lower_shape = abs(u) ** (1 / shape)
    none_yet = 0 * to_lower_shape  # unlike jnp.zeros, this varies over the devices as it does
    finished = jax.lax.while_loop(any_missing, attempt, Rejection(0, none_yet))
    return (finished.variates * to_lower_shape / shape).astype(float)


def _uniform_pair(key: Key, trials: Trials, count: int) -> tuple[Uniform, Uniform]:
    """Two independent arrays, uniform on (-1, 1) and never 0."""
    positions = jnp.arange(count, dtype=jnp.uint32)
    first, second = threefry(key, *jnp.broadcast_arrays(trials[..., None], positions))
    return _as_uniform(first), _as_uniform(second)


def _as_uniform(words: Words) -> Float[Array, "*shape"]:
    """The top bits as a signed integer, moved to the middle of its step and scaled."""
    signed = jax.lax.bitcast_convert_type(words, jnp.int32) >> (WORD_BITS - UNIFORM_BITS)
    return (signed.astype(jnp.float32) + 0.5) / 2 ** (UNIFORM_BITS - 1)
