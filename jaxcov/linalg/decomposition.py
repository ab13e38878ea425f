"""The batched Hermitian eigendecomposition. It is never differentiated."""

import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jaxcov._autodiff.arithmetic import power_of_two
from jaxcov.linalg import backends, batching, simd
from jaxcov.linalg.products import LARGEST_IN_LANES, XLA, outer, scaled

# cuSOLVER's batched solvers are reported to fail near 32,768 matrices, and do not split a batch.
MOST_MATRICES = 16384
MOST_ENTRIES = 2**22


def chunk_size(n: int) -> int:
    """How many N x N matrices XLA gets at once, which bounds its workspace."""
    return max(1, min(MOST_MATRICES, MOST_ENTRIES // (n * n)))


def resolution(n: int, like: Array) -> float:
    """The rounding error of computed eigenvalues, as a fraction of the largest."""
    return 2 * math.sqrt(n) * float(jnp.finfo(like.dtype).eps)


def eigh(
    a: Inexact[Array, "*batch N N"], backend: backends.Backend = "auto"
) -> tuple[Float[Array, "*batch N"], Inexact[Array, "*batch N N"]]:
    """Ascending eigenvalues of the Hermitian part of `a`, and its eigenvectors as rows.

    A matrix that is not finite, or does not converge, gives NaN and leaves the others alone.
    """

    def xla(a: Array) -> tuple[Array, Array]:
        return batching.in_chunks(_xla, chunk_size(a.shape[-1]), a)

    def flat(a: Array) -> tuple[Array, Array]:
        return backends.choose(backends.decomposes_in_lanes(a, backend), _kernel, xla, a)

    return batching.flat_batch(flat, a)


def principal(
    x: Inexact[Array, "*batch K N"],
) -> tuple[Float[Array, "*batch N"], Inexact[Array, "*batch N N"]]:
    """eigh(outer(x)), which the kernel does in one pass."""

    def flat(x: Array) -> tuple[Array, Array]:
        batch, k, n = x.shape
        square = jax.ShapeDtypeStruct((batch, n, n), x.dtype)
        fills_lanes = 2 * batch >= backends.lanes(x) and k * n <= LARGEST_IN_LANES
        if fills_lanes and backends.decomposes_in_lanes(square, "auto"):
            kernel = functools.partial(_kernel, operation="principal")
            return backends.choose(True, kernel, lambda x: eigh(XLA["outer"](x), "xla"), x)
        return eigh(outer(x))

    return batching.flat_batch(flat, x)


def _kernel(a: Array, operation: str = "eigh") -> tuple[Array, Array]:
    batch, _, n = a.shape
    values = jax.ShapeDtypeStruct((batch, n, 1), jnp.finfo(a.dtype).dtype)
    d, vectors = simd.call(operation, [values, jax.ShapeDtypeStruct((batch, n, n), a.dtype)], a)
    return d[..., 0], vectors


def _xla(a: Array) -> tuple[Array, Array]:
    # One reduction finds the scale, which is a power of two, or zero if the matrix is not finite.
    inverses = 1 / power_of_two(
        jnp.maximum(jnp.maximum(abs(a.real), abs(a.imag)), jnp.finfo(a.dtype).tiny)
    )
    inverse = jnp.where(jnp.isfinite(a), inverses, 0).min((1, 2), keepdims=True)
    finite = inverse > 0
    d, vectors = jnp.linalg.eigh(scaled(jnp.where(jnp.isfinite(a), a, 0), inverse))
    return jnp.where(finite[:, 0], d / inverse[:, 0], jnp.nan), jnp.where(
        finite, vectors.mT, jnp.nan
    )
