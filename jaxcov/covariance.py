"""`Covariance`: an estimate held as an eigendecomposition, with exact first derivatives."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Inexact

from jaxcov import checks, derivative, linalg
from jaxcov.autodiff import divide, first_order_only, power_of_two, reciprocal
from jaxcov.spectrum import Spectrum


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Covariance:
    """A batch of covariance estimates M, as an estimator returns it.

    Each method takes one vector `(N,)` or rows `(..., A, N)`. For K < N the estimate is a floor
    times I plus a low-rank part, and only `matrix` forms anything of size N x N. A singular
    estimate uses its pseudo-inverse and pseudo-determinant.

    Attributes:
        converged: Per batch element, False where an iterative estimator missed its tolerance
            or the data were not finite.
        count: K, the number of snapshots behind each estimate.
    """

    _spectrum: Spectrum
    _values: Float[Array, "*batch N"]  # in the spectrum's unit and order
    _slopes: Float[Array, "*batch N"]  # see derivative.divided_differences
    converged: Bool[Array, "*batch"]
    count: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def from_spectrum(cls, spectrum: Spectrum, values: Array, slopes: Array) -> "Covariance":
        slopes = jnp.broadcast_to(slopes.astype(values.dtype), values.shape)
        batch, own = values.shape[:-1], spectrum.unit.ndim
        spectrum = jax.tree.map(lambda a: jnp.broadcast_to(a, batch + a.shape[own:]), spectrum)
        finite = jnp.isfinite(values[..., -1])
        return cls(spectrum, values, slopes, finite, spectrum.snapshots.shape[-2])

    def __repr__(self) -> str:
        return f"Covariance(eigenvalues of shape {getattr(self._values, 'shape', '?')})"

    @property
    def eigenvalues(self) -> Float[Array, "*batch N"]:
        """In ascending order: the first is the floor and the last the ceiling."""
        return self._values * self._spectrum.unit[..., None]

    def matrix(self) -> Inexact[Array, "*batch N N"]:
        """M itself."""
        checks.check_matrix_fits(self._spectrum.snapshots)
        return _compiled_matrix(self)

    def logdet(self) -> Float[Array, "*batch"]:
        """log det M."""
        zero = self._values == 0
        logs = jnp.log(jnp.where(zero, 1, self._values)) + jnp.log(self._spectrum.unit)[..., None]
        return jnp.where(zero, 0, logs).sum(-1)

    def solve(self, v: Inexact[ArrayLike, "... N"]) -> Inexact[Array, "... N"]:
        """M^-1 v."""
        rows = _compiled_apply(-1.0, self, self._rows(v))
        return rows[..., 0, :] if np.ndim(v) == 1 else rows

    def whiten(self, v: Inexact[ArrayLike, "... N"]) -> Inexact[Array, "... N"]:
        """M^-1/2 v, with the Hermitian square root."""
        rows = _compiled_apply(-0.5, self, self._rows(v))
        return rows[..., 0, :] if np.ndim(v) == 1 else rows

    def quadratic(self, v: Inexact[ArrayLike, "... N"]) -> Float[Array, "..."]:
        """v^H M^-1 v, summed from squares, so that rounding never makes it negative."""
        rows = _compiled_quadratic(self, self._rows(v))
        return rows[..., 0] if np.ndim(v) == 1 else rows

    def _rows(self, v: ArrayLike) -> Array:
        """`v` as rows in the estimate's precision, complex if either is."""
        v, vectors = checks.as_inexact(v), self._spectrum.vectors
        *batch, n = self._values.shape
        if v.shape[-1:] != (n,):
            raise ValueError(f"expected a vector ({n},) or rows (..., A, {n}), got shape {v.shape}")
        checks.broadcast_batches(**{"the covariance": tuple(batch), "the rows": v.shape[:-2]})
        widened = jnp.dtype(f"complex{2 * jnp.finfo(vectors.dtype).bits}")
        v = jax.lax.expand_dims(v, range(vectors.ndim - v.ndim))
        return v.astype(widened if jnp.iscomplexobj(v) else vectors.dtype)


def _powers(x: Array, power: float) -> Array:
    """x ** power, with 0 for 0."""
    return x if power == 1 else reciprocal(x if power == -1 else jnp.sqrt(x))


