"""A floor chosen from the eigenvalues alone, by generalised cross-validation.

There are K snapshots on N channels, with sample eigenvalues d. Each candidate floor f is scored by
how well the estimate serves a snapshot that was held out of it, in two ways:

- `_likeliest` scores that snapshot's Gaussian likelihood. It nearly always decides.
- `_quietest` scores the power that the adaptive filter lets through. It decides where the
  likeliest floor would fill in the nulls on strong jammers.

A higher floor would lower the SINR loss in spiky clutter a little, but one that comes and goes
from window to window moves the AMF's scale, and costs far more in detection.

The candidates are fractions of the trace, a factor of e apart. So a place on their grid is a
natural logarithm of power, in which 1 is 4.34 dB.

The CPU kernel has a copy of this rule in linalg/kernel/cross_validation.h; change the two together.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcov import linalg
from jaxcov._autodiff.arithmetic import divide

Eigenvalues = Float[Array, "*batch R"]
Column = Float[Array, "*batch 1"]  # one number for each batch element
Ratios = Float[Array, "*batch R grid"]  # each eigenvalue over each candidate floor
Counted = Float[Array, "*batch R 1"]  # 1 for an eigenvalue that K and N can fill, else 0
Curve = Float[Array, "*batch grid"]  # one number for each candidate floor

# The grid runs from no lower than 140 dB under the trace to one step above the trace.
MIN_FLOOR_SHARE = 1e-14
MAX_LOG_FLOOR = 1

# The noise eigenvalues spread by about sqrt(N / K). Beyond this N / K the floor rises no further.
MAX_CHANNELS_PER_SNAPSHOT = 2

# The quietest floor takes over as the likeliest lets 1.7 to 3 dB more power through, and as the
# trace stands 33 to 39 dB over the likeliest. Under that, one spike of clutter among the snapshots
# would look the same. These are measured choices, which tests/estimators/test_automatic.py holds.
LOG_EXCESS_START = 0.4
LOG_EXCESS_RAMP = 0.3
LOG_SPAN_START = 7.5
LOG_SPAN_RAMP = 1.5

# Floors whose outputs are within 0.09 dB of the least count as equally quiet. A tolerance.
LOG_OUTPUT_TOLERANCE = 0.02

# Spiky data scatter their eigenvalues more than Gaussian data do, so sqrt(N / K) is doubled.
SPIKY_SCATTER_FACTOR = 2
# With more scatter than this, which is K under about 5 N, the least eigenvalue bounds nothing.
MAX_SCATTER = 0.9

# These only keep logarithms, and their derivatives, finite in single precision.
MIN_OUTPUT_TERM = 1e-30
MIN_LIKELIHOOD_TERM = 1e-15


class _Quietest(NamedTuple):
    place: Column  # on the grid, between two candidates
    log_excess: Column  # how much more power the rival floor lets through


def automatic_floor(
    eigenvalues: Eigenvalues,
    snapshot_count: Float[Array, "*batch"],
    channel_count: Float[Array, "*batch"],
    min_share: float,
) -> Float[Array, "*batch"]:
    """The noise floor that cross-validation chooses, in the unit of the eigenvalues.

    Args:
        eigenvalues: The largest R sample eigenvalues, ascending, and not all zero.
        snapshot_count: K, the independent snapshots. It need not be whole.
        channel_count: N, the independent channels. It is whole, and has no derivative.
        min_share: The lowest floor to try, as a fraction of the trace.

    Returns:
        One floor for each batch element.
    """
    log_lowest, candidates = _grid(min_share, eigenvalues.dtype)
    search = linalg.FloorSearch(
        definition=functools.partial(automatic_floor_in_xla, min_share=min_share),
        min_share=min_share,
        log_lowest=log_lowest,
        inverse_candidates=tuple(1 / candidates),
    )
    return linalg.floor_in_lanes(search, eigenvalues, snapshot_count, channel_count)


def _grid(min_share: float, dtype: np.dtype) -> tuple[int, Float[np.ndarray, " grid"]]:
    """The logarithm of the lowest candidate, and all the candidates."""
    log_lowest = round(math.log(max(min_share, MIN_FLOOR_SHARE)))
    return log_lowest, np.exp(np.arange(log_lowest, MAX_LOG_FLOOR + 1)).astype(dtype)


@functools.partial(jax.jit, static_argnames="min_share")
def automatic_floor_in_xla(
    eigenvalues: Eigenvalues,
    snapshot_count: Float[Array, "*batch"],
    channel_count: Float[Array, "*batch"],
    min_share: float,
) -> Float[Array, "*batch"]:
    """`automatic_floor` as it is defined, in plain JAX."""
    log_lowest, candidates = _grid(min_share, eigenvalues.dtype)

    trace = eigenvalues.sum(-1, keepdims=True)
    k = snapshot_count[..., None]
    n = channel_count[..., None]
    from_top = jnp.arange(eigenvalues.shape[-1], 0, -1, dtype=eigenvalues.dtype)
    from_top = jnp.broadcast_to(from_top, eigenvalues.shape)  # 1 for the largest
    shares = eigenvalues / trace
    # Where K is not whole, the last eigenvalue that it fills counts in part.
    counted = jnp.clip(jnp.minimum(k, n) + 1 - from_top, 0, 1)[..., None]
    ratios = shares[..., None] * jnp.broadcast_to(1 / candidates, (*shares.shape, len(candidates)))

    # The likelihood puts the floor at the mean of the noise eigenvalues, which leaves half of them
    # above it as false structure. This raises it by their spread, which vanishes as K grows.
    log_noise_mean = log_lowest + _likeliest(ratios, counted, k, n)
    spread = jnp.sqrt(jnp.minimum(n / k, MAX_CHANNELS_PER_SNAPSHOT))
    log_likeliest = log_noise_mean + jnp.log1p(spread)

    # The quietest floor may only lower that one, and only for K < N.
    quietest = _quietest(ratios, counted, k, n, rival=log_likeliest - log_lowest)
    fills_nulls = jnp.clip((quietest.log_excess - LOG_EXCESS_START) / LOG_EXCESS_RAMP, 0, 1)
    is_jammed = jnp.clip((-LOG_SPAN_START - log_likeliest) / LOG_SPAN_RAMP, 0, 1)
    takeover = fills_nulls * is_jammed
    takeover = jnp.where(k < n, takeover, 0)
    log_drop = jnp.minimum(log_lowest + quietest.place - log_likeliest, 0)
    floor = jnp.exp(log_likeliest + takeover * log_drop)

    floor = jnp.minimum(floor, _highest_floor(shares, from_top, k, n, min_share))
    return (trace * floor)[..., 0]


def _likeliest(x: Ratios, counted: Counted, k: Column, n: Column) -> Column:
    """The place on the grid with the best held-out likelihood, given x = d / f.

    Leave one snapshot out, and floor the other snapshots' eigenvalues mu at f. The slope in log f
    of the held-out snapshot's negative log-likelihood is

        number - power = (number of mu under f) - (held-out power along their eigenvectors) / f.

    With the soft step 1 / (1 + (mu / f)^2) for "under", both terms are values of the downdated
    resolvent at z = i f, which the Sherman-Morrison formula gives in closed form. Giving every
    snapshot the mean leverage then leaves only g(z) = 1 - sum d / (d - z) / K:

        number = sum soft(d / f) + d log|g| / d log f            power = K Im(1 / g)

    The mean leverage also keeps one spike, or a target in the window, from setting the floor.
    """
    rank = jnp.minimum(k, n)
    soft_step = 1 / (1 + x * x)
    bump = x * soft_step
    soft_step_rate = 2 * bump * bump  # the rates are derivatives in log f
    bump_rate = bump * (1 - 2 * soft_step)

    # K g = real - i imaginary.
    under = _sum_counted(soft_step, counted)
    imaginary = _sum_counted(bump, counted)
    real_rate = _sum_counted(soft_step_rate, counted)
    imaginary_rate = _sum_counted(bump_rate, counted)
    real = k - rank + under

    # Ratios to a constant scale, or the derivative of 1 / |g|^2 overflows single precision.
    scale = jax.lax.stop_gradient(1 / (real + imaginary))
    real = real * scale
    imaginary = imaginary * scale
    inverse_square = scale / (real * real + imaginary * imaginary)
    number = n - rank + under + (real * real_rate + imaginary * imaginary_rate) * inverse_square
    power = k * k * imaginary * inverse_square
    return _best_balance(number, power)


def _best_balance(number: Curve, power: Curve) -> Column:
    """The place on the grid of the least score, where the score's slope is `number - power`."""
    # The slope is summed from the top of the grid, where its terms are small.
    gain_from_top = jax.lax.cumsum(number - power, number.ndim - 1, reverse=True)
    below = jnp.maximum(jnp.argmax(gain_from_top, -1, keepdims=True), 1) - 1

    # The least score lies between this candidate and the next, where log(number / power) is zero.
    pair = jnp.concatenate([below, below + 1], -1)
    number = jnp.maximum(jnp.take_along_axis(number, pair, -1), MIN_LIKELIHOOD_TERM)
    power = jnp.maximum(jnp.take_along_axis(power, pair, -1), MIN_LIKELIHOOD_TERM)
    left, right = jnp.unstack(jnp.log(number) - jnp.log(power), axis=-1)
    fraction = jnp.where(left < 0, jnp.clip(divide(left, left - right), 0, 1), 0)
    return below.astype(number.dtype) + fraction[..., None]


