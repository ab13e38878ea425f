"""The Frobenius and likelihood projections to second order, as plain JAX to differentiate twice.

The eigenvalues fall in three groups: raised, free and lowered. A rotation exp(O) that acts only
between groups brings the moved matrix back to three blocks. The free block stays, and the others
become multiples of I, set by their traces. No gap within a group is divided by, so ties do no harm.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jaxcov import linalg, rules
from jaxcov._autodiff.arithmetic import reciprocal

Matrices = Inexact[Array, "*batch N N"]


class Expansion(NamedTuple):
    """M = U (diag(values) + change) U^H. Only `change` and `eigenvalues` move; `change` is zero."""

    vectors: Matrices  # as rows
    values: Float[Array, "*batch N"]
    change: Matrices
    eigenvalues: Float[Array, "*batch N"]  # tied free ones have no second derivative, and get NaN

    def matrix(self) -> Matrices:
        inner = self.change + _diagonal(self.values, self.change)
        return linalg.matmul(linalg.matmul(self.vectors.mT, inner), self.vectors.conj())

    def logdet(self) -> Float[Array, "*batch"]:
        b = self._relative()
        first = jnp.trace(b, axis1=-2, axis2=-1).real
        return jnp.log(self.values).sum(-1) + first - linalg.squared(b).sum((-2, -1)) / 2

    def solve(self, v: Inexact[Array, "... A N"]) -> Inexact[Array, "... A N"]:
        rows = linalg.scaled(self.vectors, jax.lax.rsqrt(self.values)[..., None]).astype(v.dtype)
        c, b = linalg.matmul(v, rows.mT.conj()), self._relative().mT.astype(v.dtype)
        return linalg.matmul(c - linalg.matmul(c - linalg.matmul(c, b), b), rows)

    def _relative(self) -> Matrices:
        scale = jax.lax.rsqrt(self.values)
        return linalg.scaled(self.change, scale[..., :, None] * scale[..., None, :])


def expand(s: Matrices, sigma2: Array, kappa: Array, likelihood: bool) -> Expansion:
    """The projection of the Hermitian part of `s`, round the point at which this is called."""
    batch = jnp.broadcast_shapes(s.shape[:-2], sigma2.shape, kappa.shape)
    s = jnp.broadcast_to(linalg.hermitian_part(s), batch + s.shape[-2:])
    d, vectors = linalg.eigh(fixed := jax.lax.stop_gradient(s))
    e = linalg.matmul(linalg.matmul(vectors.conj(), s - fixed), vectors.mT)
    values, free = rules.balanced_in_xla(likelihood, d, *jax.lax.stop_gradient((sigma2, kappa)))
    group = jnp.where(free, 0, jnp.where(d > values, 1, -1))
    apart = _differences(group) != 0
    weights = jnp.where(apart, reciprocal(_differences(d)), 0)

    turn = linalg.scaled(e, weights)
    moved = e + _commutator(jnp.where(apart, e / 2, e), turn)
    shifted = d + jnp.diagonal(moved, axis1=-2, axis2=-1).real
    levels = rules.balanced_in_xla(likelihood, shifted, sigma2, kappa).values
    off_diagonal = jnp.broadcast_to(~jnp.eye(d.shape[-1], dtype=bool), apart.shape)
    kept = free[..., :, None] & free[..., None, :] & off_diagonal
    blocks = jnp.where(kept, moved, 0) + _diagonal(levels - values, e)

    turn = linalg.scaled(moved, weights)
    spread = linalg.scaled(turn, _differences(values))
    change = blocks + spread + _commutator(turn, blocks + spread / 2)
    repulsion = (linalg.squared(e) * jnp.where(kept, -1 / _differences(d), 0)).sum(-1)
    return Expansion(vectors, values, change, levels + repulsion)


def _differences(values: Array) -> Array:
    """Entry (i, j) is values_j - values_i."""
    return values[..., None, :] - values[..., :, None]


def _commutator(a: Matrices, b: Matrices) -> Matrices:
    return linalg.matmul(a, b) - linalg.matmul(b, a)


def _diagonal(values: Array, like: Matrices) -> Matrices:
    return linalg.scaled(jnp.eye(values.shape[-1], dtype=like.dtype), values[..., None])
