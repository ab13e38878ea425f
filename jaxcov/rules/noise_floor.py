"""The noise floor: the level of the largest group of low eigenvalues that could be white noise.

There are K snapshots on N channels. Suppose that the p lowest non-zero sample eigenvalues are noise
and the r others interference. Fitting the interference uses up r snapshots and r channels, so the
group holds the energy of v = (K - r) (N - r) noise samples, and K sum(d) / v estimates their power.

A group is not white noise if some smaller group inside it is too quiet. Write

    z = log(sum(d) / (v e)),    with the spectrum's edge    e = (sqrt(K - r) + sqrt(N - r))^2.

By the Marchenko-Pastur law, z is nearly the same for white noise and for each of its inner groups.
An inner group's energy is a Gamma variate of shape v, so chance puts its z a distance D under the
outer group's with a probability of about exp(-v D). Its v D is called the surprise.

The test looks upward from the quiet directions, because those decide how deep a null is. So one
quiet direction is enough to show that all the others are jammers, however alike they are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcov import linalg
from jaxcov.rules.held_out import refined_floor

Eigenvalues = Float[Array, "*batch R"]
Scalars = Float[Array, "*batch"]
PerGroup = Float[Array, "*batch R"]  # entry i is for the group of eigenvalues 0 to i

# The choices below trade SINR under dense interference against a steady floor in plain noise.
# benchmarks/floor.py measures both.

# White noise is this surprising about once in 10,000 windows.
MAX_SURPRISE = 9
# A group with fewer spare snapshots and channels than this can seldom show so much, even under
# strong jammers. Its limit falls with the square of their number.
SPARES_FOR_MAX_SURPRISE = 8
# Sample eigenvectors follow a colour poorly unless it is large beside the sampling spread,
# sqrt(N / K). So z may climb by this many spreads for each factor of e in the group's size.
TOLERATED_COLOUR = 0.5
# A group is given up gradually, over this many more spreads, so that the floor never jumps.
DOUBT_WIDTH = 1 / 3

# The noise eigenvalues spread by about sqrt(N / K). Beyond this N / K the floor rises no further.
MAX_CHANNELS_PER_SNAPSHOT = 2
# Where K is not whole, a group may be a fraction of one eigenvalue. Less than this is no group.
MIN_GROUP_SIZE = 1e-3


class _Groups(NamedTuple):
    exists: Bool[Array, "*batch R"]  # False for the eigenvalues that K and N cannot fill
    log_size: PerGroup  # log p
    samples: PerGroup  # v
    quietness: PerGroup  # -z
    spread: PerGroup  # of its eigenvalues, by sampling
    max_surprise: PerGroup
    log_floor: PerGroup  # the floor, if this group is the noise


def automatic_floor(
    eigenvalues: Eigenvalues, snapshot_count: Scalars, channel_count: Scalars, is_low_rank: bool
) -> Scalars:
    """The noise floor that the eigenvalues show, in their own unit.

    Args:
        eigenvalues: The largest R sample eigenvalues, ascending and positive.
        snapshot_count: K, the independent snapshots. It need not be whole.
        channel_count: N, the independent channels. It is whole, and has no derivative.
        is_low_rank: Whether K < N by the data's shape, so that no snapshot can be held out.

    Returns:
        One floor for each batch element.
    """
    channel_count = jax.lax.stop_gradient(channel_count)
    floor = white_floor(eigenvalues, snapshot_count, channel_count)
    if is_low_rank:
        return floor
    return refined_floor(floor, eigenvalues, snapshot_count, channel_count)


@linalg.operation(tangents=2)
def white_floor(
    eigenvalues: Eigenvalues, snapshot_count: Scalars, channel_count: Scalars
) -> Scalars:
    """The floor of the largest group that passes the test for white noise."""
    groups = _groups(eigenvalues, snapshot_count[..., None], channel_count[..., None])

    # A group is noise as far as it, or any group that contains it, passes the test.
    doubt = _excess(groups) / (DOUBT_WIDTH * groups.spread)
    belief = jnp.where(groups.exists, jnp.clip(1 - doubt, 0, 1), 0)
    is_noise = jnp.where(_is_inside(belief), belief[..., None], 0).max(-2)

    # The least group always passes, so these shares sum to 1.
    shares = -jnp.diff(is_noise, append=jnp.zeros_like(is_noise[..., :1]))
    return jnp.exp((shares * groups.log_floor).sum(-1))


def _groups(
    eigenvalues: Eigenvalues, k: Float[Array, "*batch 1"], n: Float[Array, "*batch 1"]
) -> _Groups:
    above = jnp.arange(eigenvalues.shape[-1] - 1, -1, -1, dtype=eigenvalues.dtype)  # r
    above = jnp.broadcast_to(above, eigenvalues.shape)
    is_missing = jnp.minimum(k, n) - above < MIN_GROUP_SIZE
    spare_snapshots = jnp.where(is_missing, 1, k - above)
    spare_channels = jnp.where(is_missing, 1, n - above)
    size = jnp.minimum(spare_snapshots, spare_channels)
    spares = jnp.maximum(spare_snapshots, spare_channels)

    samples = spare_snapshots * spare_channels
    power = jnp.cumsum(eigenvalues, -1) / samples  # of the noise, over K
    edge = (jnp.sqrt(spare_snapshots) + jnp.sqrt(spare_channels)) ** 2
    # A floor at the noise power would leave half of the noise above it, as false structure.
    margin = 1 + jnp.sqrt(jnp.minimum(spare_channels / k, MAX_CHANNELS_PER_SNAPSHOT))
    return _Groups(
        exists=~is_missing,
        log_size=jnp.log(size),
        samples=samples,
        quietness=jnp.log(edge) - jnp.log(power),
        spread=jnp.sqrt(size / spares),
        max_surprise=MAX_SURPRISE * jnp.minimum(spares / SPARES_FOR_MAX_SURPRISE, 1) ** 2,
        log_floor=jnp.log(power) + jnp.log(k * margin),
    )


def _excess(groups: _Groups) -> PerGroup:
    """For each group, how much quieter its quietest inner group is than white noise would allow."""
    outer = jax.tree.map(lambda each: each[..., :, None], groups)
    inner = jax.tree.map(lambda each: each[..., None, :], groups)
    by_colour = TOLERATED_COLOUR * outer.spread * (outer.log_size - inner.log_size)
    by_chance = outer.max_surprise / inner.samples
    excess = inner.quietness - outer.quietness - by_colour - by_chance

    # Beside itself, a group's excess is negative.
    return jnp.where(_is_inside(groups.samples) & inner.exists, excess, -1).max(-1)


def _is_inside(like: PerGroup) -> Bool[Array, "*batch outer inner"]:
    count = like.shape[-1]
    return jnp.broadcast_to(jnp.tri(count, dtype=bool), (*like.shape, count))
