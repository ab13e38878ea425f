"""Ordinary bad data through every estimator, in single precision."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcov as jc
from jaxcov import learning
from tests import reference as ref
from tests.reference import error

pytestmark = pytest.mark.usefixtures("single_precision")

# Each takes the noise power.
BUILDERS = {
    "FNE": lambda noise: jc.FNE(noise, 100.0),
    "SNE": lambda noise: jc.SNE(noise, 100.0),
    "Projection": lambda noise: jc.Projection(noise, 100.0, "nuclear", 2),
    "CML": lambda noise: jc.CML(noise, 100.0),
    "FML": jc.FML,
    "RCML": lambda noise: jc.RCML(noise, 2),
    "DiagonalLoading": jc.DiagonalLoading,
    "LRE": lambda noise: jc.LRE(noise, 2),
    "AutoFNE": lambda noise: jc.AutoFNE(),
    "Autoregressive": lambda noise: jc.Autoregressive(),
    "pretrained": lambda noise: learning.pretrained(),
    "Persymmetric": lambda noise: jc.Persymmetric(),
    "NonlinearShrinkage": lambda noise: jc.NonlinearShrinkage(),
    "SCM": lambda noise: jc.SCM(),
    "LedoitWolf": lambda noise: jc.LedoitWolf(),
    "OAS": lambda noise: jc.OAS(),
    "NSCM": lambda noise: jc.NSCM(),
    "FPE": lambda noise: jc.FPE(),
    "RegularizedTyler": lambda noise: jc.RegularizedTyler(0.2),
}
STRUCTURED = {
    "Autoregressive",
    "pretrained",
    "Persymmetric",
}  # which do not keep the sample's eigenvectors
SHAPE_ONLY = {"NSCM", "FPE", "RegularizedTyler"}


def names(slow):
    """Every estimator's name as a test case, with these marked as slow."""
    return [
        pytest.param(name, marks=pytest.mark.slow) if name in slow else name for name in BUILDERS
    ]


@pytest.mark.parametrize("k", [3, 9])
@pytest.mark.parametrize("name", names(slow=BUILDERS.keys() - {"FNE", "AutoFNE", "SCM", "RCML"}))
def test_finite_results_and_gradients(rng, strict, unoptimised, name, k):
    good = ref.normal(rng, (k, 5), "c8") * np.array([0.5, 1, 2, 3, 6], "f4")
    x = np.stack([good] * 11)
    scale = np.array([1, 1e12, 1e-12, 1e12, 1e-12, 1, 1, 1, 1, 1, 1], "f4")
    x *= scale[:, None, None]
    noise = scale**2
    noise[3:5] = 1  # data far above, and far below, the stated noise
    x[5] = 0  # an empty bin,
    noise[5] = 1e-22  # with the noise in watts
    x[6, :, 2] = 0  # a dead channel
    x[7, 1] = 0  # a zero snapshot
    x[8] = good[0]  # one snapshot, repeated
    x[9, 1:] = 0  # one snapshot among zeros
    x[10, 0, 0] = np.nan
    steering = ref.normal(rng, 5, "c8")

    def loss(x, noise):
        cov = BUILDERS[name](noise)(x)
        total = (cov.logdet() + jnp.log(cov.quadratic(steering) + 1e-37)).sum()
        return total, (cov.matrix(), cov.converged)

    gradients, outputs = jax.device_get(jax.jit(jax.grad(loss, (0, 1), has_aux=True))(x, noise))
    by_x, by_noise = gradients
    matrices, converged = outputs
    chex.assert_type(matrices, np.complex64)
    assert np.isnan(matrices[10]).all()
    assert not converged[10]
    chex.assert_tree_all_finite(
        {"matrices": matrices[:10], "by_x": by_x[:10], "by_noise": by_noise[:10]}
    )
    eigenvalues = np.linalg.eigvalsh(ref.widen(matrices[:10]))
    assert (eigenvalues[:, 0] >= -1e-5 * eigenvalues[:, -1]).all()
    for scaled in 1, 2:
        unit = 1 if name in SHAPE_ONLY else noise[scaled]
        assert error(matrices[scaled] / unit, matrices[0]) < 1e-3
        assert error(by_x[scaled] * scale[scaled], by_x[0]) < 2e-2


@pytest.mark.parametrize("name", names(slow={"LRE", "RegularizedTyler"}))
def test_one_integer_snapshot(unoptimised, name):
    cov = BUILDERS[name](1.0)(np.array([[30000, -20000, 0]], np.int16))
    eigenvalues, vectors = np.linalg.eigh(cov.matrix())
    chex.assert_type(cov.eigenvalues, np.float32)
    assert eigenvalues[-1] > 0
    chex.assert_tree_all_finite(cov.solve(np.ones(3)))
    if name not in STRUCTURED and eigenvalues[-1] > 1.01 * eigenvalues[-2]:
        # The top eigenvector is the snapshot.
        assert abs(vectors[:, -1] @ [3, -2, 0]) == pytest.approx(13**0.5, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", BUILDERS)
def test_a_million_snapshots(rng, name):
    x = ref.normal(rng, (1_000_000, 3), "c8") * np.array([1, 2, 3], "f4")
    cov = BUILDERS[name](0.5)(x)
    assert cov.converged
    if name in (
        "RegularizedTyler",
        "NSCM",
        "RCML",
        "Projection",
        "DiagonalLoading",
        "LRE",
        "Autoregressive",
        "Persymmetric",
    ):
        wanted = BUILDERS[name](0.5)(x[:8000]).matrix()
    else:
        wanted = np.diag([1, 4, 9]) * (3 / 14 if name in SHAPE_ONLY else 1)
    assert error(cov.matrix(), wanted) < (0.1 if name == "AutoFNE" else 0.03)
