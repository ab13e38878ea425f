"""`Factored`: an estimate that is held in some other form than its own eigendecomposition."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

from jaxcov import checks
from jaxcov._core.covariance import Covariance, of_definite, on_rows

Rows = Inexact[Array, "... A N"]


class Factored(Covariance):
    """A subclass gives `matrix`, `solve`, `quadratic` and `logdet`. The rest follow from those."""

    @property
    def eigenvalues(self) -> Float[Array, "*batch N"]:
        return _eigenvalues(self)

    @property
    def eigenvectors(self) -> Inexact[Array, "*batch N N"]:
        return of_definite(self.matrix()).eigenvectors

    def whiten(self, v: Inexact[ArrayLike, "... N"]) -> Inexact[Array, "... N"]:
        return on_rows(_whiten, self, checks.as_operand(v))


def identity(cov: Covariance) -> Rows:
    size = cov._dimension
    rows = jnp.eye(size, dtype=cov._estimate.spectrum.vectors.dtype)
    return jnp.broadcast_to(rows, (*cov.converged.shape, size, size))


def _inverse(cov: Factored) -> Covariance:
    """M^-1, decomposed."""
    return of_definite(cov.solve(identity(cov)).mT)


@jax.jit
def _whiten(cov: Factored, rows: Rows) -> Rows:
    """M^-1/2 = (M^-1)^-1/2 M^-1. The weak eigenvalues decide it, and M^-1 resolves those best."""
    return _inverse(cov).whiten(cov.solve(rows))


@jax.jit
def _eigenvalues(cov: Factored) -> Float[Array, "*batch N"]:
    """Each comes from M or from M^-1, whichever has it nearer to its own largest."""
    direct = of_definite(cov.matrix()).eigenvalues
    reciprocals = _inverse(cov).eigenvalues[..., ::-1]
    is_weak = direct / direct[..., -1:] < reciprocals / reciprocals[..., :1]
    is_weak &= cov._estimate.values.min(-1, keepdims=True) > 0  # or M has no inverse
    return jnp.sort(jnp.where(is_weak, 1 / jnp.where(is_weak, reciprocals, 1), direct))
