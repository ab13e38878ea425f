"""The batched Hermitian eigendecomposition, which is never differentiated, and its inverse."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jaxcov import rounding
from jaxcov._autodiff.arithmetic import nan_where, power_of_two
from jaxcov.linalg import batching, solvers
from jaxcov.linalg.dispatch import operation
from jaxcov.linalg.products import outer, scaled

# cuSOLVER's batched solvers are reported to fail near 32,768 matrices, and do not split a batch.
MAX_MATRICES_PER_CALL = 16384
# This bounds the workspace for large N.
MAX_ENTRIES_PER_CALL = 2**22
# Above this N cuSOLVER changes its method, and is reported to need 1.85 MB of scratch memory for
# each matrix, which XLA does not plan for. The count holds that to about 1 GiB.
MAX_DIMENSION_FOR_JACOBI = 32
MAX_LARGE_MATRICES_PER_CALL = 576


class Eigenpairs(NamedTuple):
    """A Hermitian matrix as sum_i values_i u_i u_i^H.

    Attributes:
        values: The eigenvalues, ascending.
        vectors: The eigenvectors u_i, as rows.
    """

    values: Float[Array, "*batch N"]
    vectors: Inexact[Array, "*batch N N"]


def one_calls_worth(count: int, dimension: int) -> int:
    """`count`, or fewer where `eigh` would otherwise need a loop of its own for large matrices."""
    is_large = dimension > MAX_DIMENSION_FOR_JACOBI
    return min(count, MAX_LARGE_MATRICES_PER_CALL) if is_large else count


def _matrices_per_call(dimension: int) -> int:
    """How many N x N matrices to decompose at once."""
    most = one_calls_worth(MAX_MATRICES_PER_CALL, dimension)
    return max(1, min(most, MAX_ENTRIES_PER_CALL // (dimension * dimension)))


@operation(differentiable=False)
def eigh(matrices: Inexact[Array, "*batch N N"]) -> Eigenpairs:
    """The eigendecomposition of each matrix's Hermitian part.

    A matrix that is not finite, or does not converge, gives NaN and leaves the others alone.
    """
    return batching.in_chunks(_eigh_at_unit_scale, _matrices_per_call(matrices.shape[-1]), matrices)


@operation(differentiable=False)
def principal(snapshots: Inexact[Array, "*batch K N"]) -> Eigenpairs:
    """The N eigenvalues and eigenvectors of the sum of x x^H."""
    return eigh(outer(snapshots))


def _eigh_at_unit_scale(matrices: Inexact[Array, "batch N N"]) -> Eigenpairs:
    """The solver sees each matrix at unit scale, and cleared of NaN and Inf."""
    # One reduction finds the factor, which is a power of two, or zero if the matrix is not finite.
    sizes = jnp.maximum(abs(matrices.real), abs(matrices.imag))
    entry_factors = 1 / power_of_two(jnp.maximum(sizes, jnp.finfo(matrices.dtype).tiny))
    factor = jnp.where(jnp.isfinite(matrices), entry_factors, 0).min((1, 2), keepdims=True)
    is_finite = factor > 0

    cleared = jnp.where(jnp.isfinite(matrices), matrices, 0)
    values, columns = solvers.eigh(scaled(cleared, factor))
    return Eigenpairs(
        values=nan_where(~is_finite[:, 0], values / factor[:, 0]),
        vectors=nan_where(~is_finite, columns.mT),
    )


def rebuild(
    values: Float[Array, "*batch N"],
    vectors: Inexact[Array, "*batch R N"],
    floor: Float[Array, "*batch 1"] | None = None,
) -> Inexact[Array, "*batch N N"]:
    """The Hermitian matrix with given eigenpairs, as floor I + sum (value - floor) u u^H.

    In that form, equal eigenvalues give an exact multiple of I. A positive floor that rounding
    would wipe out is raised just enough to survive, so that the matrix is definite as stored.

    Args:
        values: All N eigenvalues, ascending. The first N - R must be equal.
        vectors: The eigenvectors u of the last R values, as rows.
        floor: For R = N, any number up to the least value. By default, that value.

    Returns:
        The matrices.
    """
    if floor is None:
        floor = values.min(-1, keepdims=True)
    rise = jnp.maximum(values - floor, 0)[..., -vectors.shape[-2] :]
    excess = outer(scaled(vectors, jnp.sqrt(rise)[..., None]))
    # A weak channel's entries keep their accuracy beside a strong one's, so it needs less.
    dimension = values.shape[-1]
    sizes = jnp.minimum(dimension * excess.real, values[..., -1:, None])
    min_floor = rounding.MIN_FLOOR_EPSILONS * rounding.epsilon(values.dtype) * sizes
    floor = floor[..., None]
    floor = jnp.where(floor > 0, jnp.maximum(floor, min_floor), floor)
    return excess + scaled(jnp.eye(dimension, dtype=excess.dtype), floor)
