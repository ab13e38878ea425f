"""The batched Hermitian eigendecomposition. It is never differentiated."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jaxcov._autodiff.arithmetic import nan_where, power_of_two
from jaxcov.linalg import backends, batching, simd, solvers
from jaxcov.linalg.products import XLA, outer, scaled

# cuSOLVER's batched solvers are reported to fail near 32,768 matrices, and do not split a batch.
MAX_MATRICES_PER_CALL = 16384
# This bounds the workspace for large N.
MAX_ENTRIES_PER_CALL = 2**22


class Eigenpairs(NamedTuple):
    """A Hermitian matrix as sum_i values_i u_i u_i^H.

    Attributes:
        values: The eigenvalues, ascending.
        vectors: The eigenvectors u_i, as rows.
    """

    values: Float[Array, "*batch R"]
    vectors: Inexact[Array, "*batch R N"]


def chunk_size(dimension: int) -> int:
    """How many matrices of this size XLA gets at once."""
    return max(1, min(MAX_MATRICES_PER_CALL, MAX_ENTRIES_PER_CALL // (dimension * dimension)))


def eigh(a: Inexact[Array, "*batch N N"], backend: backends.Backend = "auto") -> Eigenpairs:
    """The eigendecomposition of Hermitian matrices.

    Args:
        a: The matrices. Only their Hermitian part is read.
        backend: "xla", "simd", or "auto" for the faster.

    Returns:
        The eigenvalues and eigenvectors. A matrix that is not finite, or does not converge, gives
        NaN and leaves the others alone.
    """

    def xla(matrices: Array) -> Eigenpairs:
        return batching.in_chunks(_eigh_in_xla, chunk_size(matrices.shape[-1]), matrices)

    def flat(matrices: Array) -> Eigenpairs:
        kernel = functools.partial(_in_lanes, "eigh")
        use_kernel = backends.decomposes_in_lanes(matrices, backend)
        return backends.choose(use_kernel, kernel, xla, matrices)

    return batching.flat_batch(flat, a)


def principal(x: Inexact[Array, "*batch K N"]) -> Eigenpairs:
    """`eigh(outer(x))`, which the kernel does in one pass.

    Args:
        x: Snapshots, as rows.

    Returns:
        The N eigenvalues and eigenvectors of the sum of x x^H.
    """

    def xla(snapshots: Array) -> Eigenpairs:
        return eigh(XLA["outer"](snapshots), "xla")

    def flat(snapshots: Array) -> Eigenpairs:
        batch_size, snapshot_count, dimension = snapshots.shape
        matrices = jax.ShapeDtypeStruct((batch_size, dimension, dimension), snapshots.dtype)
        in_one_pass = (
            backends.fills_lanes(batch_size, snapshots)
            and snapshot_count * dimension <= backends.MAX_ENTRIES_IN_LANES
            and backends.decomposes_in_lanes(matrices, "auto")
        )
        if not in_one_pass:  # then each of the two steps chooses its own back end
            return eigh(outer(snapshots))
        return backends.choose(
            in_one_pass, functools.partial(_in_lanes, "principal"), xla, snapshots
        )

    return batching.flat_batch(flat, x)


def _in_lanes(operation: str, operand: Inexact[Array, "batch rows N"]) -> Eigenpairs:
    batch_size, _, dimension = operand.shape
    result_types = [
        jax.ShapeDtypeStruct((batch_size, dimension, 1), jnp.finfo(operand.dtype).dtype),
        jax.ShapeDtypeStruct((batch_size, dimension, dimension), operand.dtype),
    ]
    values, vectors = simd.call(operation, result_types, operand)
    return Eigenpairs(values[..., 0], vectors)


def _eigh_in_xla(matrices: Inexact[Array, "batch N N"]) -> Eigenpairs:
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
