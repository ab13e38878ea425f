"""The Frobenius and likelihood projections to second order, as plain JAX to differentiate twice.

Round the point S = U diag(d) U^H, a moved matrix is diag(d) + E in the basis U. The eigenvalues
fall in three groups: raised, free and lowered. A rotation exp(O) that acts only between groups,
with O_ij = E_ij / (d_j - d_i) to first order, brings the moved matrix back to three blocks. The
free block stays, and the others become multiples of I, set by their traces. Then the rotation is
undone. No gap within a group is divided by, so ties do no harm.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jaxcov import linalg, rules
from jaxcov._autodiff.arithmetic import reciprocal

Matrices = Inexact[Array, "*batch N N"]
Values = Float[Array, "*batch N"]
Scalars = Float[Array, "*#batch"]
Rows = Inexact[Array, "... A N"]

# Labels for the three groups. Any three different numbers would do.
RAISED = -1
FREE = 0
LOWERED = 1


class Expansion(NamedTuple):
    """M = U (diag(values) + change) U^H. Only `change` and `eigenvalues` move; `change` is zero."""

    vectors: Matrices  # as rows
    values: Values
    change: Matrices
    eigenvalues: Values  # tied free ones have no second derivative, and get NaN

    def matrix(self) -> Matrices:
        rotated = self.change + _diagonal(self.values, like=self.change)
        return linalg.matmul(linalg.matmul(self.vectors.mT, rotated), self.vectors.conj())

    def logdet(self) -> Float[Array, "*batch"]:
        """By log det (I + B) = tr B - tr B^2 / 2, for the relative change B."""
        relative = self._relative_change()
        first_order = jnp.trace(relative, axis1=-2, axis2=-1).real
        at_point = jnp.log(self.values).sum(-1)
        return at_point + first_order - linalg.squared(relative).sum((-2, -1)) / 2

    def solve(self, rows: Rows) -> Rows:
        """By (I + B)^-1 = I - B + B^2, for the relative change B."""
        whitener = linalg.scaled(self.vectors, jax.lax.rsqrt(self.values)[..., None])
        whitener = whitener.astype(rows.dtype)
        whitened = linalg.matmul(rows, whitener.mT.conj())
        relative = self._relative_change().mT.astype(rows.dtype)
        first_order = whitened - linalg.matmul(whitened, relative)
        second_order = whitened - linalg.matmul(first_order, relative)
        return linalg.matmul(second_order, whitener)

    def quadratic(self, rows: Rows) -> Float[Array, "... A"]:
        return (self.solve(rows) * rows.conj()).real.sum(-1)

    def _relative_change(self) -> Matrices:
        """diag(values)^-1/2 change diag(values)^-1/2."""
        scale = jax.lax.rsqrt(self.values)
        return linalg.scaled(self.change, scale[..., :, None] * scale[..., None, :])


def expand(matrices: Matrices, sigma2: Scalars, kappa: Scalars, likelihood: bool) -> Expansion:
    """The projection of the matrices' Hermitian part, round the point at which this is called."""
    batch = jnp.broadcast_shapes(matrices.shape[:-2], sigma2.shape, kappa.shape)
    matrices = jnp.broadcast_to(linalg.hermitian_part(matrices), batch + matrices.shape[-2:])

    # The point itself is constant. The move E is zero, and carries the derivatives.
    fixed = jax.lax.stop_gradient(matrices)
    sample_values, vectors = linalg.eigh(fixed)
    move = linalg.matmul(linalg.matmul(vectors.conj(), matrices - fixed), vectors.mT)
    fixed_bounds = jax.lax.stop_gradient((sigma2, kappa))
    values, free = rules.balanced(sample_values, *fixed_bounds, likelihood=likelihood)
    group = jnp.where(free, FREE, jnp.where(sample_values > values, LOWERED, RAISED))
    between_groups = _differences(group) != 0
    inverse_gaps = jnp.where(between_groups, reciprocal(_differences(sample_values)), 0)

    # Rotate into blocks. What this leaves between the groups fixes the rotation to second order.
    first_rotation = linalg.scaled(move, inverse_gaps)
    rotated = move + _commutator(jnp.where(between_groups, move / 2, move), first_rotation)

    # Project the blocks: the rule sets the diagonal, and only the free block keeps the rest.
    moved_sample_values = sample_values + jnp.diagonal(rotated, axis1=-2, axis2=-1).real
    moved_values = rules.balanced(moved_sample_values, sigma2, kappa, likelihood=likelihood).values
    off_diagonal = jnp.broadcast_to(~jnp.eye(values.shape[-1], dtype=bool), between_groups.shape)
    in_free_block = free[..., :, None] & free[..., None, :] & off_diagonal
    blocks = jnp.where(in_free_block, rotated, 0) + _diagonal(moved_values - values, like=move)

    # Rotate back, by exp(O) X exp(-O) = X + [O, X] + [O, [O, X]] / 2.
    rotation = linalg.scaled(rotated, inverse_gaps)
    spread = linalg.scaled(rotation, _differences(values))  # [O, diag(values)]
    change = blocks + spread + _commutator(rotation, blocks + spread / 2)

    # Within the free block, the move pushes the eigenvalues apart at second order.
    coupling = linalg.squared(move)
    repulsion = (coupling * jnp.where(in_free_block, -1 / _differences(sample_values), 0)).sum(-1)
    return Expansion(vectors, values, change, eigenvalues=moved_values + repulsion)


def _differences(values: Array) -> Array:
    """Entry (i, j) is values_j - values_i."""
    return values[..., None, :] - values[..., :, None]


def _commutator(left: Matrices, right: Matrices) -> Matrices:
    return linalg.matmul(left, right) - linalg.matmul(right, left)


def _diagonal(values: Values, like: Matrices) -> Matrices:
    return linalg.scaled(jnp.eye(values.shape[-1], dtype=like.dtype), values[..., None])
