"""Ordinary bad data through every estimator, in single precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcov as jc
from tests import reference as ref
from tests.reference import error

pytestmark = pytest.mark.usefixtures("single_precision")

BUILDERS = {
    "FNE": lambda p: jc.FNE(p, 100.0),
    "SNE": lambda p: jc.SNE(p, 100.0),
    "Projection": lambda p: jc.Projection(p, 100.0, "nuclear", 2),
    "CML": lambda p: jc.CML(p, 100.0),
    "FML": jc.FML,
    "RCML": lambda p: jc.RCML(p, 2),
    "DiagonalLoading": jc.DiagonalLoading,
    "LRE": lambda p: jc.LRE(p, 2),
    "AutoFNE": lambda p: jc.AutoFNE(),
    "SCM": lambda p: jc.SCM(),
    "LedoitWolf": lambda p: jc.LedoitWolf(),
    "OAS": lambda p: jc.OAS(),
    "NSCM": lambda p: jc.NSCM(),
    "FPE": lambda p: jc.FPE(),
    "RegularizedTyler": lambda p: jc.RegularizedTyler(0.2),
}
SHAPE_ONLY = {"NSCM", "FPE", "RegularizedTyler"}


@pytest.mark.parametrize("k", [3, 9])
@pytest.mark.parametrize("name", BUILDERS)
def test_finite_results_and_gradients(rng, strict, unoptimised, name, k):
    good = ref.normal(rng, (k, 5), "c8") * np.array([0.5, 1, 2, 3, 6], "f4")
    x = np.stack([good] * 11)
    scale = np.array([1, 1e12, 1e-12, 1e12, 1e-12, 1, 1, 1, 1, 1, 1], "f4")
    x *= scale[:, None, None]
    x[5], x[6, :, 2], x[7, 1], x[8], x[9, 1:], x[10, 0, 0] = 0, 0, 0, good[0], 0, np.nan
    noise = scale**2
    noise[3:5] = 1  # data far above, and far below, the stated noise
    noise[5] = 1e-22  # an empty bin, with the noise in watts
    v = ref.normal(rng, 5, "c8")

    def loss(x, noise):
        cov = BUILDERS[name](noise)(x)
        return (cov.logdet() + jnp.log(cov.quadratic(v) + 1e-37)).sum(), (
            cov.matrix(),
            cov.converged,
        )

    gradients, (m, converged) = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(x, noise)
    m, by_x = np.asarray(m), np.asarray(gradients[0])
    assert m.dtype == np.complex64 and np.isnan(m[10]).all() and not converged[10]
    for values in m, *gradients:
        assert np.isfinite(values[:10]).reshape(10, -1).all(-1).tolist() == [True] * 10
    d = np.linalg.eigvalsh(ref.widen(m[:10]))
    assert (d[:, 0] >= -1e-5 * d[:, -1]).all()
    for i in 1, 2:
        assert error(m[i] / (1 if name in SHAPE_ONLY else noise[i]), m[0]) < 1e-3
        assert error(by_x[i] * scale[i], by_x[0]) < 2e-2


@pytest.mark.parametrize("name", BUILDERS)
def test_one_integer_snapshot(unoptimised, name):
    cov = BUILDERS[name](1.0)(np.array([[30000, -20000, 0]], np.int16))
    d, u = np.linalg.eigh(cov.matrix())
    assert cov.eigenvalues.dtype == np.float32 and d[-1] > 0
    assert np.isfinite(cov.solve(np.ones(3))).all()
    if d[-1] > 1.01 * d[-2]:
        assert abs(u[:, -1] @ [3, -2, 0]) == pytest.approx(13**0.5, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", BUILDERS)
def test_a_million_snapshots(rng, name):
    x = ref.normal(rng, (1_000_000, 3), "c8") * np.array([1, 2, 3], "f4")
    cov = BUILDERS[name](0.5)(x)
    assert cov.converged
    if name in ("RegularizedTyler", "NSCM", "RCML", "Projection", "DiagonalLoading", "LRE"):
        wanted = BUILDERS[name](0.5)(x[:8000]).matrix()
    else:
        wanted = np.diag([1, 4, 9]) * (3 / 14 if name in SHAPE_ONLY else 1)
    assert error(cov.matrix(), wanted) < (0.1 if name == "AutoFNE" else 0.03)
