"""`Covariance`: an estimate held as an eigendecomposition, with exact derivatives."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Bool, Float, Inexact, Int, PyTree

from jaxcov import checks, linalg, rules
from jaxcov._autodiff.arithmetic import nan_where
from jaxcov._autodiff.expansion import Expansion, expand
from jaxcov._autodiff.markers import once_in
from jaxcov._autodiff.second_order import with_curvature
from jaxcov._core import eigenvectors, powers, precision
from jaxcov._core.faint import measured_values
from jaxcov._core.powers import Bounds, Estimate
from jaxcov._core.sample import Count, Known, Sample, Tally, counted
from jaxcov._core.spectrum import Spectrum, decompose

Values = Float[Array, "*batch N"]
Scalars = Float[Array, "*#batch"]

# An array that stands for a covariance may have eigenvalues this far below zero, relative to its
# largest, from rounding. A tolerance.
MAX_NEGATIVE_RATIO = 1e-4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Covariance:
    """A batch of covariance estimates M, as an estimator returns it.

    Each method takes one vector `(N,)` or rows `(..., A, N)`. For K < N the estimate is a floor
    times I plus a low-rank part, and only `matrix` and second derivatives form anything of size
    N x N. A singular estimate uses its pseudo-inverse and pseudo-determinant. `Autoregressive`
    and `KnowledgeAided` give ones with the same methods, which are held in other forms.

    `cov[i]` indexes the batch, and `np.asarray(cov)` is `cov.matrix()` on the host.

    Attributes:
        converged: Per batch element, False where an iterative estimator missed its tolerance
            or the data were not finite, or too small or large to square.

    Examples:
        >>> from jaxcov import FML
        >>> cov = FML(sigma2=1.0)(jnp.array([[2.0, 0.0]]))  # M = diag(4, 1)
        >>> cov.solve(jnp.ones(2)).tolist()
        [0.25, 1.0]
        >>> float(cov.quadratic(jnp.ones(2)))
        1.25
    """

    _estimate: Estimate
    _tally: Tally
    converged: Bool[Array, "*batch"]

    @classmethod
    def from_spectrum(cls, spectrum: Spectrum, values: Values, slopes: Array) -> "Covariance":
        """The sample's eigenvectors with new eigenvalues, for `Estimator.from_spectrum`.

        `Estimator.from_eigenvalues` is simpler: it has no unit to mind, and no slopes to give.

        Args:
            spectrum: The sample's decomposition.
            values: The new eigenvalues, in the spectrum's unit and order. For K < N the first
                N - K must be equal.
            slopes: The rate at which each value follows its own sample eigenvalue: 1 or True if it
                is kept, and 0 or False if it is clipped. The derivative at a tie needs it.

        Returns:
            The estimate, which has first derivatives in the data. It is NaN where it rests on
            samples too small to square.
        """
        values = nan_where(spectrum.is_underflowed(values), values)
        return _assemble(spectrum, once_in(values, spectrum.sample), slopes)

    def __repr__(self) -> str:
        # JAX may put anything in a pytree's leaves, so they need not have a shape.
        return f"Covariance(eigenvalues of shape {getattr(self._estimate.values, 'shape', '?')})"

    def __getitem__(self, index: PyTree) -> Self:
        """Some of the batch, by any index that NumPy takes. It raises IndexError as NumPy does."""
        batch = self.converged.shape
        xp = jnp if checks.is_traced(index) else np
        places = xp.arange(math.prod(batch), dtype=np.int32).reshape(batch)[index]
        return _at(self, places)

    def __iter__(self) -> Iterator[Self]:
        if not self.converged.ndim:
            raise TypeError("this is one estimate, and not a batch; for its rows, use matrix()")
        return (self[i] for i in range(len(self.converged)))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.matrix(), dtype, copy=copy)

    def _over_batch(self, change: Callable[[Array], Array]) -> Self:
        """With each array that has the batch's axes changed in the same way."""
        return jax.tree.map(change, self)

    def _unshared(self) -> Self:
        """With the whole batch's axes on every array, as a sharded result needs."""
        return self

    @property
    def _dimension(self) -> int:
        """N."""
        return self._estimate.spectrum.vectors.shape[-1]

    @property
    def count(self) -> Count:
        """K, the snapshots behind each estimate; with weights, (sum w)^2 / sum w^2 as an array.

        It is None for an estimate from a matrix whose count was not given.
        """
        return counted(self._tally)

    @property
    def eigenvalues(self) -> Float[Array, "*batch N"]:
        """In ascending order: the first is the floor and the last the ceiling."""
        values = _eigenvalues(self._estimate)
        return values if self._estimate.is_ascending else jnp.sort(values)

    @property
    def eigenvectors(self) -> Inexact[Array, "*batch N N"]:
        """As rows of unit length: row i belongs to `eigenvalues[..., i]`.

        Their phases are arbitrary, and so is the basis among tied ones, as in the null space for
        K < N. `jax.grad` is right for a loss that depends on neither, such as MUSIC's, and is NaN
        for any other. There is no forward mode and no second derivative.
        """
        checks.check_matrix_fits(self._estimate.spectrum.sample.data)
        return _eigenvectors(self._estimate)

    def matrix(self) -> Inexact[Array, "*batch N N"]:
        """M itself.

        Returns:
            The Hermitian matrices, in the data's dtype.

        Raises:
            ValueError: If K < N and one matrix would pass 4 GiB, as for transposed snapshots.
        """
        checks.check_matrix_fits(self._estimate.spectrum.sample.data)
        return _matrix(self._estimate)

    def logdet(self) -> Float[Array, "*batch"]:
        """log det M.

        Returns:
            The sum of the natural logarithms of the eigenvalues that are not zero.
        """
        return _logdet(self._estimate)

    def solve(self, v: Inexact[ArrayLike, "... N"]) -> Inexact[Array, "... N"]:
        """M^-1 v: for a steering vector, the adaptive filter's weights, up to a factor.

        Args:
            v: One vector `(N,)`, or rows `(..., A, N)` whose leading axes broadcast with the batch.

        Returns:
            `(*batch, N)` for one vector, and `(*batch, A, N)` for rows.

        Raises:
            ValueError: If the last axis of `v` is not N, or the batch shapes do not broadcast.
        """
        return on_rows(_solve, self, checks.as_operand(v))

    def whiten(self, v: Inexact[ArrayLike, "... N"]) -> Inexact[Array, "... N"]:
        """M^-1/2 v, with the Hermitian square root. It has first derivatives only.

        Args:
            v: One vector `(N,)`, or rows `(..., A, N)` whose leading axes broadcast with the batch.

        Returns:
            `(*batch, N)` for one vector, and `(*batch, A, N)` for rows.

        Raises:
            ValueError: If the last axis of `v` is not N, or the batch shapes do not broadcast.
        """
        return on_rows(_whiten, self, checks.as_operand(v))

    def quadratic(self, v: Inexact[ArrayLike, "... N"]) -> Float[Array, "..."]:
        """v^H M^-1 v, summed from squares, so that rounding never makes it negative.

        Args:
            v: One vector `(N,)`, or rows `(..., A, N)` whose leading axes broadcast with the batch.

        Returns:
            `(*batch,)` for one vector, and `(*batch, A)` for rows.

        Raises:
            ValueError: If the last axis of `v` is not N, or the batch shapes do not broadcast.
        """
        return on_rows(_quadratic, self, checks.as_operand(v))


