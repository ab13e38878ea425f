"""Estimators that add what is known of the interference to any other estimator."""

import dataclasses
import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Inexact

from jaxcov import checks, rounding
from jaxcov._core.coloured import Coloured, Roots, between, times
from jaxcov._core.covariance import Covariance, as_covariance, derived
from jaxcov._core.sample import Known, Sample
from jaxcov._core.spectrum import Spectrum, decompose, with_derivatives, with_underflow_mark
from jaxcov.estimators.automatic import AutoFNE
from jaxcov.estimators.base import Estimator, as_pytree, is_spectral, with_fields
from jaxcov.estimators.independence import distinct_count

Rows = Inexact[Array, "... K N"]


class _Wrapper(Estimator):
    """A subclass has the field `estimator`, whose own fields broadcast as this one's do."""

    _wraps = True

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["estimator"] = as_pytree(vars(self)["estimator"])

    @property
    def _reads(self) -> str:  # type: ignore[override]
        inner = vars(self)["estimator"]
        return inner._reads if is_spectral(inner) else "the snapshots"

    def _inner_estimate(self, spectrum: Spectrum) -> Covariance:
        inner = vars(self)["estimator"]
        if is_spectral(inner):
            return inner.from_spectrum(spectrum)
        sample = spectrum.sample
        weights = {} if sample.weights is None else {"weights": sample.weights}
        return as_covariance(inner(sample.data, **weights))


class KnowledgeAided(_Wrapper):
    """Whitens the snapshots by a prior covariance, estimates what is left, and colours it again.

        M = P^1/2 estimator(P^-1/2 x) P^1/2

    The snapshots then need to show only how the interference differs from the prior P. With `FNE`
    inside, both bounds are relative to it: M >= sigma2 P, and cond(P^-1 M) <= kappa. With `AutoFNE`
    inside, the prior's scale does not matter. An estimate never falls under a multiple of the
    prior, so interference that the prior has and the scene lacks is nulled all the same.

    For K < N nothing of size N x N is formed for each estimate, except by `matrix`, `whiten`,
    `eigenvalues` and `eigenvectors`.

    Args:
        prior: P, Hermitian and positive definite, so with the noise in it. Its leading axes
            broadcast over the batch, and over the cells of `scan`. It is a leaf, with first
            derivatives; to train it, make it from a factor L as L L^H + I.
        estimator: Any estimator, or a function of the snapshots.

    Raises:
        ValueError: If a concrete prior is not Hermitian and positive definite. When it is called,
            if the prior is not N x N.

    Examples:
        >>> from jaxcov import FML
        >>> prior = jnp.diag(jnp.array([4.0, 16.0]))
        >>> KnowledgeAided(prior, FML(1.0))(jnp.array([[6.0, 0.0]])).eigenvalues.round(3).tolist()
        [16.0, 36.0]
    """

    prior: Inexact[ArrayLike, "*#batch N N"]
    estimator: Estimator = dataclasses.field(default_factory=AutoFNE)
    _matrix_fields = ("prior",)

    def __post_init__(self) -> None:
        super().__post_init__()
        prior = self.prior.matrix() if isinstance(self.prior, Covariance) else self.prior
        if not (isinstance(prior, jax.Array) or checks.is_boxed(prior)):
            prior = jnp.asarray(prior) if checks.is_traced(prior) else np.asarray(prior) * 1.0
        vars(self)["prior"] = prior
        matrices = checks.as_hermitian("the prior", prior)
        if not checks.is_traced(matrices):
            _check_definite(np.asarray(checks.unboxed(prior)))

    def __repr__(self) -> str:
        """With every entry, as a checkpoint is told from another by this text."""
        with np.printoptions(threshold=np.size(self.prior), floatmode="unique"):
            return super().__repr__()

    def _prepared(self, like: Array) -> Self:
        prepared = super()._prepared(like)
        if np.ndim(checks.unboxed(self.prior)) > 2:
            return prepared
        return with_fields(prepared, {"prior": self._roots(like)})

    def _roots(self, like: Array) -> Roots:
        if isinstance(self.prior, Roots):
            return self.prior
        return Roots.of(jnp.asarray(checks.as_matrix_parameter("the prior", self.prior, like)))

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        sample = spectrum.sample  # the compiler drops the decomposition, as nothing reads it
        roots = self._roots(sample.data)
        data = sample.data
        if jnp.iscomplexobj(roots.whitening):
            data = data.astype(roots.whitening.dtype)
        if sample.is_matrix:
            whitened = Sample.of_matrix(between(data, roots.whitening), sample.tally)
        else:
            whitened = Sample.of_snapshots(times(data, roots.whitening), sample.weights)
        cov = self._inner_estimate(decompose(whitened))
        return Coloured.of(derived(cov, whitened, cov.converged), roots)


