"""Running whatever a user gives as an estimator on a batch of trials."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, PyTree

from jaxcov import checks
from jaxcov._core.covariance import Covariance, CovarianceLike, as_covariance, derived
from jaxcov._core.sample import Sample
from jaxcov._core.spectrum import Spectrum, decompose
from jaxcov.estimators.base import as_pytree, is_spectral, parameters, ranges
from jaxcov.simulation.trials import must_trace

EstimatorLike = Callable[[Array], CovarianceLike]  # from snapshots (..., K, N)


def prepared(estimator: EstimatorLike, name: str, snapshot_count: int, dimension: int) -> PyTree:
    """The estimator as a pytree, once it is known to give one N x N estimate for each trial.

    A plain function is wrapped anew. Otherwise JAX would reuse an earlier trace of it, with the
    values that its global variables had then.
    """
    pytree = as_pytree(estimator)
    if pytree is not estimator:
        pytree = jax.tree_util.Partial(functools.partial(estimator))
    for field, value in parameters(pytree).items():
        checks.check_parameter(field, value, jnp.result_type(float), ranges(pytree)[field])
    if is_spectral(pytree) and not any(np.ndim(leaf) for leaf in jax.tree.leaves(pytree)):
        return pytree

    def eigenvalues(snapshots: Complex[Array, "1 K N"]) -> Array:
        return as_covariance(pytree(snapshots)).eigenvalues

    one_trial = jax.ShapeDtypeStruct((1, snapshot_count, dimension), jnp.result_type(complex))
    with must_trace(name):
        *batch, size = jax.eval_shape(eigenvalues, one_trial).shape
    if size != dimension:
        raise ValueError(
            f"{name} gives {size} x {size} matrices for N = {dimension}; snapshots are the rows of "
            "(..., K, N), so their covariance is jaxcov.sample_covariance(x)"
        )
    if batch not in ([], [1]):
        raise ValueError(
            f"{name} gives estimates of batch shape {tuple(batch)} for one trial, as it does when "
            "a parameter is an array; give one estimator for each value, as in "
            '{f"FNE {kappa}": FNE(1, kappa) for kappa in kappas}'
        )
    return pytree


def estimate(
    estimator: PyTree, snapshots: Complex[Array, "trials K N"], spectrum: Spectrum | None = None
) -> Covariance:
    """One estimate for each trial, which knows its K. `spectrum` is that of the snapshots."""
    if is_spectral(estimator):
        return estimator.from_spectrum(spectrum or decompose(snapshots))

    def alone(own_snapshots: Complex[Array, "K N"]) -> Covariance:
        """The function sees a batch of one, so that not even a mean over all axes mixes trials."""
        cov = as_covariance(estimator(own_snapshots[None]))
        is_batched = cov.converged.ndim > 0  # a known covariance is not
        return cov[0] if is_batched else cov

    cov = jax.vmap(alone)(snapshots)
    if cov.count is None:
        return derived(cov, Sample.of_snapshots(snapshots), cov.converged)
    return cov