Kind = TypeVar("Kind", bound=Covariance)
CovarianceLike = Covariance | Inexact[ArrayLike, "*batch N N"]


@jax.jit
def _at(cov: Kind, places: Int[Array, "..."]) -> Kind:
    """The estimates at these places of the flattened batch."""
    rank = cov.converged.ndim
    count = cov.converged.size
    return cov._over_batch(lambda leaf: leaf.reshape(count, *leaf.shape[rank:])[places])


@jax.jit
def _eigenvectors(estimate: Estimate) -> Inexact[Array, "*batch N N"]:
    vectors = eigenvectors.of_sample(estimate.spectrum)
    if not estimate.is_ascending:
        vectors = jnp.take_along_axis(vectors, jnp.argsort(estimate.values)[..., None], -2)
    return nan_where(jnp.isnan(estimate.values[..., -1:, None]), vectors)


def as_covariance(cov: CovarianceLike) -> Covariance:
    """A `Covariance` as it is, or one that stands for a positive semi-definite array."""
    if isinstance(cov, Covariance):
        return cov
    if callable(checks.unboxed(cov)):
        raise ValueError(f"expected a covariance, got {cov!r}; call the estimator on snapshots")
    matrices = checks.as_hermitian("the covariance", cov)
    wrapped = linalg.over_shards(of_definite, [matrices], core_axes=[2])

    eigenvalues = estimate_of(wrapped).spectrum.values
    if isinstance(eigenvalues, jax.core.Tracer):
        return wrapped
    if checks.holds_anywhere(_is_indefinite, eigenvalues):
        raise ValueError(
            "the covariance has a negative eigenvalue; jaxcov.project gives the nearest valid one"
        )
    precision.warn_of_matrices(matrices, eigenvalues)
    return wrapped


