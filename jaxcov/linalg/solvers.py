"""The only calls of XLA's own solvers, made so that they cannot hang a CPU.

On a CPU, jaxlib splits a batch of matrices among XLA's threads, and then blocks the calling thread,
which is one of the same few. Once as many calls wait as there are threads, none is left to do the
work. A single matrix is never split. So a CPU takes one at a time, in a compiled loop, and no
thread ever waits, whatever else is in the program.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jaxcov.linalg import batching

Result = TypeVar("Result")


def without_deadlock(solver: Callable[[Array], Result], matrices: Array) -> Result:
    """Calls a function that uses LAPACK on a CPU, such as those of `jnp.linalg`.

    Args:
        solver: It takes one matrix, or a batch of them.
        matrices: Of shape (..., rows, columns). Axes added by `vmap` join the loop.

    Returns:
        `solver(matrices)`, which is not differentiable.
    """
    return batching.flat_batch(functools.partial(_on_flat_batch, solver), matrices)


def eigh(
    matrices: Inexact[Array, "batch N N"],
) -> tuple[Float[Array, "batch N"], Inexact[Array, "batch N N"]]:
    """The ascending eigenvalues of each matrix's Hermitian part, and the eigenvectors as columns."""
    solver = functools.partial(jnp.linalg.eigh, symmetrize_input=False)
    # Outside the loop, where it is one pass over the whole batch.
    hermitian = (matrices + matrices.mT.conj()) / 2
    return without_deadlock(solver, hermitian)


def svd(
    rows: Inexact[Array, "*batch R N"],
) -> tuple[Inexact[Array, "*batch R R"], Float[Array, "*batch R"], Inexact[Array, "*batch R N"]]:
    """U, s and V^H of the thin decomposition, for R <= N."""
    return without_deadlock(functools.partial(jnp.linalg.svd, full_matrices=False), rows)


def _on_flat_batch(solver: Callable[[Array], Result], matrices: Array) -> Result:
    # Not `per_platform`: a CPU that runs a GPU's program still has LAPACK for its solver.
    one_at_a_time = functools.partial(jax.lax.map, solver)
    return jax.lax.platform_dependent(matrices, cpu=one_at_a_time, default=solver)
