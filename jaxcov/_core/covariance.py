"""`Covariance`: an estimate held as an eigendecomposition, with exact derivatives."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Inexact

from jaxcov import checks, linalg
from jaxcov._autodiff.arithmetic import once_in
from jaxcov._autodiff.expansion import Expansion, expand
from jaxcov._autodiff.second_order import with_curvature
from jaxcov._core import powers
from jaxcov._core.powers import Estimate
from jaxcov._core.sample import Known, Sample, Tally, counted
from jaxcov._core.spectrum import Spectrum, decompose


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Covariance:
    """A batch of covariance estimates M, as an estimator returns it.

    Each method takes one vector `(N,)` or rows `(..., A, N)`. For K < N the estimate is a floor
    times I plus a low-rank part, and only `matrix` and second derivatives form anything of size
    N x N. A singular estimate uses its pseudo-inverse and pseudo-determinant.

    Attributes:
        converged: Per batch element, False where an iterative estimator missed its tolerance
            or the data were not finite.
    """

    _estimate: Estimate
    _tally: Tally
    converged: Bool[Array, "*batch"]

    @classmethod
    def from_spectrum(cls, spectrum: Spectrum, values: Array, slopes: Array) -> "Covariance":
        """For writers of estimators: the spectrum with new eigenvalues, in its unit and order.

        `slopes` is the rate at which each value follows its own sample eigenvalue.
        """
        return _assemble(spectrum, once_in(values, spectrum.sample), slopes, None, False)

    def __repr__(self) -> str:
        return f"Covariance(eigenvalues of shape {getattr(self._estimate.values, 'shape', '?')})"

    @property
    def count(self) -> Any:
        """K, the snapshots behind each estimate; with weights, (sum w)^2 / sum w^2 as an array."""
        return counted(self._tally)

    @property
    def eigenvalues(self) -> Float[Array, "*batch N"]:
        """In ascending order: the first is the floor and the last the ceiling."""
        return _eigenvalues(self._estimate)

    def matrix(self) -> Inexact[Array, "*batch N N"]:
        """M itself."""
        checks.check_matrix_fits(self._estimate.spectrum.sample.data)
        return _matrix(self._estimate)

    def logdet(self) -> Float[Array, "*batch"]:
        """log det M."""
        return _logdet(self._estimate)

    def solve(self, v: Inexact[ArrayLike, "... N"]) -> Inexact[Array, "... N"]:
        """M^-1 v."""
        rows = _solve(self._estimate, as_rows(self, v))
        return rows[..., 0, :] if np.ndim(v) == 1 else rows

    def whiten(self, v: Inexact[ArrayLike, "... N"]) -> Inexact[Array, "... N"]:
        """M^-1/2 v, with the Hermitian square root."""
        rows = _whiten(self._estimate, as_rows(self, v))
        return rows[..., 0, :] if np.ndim(v) == 1 else rows

    def quadratic(self, v: Inexact[ArrayLike, "... N"]) -> Float[Array, "..."]:
        """v^H M^-1 v, summed from squares, so that rounding never makes it negative."""
        rows = _quadratic(self._estimate, as_rows(self, v))
        return rows[..., 0] if np.ndim(v) == 1 else rows


CovarianceLike = Covariance | Inexact[ArrayLike, "*batch N N"]


def as_covariance(cov: CovarianceLike) -> Covariance:
    """A `Covariance` as it is, or one that stands for a positive semi-definite array."""
    if isinstance(cov, Covariance):
        return cov
    if callable(cov):
        raise ValueError(f"expected a covariance, got {cov!r}; call the estimator on snapshots")
    wrapped = linalg.over_shards(_wrap, (checks.as_hermitian("the covariance", cov),), (2,))
    d = estimate_of(wrapped).spectrum.values
    if not isinstance(d, jax.core.Tracer) and (d[..., 0] < -1e-4 * d[..., -1]).any():
        raise ValueError(
            "the covariance has a negative eigenvalue; jaxcov.project gives the nearest valid one"
        )
    return wrapped


def as_rows(cov: Covariance, v: ArrayLike) -> Array:
    """`v` as rows in the estimate's precision, complex if either is."""
    v, vectors = checks.as_inexact(v), cov._estimate.spectrum.vectors
    *batch, _, n = vectors.shape
    if v.shape[-1:] != (n,):
        raise ValueError(
            f"expected a vector ({n},) or rows (..., A, {n}), got shape {v.shape}"
            + checks.transposition(v.shape, n, cov.count)
        )
    checks.broadcast_batches(**{"the covariance": tuple(batch), "the rows": v.shape[:-2]})
    widened = jnp.dtype(f"complex{2 * jnp.finfo(vectors.dtype).bits}")
    v = jax.lax.expand_dims(v, range(vectors.ndim - v.ndim))
    return v.astype(widened if jnp.iscomplexobj(v) else vectors.dtype)


