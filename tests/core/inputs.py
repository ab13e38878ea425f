"""Inputs that several test modules share."""

import jax
import jax.numpy as jnp
import numpy as np

from tests import reference as ref


def blend(changes):
    """A gauge that has no closed form: the nuclear norm plus twice the Frobenius."""
    return changes.sum() + 2 * jnp.linalg.norm(changes)


def snapshots_with_spectra(rng, spectra, k, dtype=complex):
    """For each spectrum, k snapshots whose sample covariance has its largest min(k, N) values."""
    batch, dimension = spectra.shape
    rank = min(k, dimension)
    left, _ = np.linalg.qr(ref.normal(rng, (batch, k, rank), dtype))
    right, _ = np.linalg.qr(ref.normal(rng, (batch, dimension, rank), dtype))
    return (left * np.sqrt(k * spectra[:, None, -rank:])) @ right.mT


def random_direction(rng, point):
    """A tangent for each leaf of a pytree, an estimator's fields among them."""
    return jax.tree.map(lambda leaf: ref.normal(rng, np.shape(leaf), np.asarray(leaf).dtype), point)
