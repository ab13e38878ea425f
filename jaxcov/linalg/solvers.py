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

from jaxcov.linalg.dispatch import operation

Result = TypeVar("Result")


def eigh(
    matrices: Inexact[Array, "batch N N"],
) -> tuple[Float[Array, "batch N"], Inexact[Array, "batch N N"]]:
    """The ascending eigenvalues of each Hermitian part, and its eigenvectors as columns."""
    solver = functools.partial(jnp.linalg.eigh, symmetrize_input=False)
    # Outside the loop, where it is one pass over the whole batch.
    hermitian = (matrices + matrices.mT.conj()) / 2
    return _without_deadlock(solver, hermitian)


@operation(differentiable=False)
def svd(
    rows: Inexact[Array, "*batch R N"],
) -> tuple[Inexact[Array, "*batch R R"], Float[Array, "*batch R"], Inexact[Array, "*batch R N"]]:
    """U, s and V^H of the thin decomposition, for R <= N."""
    return _without_deadlock(functools.partial(jnp.linalg.svd, full_matrices=False), rows)


def solve(
    matrices: Inexact[Array, "batch N N"], rows: Inexact[Array, "batch A N"]
) -> Inexact[Array, "batch A N"]:
    """M^-1 v for each row v, by LU. It is differentiable."""
    return _without_deadlock(jnp.linalg.solve, matrices, rows.mT).mT


def _without_deadlock(solver: Callable[..., Result], *operands: Array) -> Result:
    def one_at_a_time(*operands: Array) -> Result:
        return jax.lax.map(lambda each: solver(*each), operands)

    # Not `per_platform`: a CPU that runs a GPU's program still has LAPACK for its solver.
    return jax.lax.platform_dependent(*operands, cpu=one_at_a_time, default=solver)