def _act(power: float, cov: Covariance, v: Array, products: Any = None) -> Array:
    """M ** power on each row. Tangents need XLA's `products`, which JAX can transpose."""
    inner, combine = products or (linalg.inner, linalg.combine)
    u = cov._spectrum.vectors.astype(v.dtype)
    f = _powers(cov.eigenvalues, power)[..., None, :]
    c = inner(v, u)
    if not cov._spectrum.is_low_rank:
        return combine(linalg.scaled(c, f), u)
    floor = f[..., :1]
    return linalg.scaled(v, floor) + combine(linalg.scaled(c, f[..., -u.shape[-2] :] - floor), u)


def _inner(a: Array, b: Array) -> Array:
    return linalg.matmul(a, b.mT.conj())


def _tangent(power: float, cov: Covariance, moved: Covariance, v: Array) -> Array:
    """The change in M ** power, applied to each row of `v`."""
    spectrum, lam = cov._spectrum, cov._values
    u = spectrum.vectors.astype(v.dtype)
    r = u.shape[-2]
    # With a low-rank basis, one more entry in front stands for the whole null space.
    d, lam, slopes, dlam = (
        a[..., -r - spectrum.is_low_rank :]
        for a in (spectrum.values, lam, cov._slopes, moved._values)
    )
    differences = derivative.divided_differences(d, lam, slopes)
    # In units of the estimate's own middle, as 1 / lam^2 overflows for a floor in watts.
    middle = power_of_two(jnp.sqrt(lam[..., :1]) * jnp.sqrt(lam[..., -1:]))
    lam, dlam = lam / middle, dlam / middle
    f = _powers(lam, power)
    fi, fj, li, lj = f[..., :, None], f[..., None, :], lam[..., :, None], lam[..., None, :]
    if power == 1:
        chain = jnp.ones_like(fi * fj)
    else:  # (f_i - f_j) / (l_i - l_j), with no cancellation
        chain = -fi * (fj if power == -1 else divide(fj, jnp.sqrt(li) + jnp.sqrt(lj)))
        chain = jnp.where((li == 0) | (lj == 0), divide(fi - fj, li - lj), chain)
    ratios = chain * differences
    df = jnp.diagonal(chain, axis1=-2, axis2=-1) * dlam

    x, dx = (spectrum.normalised(c._spectrum.snapshots).astype(v.dtype) for c in (cov, moved))
    along = linalg.scaled(linalg.inner(x, u), 1 / middle[..., None])
    half = linalg.matmul(along.mT.conj(), dx)  # row j is dX^T conj(X) u_j
    inside = _inner(half, u)
    c = linalg.inner(v, u)
    b = derivative.rotated_tangent(inside + inside.mT.conj(), ratios[..., -r:, -r:], df[..., -r:])
    change = linalg.matmul(linalg.matmul(c, b), u)
    if spectrum.is_low_rank:
        leak = linalg.scaled(half - linalg.matmul(inside, u), ratios[..., 1:, :1])
        change += linalg.matmul(c, leak) + linalg.matmul(_inner(v, leak), u)
        change += linalg.scaled(v - linalg.combine(c, u), df[..., None, :1])
    return linalg.scaled(change, _powers(spectrum.unit[..., None] * middle, power)[..., None])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _apply(power: float, cov: Covariance, v: Array) -> Array:
    return _act(power, first_order_only(cov), v)


@_apply.defjvp
def _(power: float, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (cov, v), (moved, dv) = first_order_only(primals), tangents
    direct = _act(power, cov, dv, (_inner, linalg.matmul))
    return _act(power, cov, v), direct + _tangent(power, cov, moved, v)


@jax.custom_jvp
def _matrix(cov: Covariance) -> Array:
    cov = first_order_only(cov)
    return linalg.rebuild(cov.eigenvalues, cov._spectrum.vectors)


@_matrix.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    cov = first_order_only(primals[0])
    m = _matrix(cov)
    return m, _tangent(1.0, cov, tangents[0], cov._rows(jnp.eye(m.shape[-1]))).mT


def _whitened_length(cov: Covariance, v: Array) -> Array:
    return linalg.squared(_apply(-0.5, cov, v)).sum(-1)


@jax.custom_jvp
def _quadratic(cov: Covariance, v: Array) -> Array:
    if cov._spectrum.is_low_rank:
        return _whitened_length(cov, v)
    cov = first_order_only(cov)
    weights = _powers(cov.eigenvalues, -0.5)[..., None]
    return linalg.power(v, linalg.scaled(cov._spectrum.vectors, weights))


_quadratic.defjvp(lambda primals, tangents: jax.jvp(_whitened_length, primals, tangents))

_compiled_apply = jax.jit(_apply, static_argnums=0)
_compiled_matrix = jax.jit(_matrix)
_compiled_quadratic = jax.jit(_quadratic)