def _is_indefinite(eigenvalues: checks.AnyArray) -> checks.AnyArray:
    return eigenvalues[..., 0] < -MAX_NEGATIVE_RATIO * eigenvalues[..., -1]


@functools.partial(jax.jit, static_argnums=0)
def on_rows(method: Callable[[Kind, Array], Array], cov: Kind, v: Array) -> Array:
    """A method's result for one vector or for rows, with the checks and reshaping compiled in."""
    rows = as_rows(cov, v)
    results = method(cov, rows)
    return results.squeeze(rows.ndim - 2) if v.ndim == 1 else results


def as_rows(cov: Covariance, v: ArrayLike) -> Inexact[Array, "... A N"]:
    """`v` as rows in the estimate's precision, complex if either is."""
    rows = checks.as_inexact(v)
    vectors = cov._estimate.spectrum.vectors
    dimension = cov._dimension
    if rows.shape[-1:] != (dimension,):
        hint = checks.transposition(rows.shape, dimension, cov.count)
        raise ValueError(
            f"expected a vector ({dimension},) or rows (..., A, {dimension}), "
            f"got shape {rows.shape}{hint}"
        )
    checks.broadcast_batches({"the covariance": vectors.shape[:-2], "the rows": rows.shape[:-2]})
    rows = jax.lax.expand_dims(rows, range(vectors.ndim - rows.ndim))
    complex_dtype = jnp.dtype(f"complex{2 * jnp.finfo(vectors.dtype).bits}")
    return rows.astype(complex_dtype if jnp.iscomplexobj(rows) else vectors.dtype)


def estimate_of(cov: Covariance) -> Estimate:
    """The inside of a `Covariance`, for the package's own use."""
    return cov._estimate


def projected(
    spectrum: Spectrum,
    rule: Callable[[Values, Scalars, Scalars], rules.Clipped],
    bounds: Bounds,
    likelihood: bool,
) -> Covariance:
    """An estimate with second derivatives.

    `rule(eigenvalues, sigma2, kappa)` must give the Frobenius projection or, with `likelihood`,
    the likeliest matrix, because the second derivatives are taken from those two.
    """

    def values_and_slopes(eigenvalues: Values, bounds: Bounds) -> tuple[Values, Values]:
        clipped = rule(eigenvalues, bounds.sigma2, bounds.kappa)
        return clipped.values, clipped.free.astype(clipped.values.dtype)

    values, slopes = with_curvature(values_and_slopes, model=None)(spectrum.values, bounds)
    return _assemble(spectrum, values, slopes, bounds, likelihood)


