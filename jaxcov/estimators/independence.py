"""How many of a sample's snapshots and channels are independent.

Whatever depends on the rest looks like a direction with no noise, which would sink `AutoFNE`'s
floor. So these are not counted: a repeated snapshot, a dead channel, a channel that is a mix of
others, and a neighbour in oversampled data. The limits below are measured choices, which
tests/estimators/test_automatic.py holds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcov import linalg, rounding
from jaxcov._autodiff.arithmetic import reciprocal
from jaxcov._core.sample import Known, Sample
from jaxcov._core.spectrum import Spectrum

Count = Float[Array, "*batch"]

# At most one dimension in this many is taken for a mix of the others.
DIMENSIONS_PER_MIX = 4

# With fewer snapshots than this, oversampling cannot be told from chance.
MIN_SNAPSHOTS_TO_SEE_OVERSAMPLING = 12
# Oversampled snapshots count as one in this many.
OVERSAMPLING_FACTOR = 2
# Neighbours must be this coherent, and more so than CHANCE_COHERENCE / K, which chance stays under.
MIN_COHERENCE = 0.4
CHANCE_COHERENCE = 5.5
# The eigenvalues must fall by this factor from halfway down to three quarters of the way down.
MIN_SPECTRUM_FALL = 3


class Counts(NamedTuple):
    snapshots: Count
    channels: Count


def independent_counts(spectrum: Spectrum, measured: Float[Array, "*batch N"]) -> Counts:
    """The K and N that the rule for the floor should use. Both are at least 1.

    `measured` holds the spectrum's `measured_values`.
    """
    effective_count = spectrum.sample.count("AutoFNE")
    spectrum = jax.lax.stop_gradient(spectrum)
    sample = spectrum.sample

    if sample.is_matrix:
        given_count = jax.lax.stop_gradient(effective_count)
        live_channels = (sample.data != 0).any(-2).sum(-1).astype(given_count.dtype)
        counts = Counts(snapshots=given_count, channels=live_channels)
    else:
        is_kept = sample.shares() > 0
        snapshots = sample.data
        if sample.weights is not None:
            snapshots = jnp.where(is_kept[..., None], snapshots, 0)
        given_count = is_kept.sum(-1).astype(spectrum.values.dtype)
        support = linalg.support(snapshots)
        counts = Counts(snapshots=support.distinct_rows, channels=support.live_columns)
    counts = Counts(jnp.maximum(counts.snapshots, 1), jnp.maximum(counts.channels, 1))

    counts = _without_mixes(measured, counts)
    snapshot_count = _without_oversampling(spectrum, counts.snapshots, given_count)
    if not isinstance(sample.tally, Known):  # unequal weights leave fewer
        snapshot_count = snapshot_count * effective_count / jnp.maximum(given_count, 1)
        snapshot_count = jnp.maximum(snapshot_count, 1)
    return Counts(snapshot_count, counts.channels)


def distinct_count(sample: Sample, reader: str) -> Float[Array, "*batch"]:
    """K, less the snapshots that are zero or repeat another."""
    count = sample.count(reader)
    if sample.is_matrix:
        return count
    is_kept = sample.shares() > 0
    distinct = linalg.support(jnp.where(is_kept[..., None], sample.data, 0)).distinct_rows
    kept = jnp.maximum(is_kept.sum(-1), 1).astype(count.dtype)
    return jnp.maximum(count * distinct / kept, 1)


def _without_mixes(eigenvalues: Float[Array, "*batch N"], counts: Counts) -> Counts:
    """Takes exact linear combinations off the smaller of the two counts.

    A few eigenvalues that are zero are such mixes. Many are interference of low rank, in noise
    that is too weak to resolve.
    """
    full_rank = jnp.minimum(counts.snapshots, counts.channels)
    dead_level = rounding.sample_resolution(eigenvalues.shape[-1]) * eigenvalues[..., -1:]
    rank = (eigenvalues > dead_level).sum(-1).astype(full_rank.dtype)
    has_mixes = (rank < full_rank) & (full_rank - rank <= (full_rank + 1) // DIMENSIONS_PER_MIX)

    snapshots, channels = counts
    return Counts(
        snapshots=jnp.where(has_mixes & (snapshots < channels), rank, snapshots),
        channels=jnp.where(has_mixes & (snapshots >= channels), rank, channels),
    )


def _without_oversampling(spectrum: Spectrum, snapshot_count: Count, given_count: Count) -> Count:
    """Lowers the count where K < N and the snapshots are plainly oversampled."""
    sample = spectrum.sample
    can_be_few = spectrum.is_low_rank or sample.weights is not None
    if not can_be_few or min(sample.data.shape[-2:]) < MIN_SNAPSHOTS_TO_SEE_OVERSAMPLING:
        return snapshot_count
    dimension = spectrum.values.shape[-1]
    can_tell = (given_count >= MIN_SNAPSHOTS_TO_SEE_OVERSAMPLING) & (given_count < dimension)
    is_oversampled = can_tell & _is_oversampled(spectrum, snapshot_count, given_count)
    return jnp.where(is_oversampled, snapshot_count // OVERSAMPLING_FACTOR, snapshot_count)


def _is_oversampled(
    spectrum: Spectrum, snapshot_count: Count, given_count: Count
) -> Bool[Array, "*batch"]:
    """Whether the stronger half of the principal components is smooth from one snapshot to the
    next, far beyond chance, while the weaker half falls away as no white noise does."""
    eigenvalues = spectrum.values
    max_strong = spectrum.basis_size // 2

    # Each strong component's amplitude, snapshot by snapshot, and its correlation at a lag of one.
    snapshots = spectrum.normalised(spectrum.snapshots)
    series = linalg.inner(snapshots, spectrum.vectors[..., -max_strong:, :])
    weights = spectrum.sample.weights
    if weights is not None:  # close the gaps that dropped snapshots leave
        series = jnp.take_along_axis(series, jnp.argsort(weights == 0)[..., None], -2)
    lagged = (series[..., 1:, :] * series[..., :-1, :].conj()).sum(-2)

    # The coherence is the mean of those correlations, each over its component's power.
    strong_count = jnp.clip(given_count // 2, 1, max_strong)[..., None]
    from_top = jnp.arange(max_strong, 0, -1, dtype=eigenvalues.dtype)
    is_strong = jnp.broadcast_to(from_top, lagged.shape) <= strong_count
    gains = jnp.where(is_strong, reciprocal(eigenvalues[..., -max_strong:]) / strong_count, 0)
    coherence = abs(linalg.scaled(lagged, gains).sum(-1))

    def eigenvalue_at(negative_index: Float[Array, "*batch 1"]) -> Float[Array, "*batch"]:
        index = eigenvalues.shape[-1] + negative_index.astype(jnp.int32)
        return jnp.take_along_axis(eigenvalues, index, -1)[..., 0]

    halfway_index = -strong_count
    three_quarters_index = -(3 * strong_count) // 2
    halfway = eigenvalue_at(halfway_index)
    three_quarters_down = eigenvalue_at(three_quarters_index)
    is_smooth = coherence > jnp.maximum(MIN_COHERENCE, CHANCE_COHERENCE / snapshot_count)
    return is_smooth & (halfway > MIN_SPECTRUM_FALL * three_quarters_down)