def _quietest(x: Ratios, counted: Counted, k: Column, n: Column, rival: Column) -> _Quietest:
    """The floor that lets the least held-out power through, beside the `rival` place on the grid.

    With barely more snapshots than strong eigenvalues, the weakest of those are understated, and
    the likelihood lifts the floor over them and fills their nulls in. Under a load f, with
    x = d / f and w = 1 / (1 + x), the held-out output over all directions is

        f sum w (1 - w) / (K - sum (1 - w))^2 / (N - sum (1 - w))^2.
    """
    w = 1 / (1 + x)
    under = _sum_counted(w, counted)
    rank = jnp.minimum(k, n)
    grid_size = x.shape[-1]
    places = jnp.broadcast_to(jnp.arange(grid_size, dtype=x.dtype), under.shape)  # log f

    passed = (counted * w * w * x).sum(-2)
    spare_snapshots = k - rank + under
    spare_channels = n - rank + under
    log_passed = _safe_log(passed)
    log_spares = [_safe_log(spare_snapshots), _safe_log(spare_channels)]
    log_output = places + log_passed - 2 * sum(log_spares)

    # Of the floors that are as quiet as the best, take the highest: where the excess crosses zero.
    log_excess = log_output - (log_output.min(-1, keepdims=True) + LOG_OUTPUT_TOLERANCE)
    last_quiet = jnp.where(log_excess < 0, places, 0).max(-1, keepdims=True)
    first_loud = last_quiet + 1
    rival = jnp.minimum(rival, grid_size - 1)

    def excess_at(place: Column) -> Column:
        """Interpolates linearly between the candidates."""
        return (log_excess * jnp.maximum(1 - abs(places - place), 0)).sum(-1, keepdims=True)

    before = excess_at(last_quiet)
    after = excess_at(first_loud)
    at_rival = excess_at(rival)
    return _Quietest(place=last_quiet + divide(before, before - after), log_excess=at_rival)


def _highest_floor(
    shares: Eigenvalues, from_top: Eigenvalues, k: Column, n: Column, min_share: float
) -> Column:
    """The most that sampling could have lowered to the least eigenvalue; no bound unless K >> N.

    The soft step cannot tell eigenvalues a few dB apart, as very many snapshots can. Equal
    eigenvalues scatter between (1 - s)^2 and (1 + s)^2 times their value, with s^2 = N / K.
    """
    smallest = jnp.where(from_top == n, shares, 0).sum(-1, keepdims=True)
    scatter = jnp.minimum(SPIKY_SCATTER_FACTOR * jnp.sqrt(n / k), MAX_SCATTER)
    is_bounded = (scatter < MAX_SCATTER) & (smallest > min_share)
    return jnp.where(is_bounded, smallest * ((1 + scatter) / (1 - scatter)) ** 2, jnp.inf)


def _sum_counted(terms: Ratios, counted: Counted) -> Curve:
    return (counted * terms).sum(-2)


def _safe_log(term: Curve) -> Curve:
    return jnp.log(jnp.maximum(term, MIN_OUTPUT_TERM))
