"""`Coloured`: M = P^1/2 R P^1/2, for a prior P and an estimate R from data that P has whitened."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

from jaxcov import checks, linalg
from jaxcov._autodiff.arithmetic import nan_where
from jaxcov._core.covariance import Covariance, of_definite, on_rows
from jaxcov._core.factored import Factored, identity

Rows = Inexact[Array, "... A N"]
Matrices = Inexact[Array, "*#batch N N"]


class Roots(NamedTuple):
    """Of a prior P. Each matrix multiplies rows from the right."""

    whitening: Matrices  # applies P^-1/2
    colouring: Matrices  # applies P^1/2
    logdet: Float[Array, "*#batch"]

    @classmethod
    def of(cls, prior: Matrices) -> "Roots":
        """NaN unless the prior is positive definite."""
        decomposed = of_definite(prior)
        is_singular = decomposed.eigenvalues[..., :1, None] <= 0
        whitening = nan_where(is_singular, decomposed.whiten(identity(decomposed)))
        return cls(
            whitening, decomposed.whiten(linalg.hermitian_part(prior).mT), decomposed.logdet()
        )


def times(rows: Rows, matrices: Matrices) -> Rows:
    """rows @ matrices. Where the batch shares one matrix, that is a single large product."""
    matrices = matrices.astype(rows.dtype)
    if matrices.ndim == 2:
        return linalg.matmul(rows.reshape(-1, rows.shape[-1]), matrices).reshape(rows.shape)
    return linalg.combine(rows, matrices)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Coloured(Factored):
    """The estimate that it inherits is R's. The roots have the whole batch's axes, or none."""

    _whitened: Covariance  # R
    _roots: Roots

    @classmethod
    def of(cls, whitened: Covariance, roots: Roots) -> "Coloured":
        cov = cls(whitened._estimate, whitened._tally, whitened.converged, whitened, roots)
        return cov._with_own_roots() if roots.logdet.ndim else cov

    def __repr__(self) -> str:
        return f"Covariance(a prior times {self._whitened!r})"

    @property
    def _dimension(self) -> int:
        return self._whitened._dimension

    def _over_batch(self, change: Callable[[Array], Array]) -> Self:
        roots = jax.tree.map(change, self._roots) if self._roots.logdet.ndim else self._roots
        own = jax.tree.map(change, (self._estimate, self._tally, self.converged))
        estimate, tally, converged = own
        return type(self)(estimate, tally, converged, self._whitened._over_batch(change), roots)

    def _unshared(self) -> Self:
        return dataclasses.replace(self._with_own_roots(), _whitened=self._whitened._unshared())

    def _with_own_roots(self) -> Self:
        batch = self.converged.shape
        rank = self._roots.logdet.ndim
        roots = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, batch + leaf.shape[rank:]), self._roots
        )
        return dataclasses.replace(self, _roots=roots)

    def matrix(self) -> Inexact[Array, "*batch N N"]:
        return _matrix(self)

    def logdet(self) -> Float[Array, "*batch"]:
        return self._whitened.logdet() + self._roots.logdet

    def solve(self, v: Inexact[ArrayLike, "... N"]) -> Inexact[Array, "... N"]:
        return on_rows(_solve, self, checks.as_operand(v))

    def quadratic(self, v: Inexact[ArrayLike, "... N"]) -> Float[Array, "..."]:
        return on_rows(_quadratic, self, checks.as_operand(v))


def between(matrices: Inexact[Array, "... N N"], root: Matrices) -> Inexact[Array, "... N N"]:
    """A M A, for the Hermitian A that `root` applies."""
    return linalg.hermitian_part(times(times(matrices.mT, root).conj().mT, root).mT)


@jax.jit
def _matrix(cov: Coloured) -> Inexact[Array, "*batch N N"]:
    return between(cov._whitened.matrix(), cov._roots.colouring)


def _solve(cov: Coloured, rows: Rows) -> Rows:
    whitening = cov._roots.whitening
    return times(cov._whitened.solve(times(rows, whitening)), whitening)


def _quadratic(cov: Coloured, rows: Rows) -> Float[Array, "... A"]:
    return cov._whitened.quadratic(times(rows, cov._roots.whitening))