def estimate_of(cov: Covariance) -> Estimate:
    return cov._estimate


def projected(
    spectrum: Spectrum, rule: Callable[..., Any], sigma2: Array, kappa: Array, likelihood: bool
) -> Covariance:
    """An estimate with second derivatives. `rule(d, sigma2, kappa)` gives the values and slopes
    of the Frobenius projection or, with `likelihood`, of the likeliest matrix."""

    def numbers(*point: Array) -> tuple[Array, Array]:
        values, free = rule(*point)
        return values, free.astype(values.dtype)

    values, slopes = with_curvature(numbers, None)(spectrum.values, sigma2, kappa)
    return _assemble(spectrum, values, slopes, (sigma2, kappa), likelihood)


def derived(cov: Covariance, sample: Sample, converged: Bool[Array, "*batch"]) -> Covariance:
    """`cov`, which an iteration made from reworked snapshots, as an estimate from `sample`."""
    tally = jax.tree.map(lambda a: jnp.broadcast_to(a, cov.converged.shape), sample.tally)
    return Covariance(cov._estimate, tally, cov.converged & converged)


def _assemble(
    spectrum: Spectrum, values: Array, slopes: Array, bounds: Any, likelihood: bool
) -> Covariance:
    slopes = jnp.broadcast_to(slopes.astype(values.dtype), values.shape)
    batch, own = values.shape[:-1], spectrum.unit.ndim
    spectrum = jax.tree.map(lambda a: jnp.broadcast_to(a, batch + a.shape[own:]), spectrum)
    bounds = jax.tree.map(lambda a: jnp.broadcast_to(a, batch), bounds)
    estimate = Estimate(spectrum, values, slopes, bounds, likelihood)
    return Covariance(estimate, spectrum.sample.tally, jnp.isfinite(values[..., -1]))


@jax.jit
def _wrap(m: Array) -> Covariance:
    """A definite matrix is its own projection, under any floor below its eigenvalues."""
    spectrum = decompose(Sample.of_matrix(m, Known(None)))
    values = spectrum.resolved()
    floor = jax.lax.stop_gradient(values[..., 0] / 2)
    return _assemble(spectrum, values, jnp.ones(()), (floor, jnp.full_like(floor, jnp.inf)), False)


def _method(fast: Callable[..., Array], model: Callable[..., Array]) -> Callable[..., Array]:
    """`fast(estimate, ...)`, with the second derivatives of `model(expansion, ...)` if any."""

    def expanded(m: Any, *rest: Array) -> Array:
        (sigma2, kappa), spectrum = m.bounds, m.spectrum
        floor = sigma2 * jax.lax.stop_gradient(spectrum.unit)
        return model(expand(spectrum.sample.matrix(), floor, kappa, m.likelihood), *rest)

    @jax.jit
    def method(m: Estimate, *rest: Array) -> Array:
        return (fast if m.bounds is None else with_curvature(fast, expanded))(m, *rest)

    return method


_eigenvalues = _method(powers.eigenvalues, lambda m: m.eigenvalues)
_matrix = _method(powers.matrix, Expansion.matrix)
_logdet = _method(powers.logdet, Expansion.logdet)
_solve = _method(functools.partial(powers.apply, -1.0), Expansion.solve)
_quadratic = _method(powers.quadratic, lambda m, v: (m.solve(v) * v.conj()).real.sum(-1))
_whiten = jax.jit(functools.partial(powers.apply, -0.5))
