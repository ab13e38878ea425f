"""A floor chosen from the eigenvalues alone, by generalised cross-validation.

Leave one snapshot out, floor the other snapshots' eigenvalues mu at f, and score the Gaussian
likelihood of the one left out. The score's slope in log f is

    (number of mu under f)  -  (held-out power along their eigenvectors) / f.

With the soft step 1 / (1 + (mu / f)^2) for "under", both terms are values of the downdated
resolvent at z = i f, which the Sherman-Morrison formula gives in closed form. Giving every
snapshot the mean leverage then leaves only g(z) = 1 - sum d / (d - z) / K:

    number = sum soft(d / f) + d log|g| / d log f            power / f = K Im(1 / g)

The mean leverage also keeps one spike, or a target in the window, from setting the floor.

Where that floor would fill in nulls, the filter's held-out output decides instead. A higher floor
would lower the SINR loss in spiky clutter a little, but one that comes and goes from window to
window moves the AMF's scale, and costs far more in detection.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcov._autodiff.arithmetic import divide

Values = Float[Array, "*batch R"]
Column = Float[Array, "*batch 1"]


def automatic_floor(
    d: Values, k: Float[Array, "*batch"], n: Float[Array, "*batch"], least: float
) -> Float[Array, "*batch"]:
    """The floor for the ascending eigenvalues `d` of k snapshots on n channels, not all zero.

    k need not be whole. The search goes down to `least` times the trace.
    """
    lowest = round(math.log(max(least, 1e-14)))
    grid = np.exp(np.arange(lowest, 2)).astype(d.dtype)  # candidates, as fractions of the trace
    trace, k, n = d.sum(-1, keepdims=True), k[..., None], n[..., None]
    position = jnp.broadcast_to(jnp.arange(d.shape[-1], 0, -1, dtype=d.dtype), d.shape)
    d, counted = d / trace, jnp.clip(jnp.minimum(k, n) + 1 - position, 0, 1)[..., None]
    x = d[..., None] * jnp.broadcast_to(1 / grid, (*d.shape, len(grid)))
    # The likelihood puts the floor at the mean of the noise eigenvalues, which leaves half of them
    # above it as false structure. This raises it by their spread, which vanishes as K grows.
    likeliest = lowest + _likeliest(x, counted, k, n) + jnp.log1p(jnp.sqrt(jnp.minimum(n / k, 2)))
    quietest, excess = _quietest(x, counted, k, n, likeliest - lowest)
    # It takes over from 1.7 to 3 dB of excess, where the trace is 33 to 39 dB over the floor. Under
    # that, one spike of clutter among the snapshots would look the same.
    share = jnp.clip((excess - 0.4) / 0.3, 0, 1) * jnp.clip((-7.5 - likeliest) / 1.5, 0, 1)
    step = likeliest + jnp.where(k < n, share, 0) * jnp.minimum(lowest + quietest - likeliest, 0)
    return (trace * jnp.minimum(jnp.exp(step), _highest(d, position, k, n, least)))[..., 0]


def _highest(d: Values, position: Values, k: Column, n: Column, least: float) -> Column:
    """The most that sampling could have lowered to the least eigenvalue; no bound unless K >> N.

    The soft step cannot tell eigenvalues a few dB apart, as very many snapshots can. Equal ones
    scatter between (1 - s)^2 and (1 + s)^2, with s^2 = N / K; s is doubled here for spiky data.
    """
    smallest = jnp.where(position == n, d, 0).sum(-1, keepdims=True)
    s = jnp.minimum(2 * jnp.sqrt(n / k), 0.9)
    return jnp.where((s < 0.9) & (smallest > least), smallest * ((1 + s) / (1 - s)) ** 2, jnp.inf)


def _quietest(x: Array, counted: Array, k: Column, n: Column, other: Column) -> tuple[Column, ...]:
    """The step of the grid that passes the least held-out power, and how much more `other` does.

    With barely more snapshots than strong eigenvalues, the weakest of those are understated, and
    the likelihood lifts the floor over them and fills their nulls in. Under a load f, and over all
    directions, the held-out output is f sum w (1 - w) / (K - sum (1 - w))^2 / (N - sum (1 - w))^2,
    with w = f / (d + f).
    """
    w = 1 / (1 + x)
    under, rank = (counted * w).sum(-2), jnp.minimum(k, n)
    steps = jnp.broadcast_to(jnp.arange(x.shape[-1], dtype=x.dtype), under.shape)
    passed, *left = (
        jnp.log(jnp.maximum(a, 1e-30))
        for a in ((counted * w * w * x).sum(-2), k - rank + under, n - rank + under)
    )
    score = steps + passed - 2 * sum(left)
    score -= score.min(-1, keepdims=True) + 0.02  # of floors that are as good, take the highest
    last = jnp.where(score < 0, steps, 0).max(-1, keepdims=True)
    here, after, there = (
        (score * jnp.maximum(1 - abs(steps - at), 0)).sum(-1, keepdims=True)
        for at in (last, last + 1, jnp.minimum(other, x.shape[-1] - 1))
    )
    return last + divide(here, here - after), there


def _likeliest(x: Float[Array, "*batch R grid"], counted: Array, k: Column, n: Column) -> Column:
    """The step of the grid, between two candidates, with the best held-out likelihood."""
    rank = jnp.minimum(k, n)
    soft = 1 / (1 + x * x)
    bump = x * soft

    # K g = real - i imaginary; the rates are their derivatives in log f.
    under, imaginary, real_rate, imaginary_rate = (
        (counted * terms).sum(-2) for terms in (soft, bump, 2 * bump * bump, bump * (1 - 2 * soft))
    )
    real = k - rank + under
    # Ratios to a constant scale, or the derivative of 1 / |g|^2 overflows single precision.
    scale = jax.lax.stop_gradient(1 / (real + imaginary))
    real, imaginary = real * scale, imaginary * scale
    inverse = scale / (real * real + imaginary * imaginary)
    number = n - rank + under + (real * real_rate + imaginary * imaginary_rate) * inverse
    power = k * k * imaginary * inverse

    # The score is summed from the top, where its terms are small. Its least value lies between
    # two candidates, and the root there is interpolated.
    saved = jax.lax.cumsum(number - power, x.ndim - 2, reverse=True)
    below = jnp.maximum(jnp.argmax(saved, -1, keepdims=True), 1) - 1
    pair = jnp.concatenate([below, below + 1], -1)
    number, power = (jnp.maximum(jnp.take_along_axis(a, pair, -1), 1e-15) for a in (number, power))
    left, right = jnp.unstack(jnp.log(number) - jnp.log(power), axis=-1)
    between = jnp.where(left < 0, jnp.clip(divide(left, left - right), 0, 1), 0)
    return below.astype(x.dtype) + between[..., None]
