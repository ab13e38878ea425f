"""Raises the noise floor to the level that serves a held-out snapshot best, where that is cheap.

The test for white noise trusts every eigenvalue that stands clear of the noise. But one spike of
clutter, or a target in the window, also stands clear, and it will not come again. With snapshots
to spare, leaving each one out in turn tells these from steady interference.

That score is a likelihood, which would also floor over jammers that fill most of the dimensions.
So it only refines the tested floor, and is overruled wherever it would cost SINR.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcov import linalg

Ratios = Float[Array, "*batch R"]  # each eigenvalue over a floor
Counted = Bool[Array, "*batch R"]  # False for the eigenvalues that dead channels leave at zero
Scalars = Float[Array, "*batch"]

# The score's slope is taken at two floors, at these logarithms over the tested one.
LOG_PROBES = -0.5, 0.5
# A line through those two is trusted a little beyond them: from -4.3 dB to 6.5 dB.
LOG_MOVE_LIMITS = -1, 1.5
# Where the line is flatter than this it shows only which way to go.
MIN_SLOPE = 0.05
# The move is made whole up to the first predicted SINR loss, and not at all from the second.
LOSS_DB = 1, 1.5
# Leaving a snapshot out says nothing at K = N, and is trusted wholly from this K / N.
TRUSTED_SNAPSHOTS_PER_CHANNEL = 4
# Past this K / N the move fades, so that the estimate tends to the sample covariance.
AMPLE_SNAPSHOTS_PER_CHANNEL = 32


@linalg.operation()
def refined_floor(
    floor: Scalars,
    eigenvalues: Float[Array, "*batch R"],
    snapshot_count: Scalars,
    channel_count: Scalars,
) -> Scalars:
    """`floor`, moved towards the likeliest for a held-out snapshot. It is unchanged for K <= N."""
    n = channel_count
    k = jnp.maximum(snapshot_count, n)
    from_top = jnp.arange(eigenvalues.shape[-1], 0, -1, dtype=eigenvalues.dtype)
    is_counted = jnp.broadcast_to(from_top, eigenvalues.shape) <= n[..., None]
    x = eigenvalues / floor[..., None]

    low, high = LOG_PROBES
    at_low = _log_balance(x / math.exp(low), is_counted, k, n)
    at_high = _log_balance(x / math.exp(high), is_counted, k, n)
    slope = jnp.maximum((at_high - at_low) / (high - low), MIN_SLOPE)
    log_likeliest = (low + high) / 2 - (at_low + at_high) / 2 / slope
    # The likeliest floor is the noise's mean. As the tested one is, it is raised by their spread.
    log_move = jnp.clip(log_likeliest + jnp.log1p(jnp.sqrt(n / k)), *LOG_MOVE_LIMITS)

    cheap_db, dear_db = LOSS_DB
    loss_db = _predicted_loss_db(x, is_counted, jnp.exp(log_move))
    is_cheap = jnp.clip((dear_db - loss_db) / (dear_db - cheap_db), 0, 1)
    is_trusted = (k / n - 1) / (TRUSTED_SNAPSHOTS_PER_CHANNEL - 1)
    is_needed = AMPLE_SNAPSHOTS_PER_CHANNEL * n / k
    weight = is_cheap * jnp.minimum(jnp.minimum(is_trusted, is_needed), 1)
    return floor * jnp.exp(weight * log_move)


def _log_balance(x: Ratios, is_counted: Counted, k: Scalars, n: Scalars) -> Scalars:
    """log(number / power), which rises through zero at the likeliest floor f, given x = d / f.

    Leave one snapshot out, and floor the other snapshots' eigenvalues mu at f. The slope in log f
    of the held-out snapshot's negative log-likelihood is

        number - power = (number of mu under f) - (held-out power along their eigenvectors) / f.

    With the soft step 1 / (1 + (mu / f)^2) for "under", both terms are values of the downdated
    resolvent at z = i f, which the Sherman-Morrison formula gives in closed form. Giving every
    snapshot the mean leverage then leaves only g(z) = 1 - sum d / (d - z) / K:

        number = sum soft(d / f) + d log|g| / d log f            power = K Im(1 / g)
    """
    soft_step = jnp.where(is_counted, 1 / (1 + x * x), 0)
    bump = x * soft_step

    # K g = real - i imaginary. The rates are derivatives in log f.
    under = soft_step.sum(-1)
    real = k - n + under
    imaginary = bump.sum(-1)
    real_rate = (2 * bump * bump).sum(-1)
    imaginary_rate = (bump * (1 - 2 * soft_step)).sum(-1)

    square = real * real + imaginary * imaginary
    number = under + (real * real_rate + imaginary * imaginary_rate) / square
    power = k * k * imaginary / square
    return jnp.log(number / power)


def _predicted_loss_db(x: Ratios, is_counted: Counted, move: Scalars) -> Scalars:
    """The SINR that the moved floor loses over all directions, if the tested floor is the truth."""
    truth = jnp.maximum(x, 1)
    weights = jnp.where(is_counted, 1 / jnp.maximum(x, move[..., None]), 0)
    signal = weights.sum(-1) ** 2
    interference = (weights * weights * truth).sum(-1)
    optimum = jnp.where(is_counted, 1 / truth, 0).sum(-1)
    return 10 * jnp.log10(optimum * interference / signal)
