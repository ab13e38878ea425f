"""For K < N: the sample covariance's eigenvectors, from those of the K x K Gram matrix.

Combining the snapshots by the Gram matrix's eigenvectors gives K rows that should be orthogonal,
with the eigenvalues as their squared lengths. But forming the Gram matrix leaks a little of each
strong direction into the weaker ones. The rows' own `overlaps` are accurate entry by entry, so the
corrections are worked out on those, as a K x K `mixing` of the rows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from jaxcov import linalg, rounding
from jaxcov._autodiff.arithmetic import reciprocal

Values = Float[Array, "*batch K"]
Mask = Bool[Array, "*batch K"]
Square = Inexact[Array, "*batch K K"]

# In single precision, a spectrum is blurred if its least value is under this many rounding errors.
MIN_CLEAR_ROUNDINGS = 12
# Its eigenvalues this far below the top are then decomposed again, which resolves 40 dB more.
# tests/core/test_covariance.py holds the span that results.
WEAK_RATIO = 1e-4


class _Correction(NamedTuple):
    eigenvalues: Values
    mixing: Square


def orthonormal_basis(eigenvalues: Values, rows: Inexact[Array, "*batch K N"]) -> linalg.Eigenpairs:
    """Corrects nearly orthogonal rows, whose squared lengths are the ascending `eigenvalues`.

    Where the snapshots are linearly dependent, the eigenvalue and its row become exactly zero.
    """
    overlaps = linalg.gram(rows)
    error = rounding.resolution(eigenvalues.shape[-1], eigenvalues.dtype) * eigenvalues[..., -1:]

    if eigenvalues.dtype == jnp.float32:
        is_blurred = eigenvalues[..., :1] < MIN_CLEAR_ROUNDINGS * error
        is_weak = is_blurred & (eigenvalues < WEAK_RATIO * eigenvalues[..., -1:])
        first_pass = _Correction(eigenvalues, _leak_remover(overlaps, is_source=~is_weak))
        eigenvalues, mixing = linalg.if_needed(
            is_weak.any(), _second_pass, first_pass, overlaps, is_weak
        )
        error = jnp.where(is_blurred, WEAK_RATIO * error, error)
    else:
        mixing = _leak_remover(overlaps, is_source=eigenvalues > error)

    squared_lengths = (linalg.combine(mixing, overlaps) * mixing.conj()).real.sum(-1)
    is_live = (eigenvalues > error) & (squared_lengths > 0)
    to_unit_length = jnp.where(is_live, jax.lax.rsqrt(squared_lengths), 0)
    mixing = linalg.scaled(mixing, to_unit_length[..., None])
    return linalg.Eigenpairs(
        values=jnp.where(eigenvalues <= error, 0, eigenvalues),
        vectors=linalg.combine(mixing, rows),
    )


def _leak_remover(overlaps: Square, is_source: Mask) -> Square:
    """One Gram-Schmidt step, which takes out of each row what leaked from stronger sources."""
    squared_lengths = jnp.diagonal(overlaps, axis1=-2, axis2=-1).real
    weights = jnp.where(is_source, reciprocal(squared_lengths), 0)[..., None, :]
    identity = jnp.broadcast_to(jnp.eye(overlaps.shape[-1], dtype=overlaps.dtype), overlaps.shape)
    return identity - linalg.scaled(jnp.triu(overlaps, 1), weights)


@jax.jit
def _second_pass(first_pass: _Correction, overlaps: Square, is_weak: Mask) -> _Correction:
    """Decomposes the weak rows again on their own, away from the strong rows' rounding errors."""
    eigenvalues, mixing = first_pass
    weak_mixing = jnp.where(is_weak[..., None], mixing, 0)
    weak = linalg.eigh(linalg.inner(linalg.combine(weak_mixing, overlaps), weak_mixing))

    # The strong rows' places give zeros, which come first; this moves them behind the weak ones.
    order = jnp.cumsum(is_weak, -1) - 1 + (~is_weak).sum(-1, keepdims=True)
    weak_vectors = jnp.take_along_axis(weak.vectors, order[..., None], -2)
    weak_mixing = linalg.combine(weak_vectors.conj(), weak_mixing)
    weak_values = jnp.take_along_axis(weak.values, order, -1)
    # None may rise past the strong ones, or the eigenvalues would no longer ascend.
    weak_values = jnp.minimum(weak_values, WEAK_RATIO * eigenvalues[..., -1:])
    return _Correction(
        eigenvalues=jnp.where(is_weak, weak_values, eigenvalues),
        mixing=jnp.where(is_weak[..., None], weak_mixing, mixing),
    )