class Persymmetric(_Wrapper):
    """For interference whose covariance is the same reversed and conjugated: M = J conj(M) J.

    That holds for evenly spaced pulses, for an array that looks the same turned round, and for
    STAP with both. Each snapshot then counts twice, once as it is and once reversed and conjugated.
    A fixed transform makes their covariance real, and so cheaper to decompose.

    **It needs a calibrated array.** Errors of gain and phase break the symmetry, and each strong
    source then takes two nulls in place of one.

    Args:
        estimator: Any estimator, or a function of the snapshots. It is given all 2 K of them.

    Examples:
        >>> from jaxcov import SCM
        >>> Persymmetric(SCM())(jnp.array([[2.0, 0.0]])).eigenvalues.round(3).tolist()
        [2.0, 2.0]
    """

    estimator: Estimator = dataclasses.field(default_factory=AutoFNE)

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        sample = spectrum.sample  # the compiler drops the decomposition, as nothing reads it
        given = sample
        count, dimension = sample.data.shape[-2:]
        if not self._reads and not sample.is_matrix and 2 * count >= dimension:
            # S is then less to transform than the snapshots, and would be formed anyway.
            matrix = with_underflow_mark(sample.matrix(), sample.snapshots)
            sample = Sample.of_matrix(matrix, distinct_count(sample, "Persymmetric"))
        both = _with_mirror_images(sample)
        if jnp.iscomplexobj(sample.data):
            real = decompose(_made_real(*jax.lax.stop_gradient((sample, both))))
            real = jax.lax.stop_gradient(real)
            spectrum = with_derivatives(both, real.unit, real.values, _from_real(real.vectors))
        else:
            spectrum = decompose(both)
        cov = self._inner_estimate(spectrum)
        return derived(cov, given, cov.converged)


def _check_definite(prior: np.ndarray) -> None:
    in_double = prior.astype(np.result_type(prior, float))
    if not (np.isfinite(prior).all() and rounding.is_live(np.linalg.eigvalsh(in_double)).all()):
        raise ValueError(
            "the prior must be finite and positive definite; add the noise power to its diagonal"
        )


def _with_mirror_images(sample: Sample) -> Sample:
    data = sample.data
    tally = jax.tree.map(lambda count: 2 * count, sample.tally)
    if isinstance(tally, Known) and tally.count is not None:
        tally = Known(2 * tally.count)
    if sample.is_matrix:
        return Sample(data / 2 + data[..., ::-1, ::-1].conj() / 2, None, tally, is_matrix=True)
    weights = None if sample.weights is None else jnp.tile(sample.weights, 2)
    return Sample(jnp.concatenate([data, data[..., ::-1].conj()], -2), weights, tally)


def _made_real(sample: Sample, both: Sample) -> Sample:
    """The sample whose covariance is that of `both`, for the snapshots y = (x + j J x) / sqrt(2).

    J reverses a vector. The mirror image of y is j conj(y), so the pair spans Re y and Im y.
    """
    if sample.is_matrix:
        return dataclasses.replace(both, data=both.data.real - both.data.imag[..., ::-1, :])
    real, imaginary = sample.data.real, sample.data.imag
    parts = real - imaginary[..., ::-1], imaginary + real[..., ::-1]
    return dataclasses.replace(both, data=jnp.concatenate(parts, -2))


def _from_real(rows: Rows) -> Rows:
    """Undoes that unitary transform, for real rows."""
    return jax.lax.complex(rows / math.sqrt(2), -rows[..., ::-1] / math.sqrt(2))
