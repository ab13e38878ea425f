"""A floor chosen from the eigenvalues alone, by generalised cross-validation.

Leave one snapshot out, floor the other snapshots' eigenvalues mu at f, and score the Gaussian
likelihood of the one left out. The score's slope in log f is

    (number of mu under f)  -  (held-out power along their eigenvectors) / f.

With the soft step 1 / (1 + (mu / f)^2) for "under", both terms are values of the downdated
resolvent at z = i f, which the Sherman-Morrison formula gives in closed form. Giving every
snapshot the mean leverage then leaves only g(z) = 1 - sum d / (d - z) / K:

    number = sum soft(d / f) + d log|g| / d log f            power / f = K Im(1 / g)

The mean leverage also keeps one spike, or a target in the window, from setting the floor.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcov.autodiff import divide


def validated_floor(
    d: Float[Array, "*batch R"], k: Float[Array, "*batch"], n: Float[Array, "*batch"], least: float
) -> Float[Array, "*batch"]:
    """The floor for the ascending eigenvalues `d` of k snapshots on n channels, not all zero.

    The search goes down to `least` times the trace.
    """
    lowest = round(math.log(max(least, 1e-14)))
    grid = jnp.exp(jnp.arange(lowest, 2, dtype=d.dtype))  # candidates, as fractions of the trace
    trace = d.sum(-1, keepdims=True)
    k, n = k[..., None], n[..., None]
    rank = jnp.minimum(k, n)
    position = jnp.broadcast_to(jnp.arange(d.shape[-1], 0, -1, dtype=d.dtype), d.shape)
    x = (d / trace)[..., None] * jnp.broadcast_to(1 / grid, (*d.shape, len(grid)))
    soft = jnp.where((position <= rank)[..., None], 1 / (1 + x * x), 0)
    bump = x * soft

    # K g = real - i imaginary; the rates are their derivatives in log f.
    under, imaginary = soft.sum(-2), bump.sum(-2)
    real = k - rank + under
    real_rate, imaginary_rate = 2 * (bump * bump).sum(-2), (bump * (1 - 2 * soft)).sum(-2)
    # Ratios to a constant scale, or the derivative of 1 / |g|^2 overflows single precision.
    scale = jax.lax.stop_gradient(1 / (real + imaginary))
    real, imaginary = real * scale, imaginary * scale
    inverse = scale / (real * real + imaginary * imaginary)
    number = n - rank + under + (real * real_rate + imaginary * imaginary_rate) * inverse
    power = k * k * imaginary * inverse

    # The score is summed from the top, where its terms are small. Its least value lies between
    # two candidates, and the root there is interpolated.
    saved = jax.lax.cumsum(number - power, d.ndim - 1, reverse=True)
    below = jnp.maximum(jnp.argmax(saved, -1, keepdims=True), 1) - 1
    pair = jnp.concatenate([below, below + 1], -1)
    number, power = (jnp.maximum(jnp.take_along_axis(a, pair, -1), 1e-15) for a in (number, power))
    left, right = jnp.unstack(jnp.log(number) - jnp.log(power), axis=-1)
    between = jnp.where(left < 0, jnp.clip(divide(left, left - right), 0, 1), 0)
    floor = trace[..., 0] * jnp.exp(lowest + below[..., 0].astype(d.dtype) + between)
    # The likelihood puts the floor at the mean of the noise eigenvalues, which leaves half of them
    # above it as false structure. This raises it by their spread, which vanishes as K grows.
    return floor * (1 + jnp.sqrt(n / k)[..., 0])