def in_any_order(cov: Covariance) -> Covariance:
    """Says that the eigenvalues need not ascend as the sample's do."""
    return dataclasses.replace(
        cov, _estimate=dataclasses.replace(cov._estimate, is_ascending=False)
    )


def derived(cov: Covariance, sample: Sample, converged: Bool[Array, "*batch"]) -> Covariance:
    """`cov`, which an iteration made from reworked snapshots, as an estimate from `sample`."""
    tally = jax.tree.map(lambda count: jnp.broadcast_to(count, cov.converged.shape), sample.tally)
    return dataclasses.replace(cov, _tally=tally, converged=cov.converged & converged)


def _assemble(
    spectrum: Spectrum,
    values: Values,
    slopes: Array,
    bounds: Bounds | None = None,
    likelihood: bool = False,
) -> Covariance:
    """Gives every leaf the batch shape of `values`, which an estimator's fields can widen."""
    batch = values.shape[:-1]
    sample_batch_rank = spectrum.unit.ndim

    def widened(leaf: Array) -> Array:
        return jnp.broadcast_to(leaf, batch + leaf.shape[sample_batch_rank:])

    slopes = jnp.broadcast_to(slopes.astype(values.dtype), values.shape)
    spectrum = jax.tree.map(widened, spectrum)
    bounds = jax.tree.map(lambda bound: jnp.broadcast_to(bound, batch), bounds)
    estimate = Estimate(spectrum, values, slopes, bounds, likelihood)
    return Covariance(estimate, spectrum.sample.tally, converged=jnp.isfinite(values[..., -1]))


@jax.jit
def of_definite(matrices: Inexact[Array, "*batch N N"]) -> Covariance:
    """A definite matrix is its own projection, under any floor below its eigenvalues.

    Saying so gives it second derivatives.
    """
    spectrum = decompose(Sample.of_matrix(matrices, Known(None)))
    is_indefinite = jnp.asarray(_is_indefinite(spectrum.values))
    values = nan_where(is_indefinite[..., None], measured_values(spectrum))
    floor = jax.lax.stop_gradient(values[..., 0] / 2)
    all_free = jnp.ones(())
    bounds = Bounds(sigma2=floor, kappa=jnp.full_like(floor, jnp.inf))
    return _assemble(spectrum, values, all_free, bounds)


def _compiled(fast: Callable[..., Array], model: Callable[..., Array]) -> Callable[..., Array]:
    """`fast(estimate, *rows)`, with the second derivatives of `model(expansion, *rows)` if any."""

    def on_expansion(estimate: Estimate, *rows: Array) -> Array:
        assert estimate.bounds is not None
        spectrum = estimate.spectrum
        sigma2 = estimate.bounds.sigma2 * jax.lax.stop_gradient(spectrum.unit)
        matrices = spectrum.sample.matrix()
        return model(expand(matrices, sigma2, estimate.bounds.kappa, estimate.likelihood), *rows)

    @jax.jit
    def method(estimate: Estimate, *rows: Array) -> Array:
        if estimate.bounds is None:
            return fast(estimate, *rows)
        return with_curvature(fast, on_expansion)(estimate, *rows)

    return method


def _of_estimate(
    method: Callable[[Estimate, Array], Array],
) -> Callable[[Covariance, Array], Array]:
    return lambda cov, rows: method(cov._estimate, rows)


_eigenvalues = _compiled(powers.eigenvalues, lambda expansion: expansion.eigenvalues)
_matrix = _compiled(powers.matrix, Expansion.matrix)
_logdet = _compiled(powers.logdet, Expansion.logdet)
_solve = _of_estimate(_compiled(functools.partial(powers.apply, powers.INVERSE), Expansion.solve))
_quadratic = _of_estimate(_compiled(powers.quadratic, Expansion.quadratic))
_whiten = _of_estimate(functools.partial(powers.apply, powers.INVERSE_ROOT))
