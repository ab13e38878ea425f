"""`Covariance`'s methods and their derivatives, dense and low-rank."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcov
from jaxcov import FNE
from tests import reference as ref
from tests.reference import check_lowering, error

pytestmark = pytest.mark.usefixtures("unoptimised")


def everything(estimator, x, v):
    cov = estimator(x)
    return cov.matrix(), cov.solve(v), cov.whiten(v), cov.quadratic(v), cov.logdet()


@pytest.mark.parametrize(("k", "dtype"), [(3, "c8"), (9, "c8"), (3, "f8"), (6, "c16")])
def test_methods_match_dense_algebra(rng, strict, k, dtype):
    x, v = 3 * ref.normal(rng, (5, k, 6), dtype), ref.normal(rng, (2, 6))
    sigma2 = np.array([[0.5], [2.0]])
    m = ref.frobenius(ref.covariance(x), sigma2, 9.0)
    d, u = np.linalg.eigh(m)
    solved, whitened = (v @ ref.rebuild(d**p, u).mT for p in (-1, -0.5))
    wanted = m, solved, whitened, (v.conj() * solved).sum(-1).real, np.log(d).sum(-1)
    for got, want in zip(everything(FNE(sigma2, 9), x, v), wanted, strict=True):
        assert np.finfo(got.dtype).bits == np.finfo(dtype).bits
        assert got.shape == want.shape and error(got, want) < 100 * np.finfo(dtype).eps
    cov = FNE(sigma2, 9)(x)
    assert error(cov.eigenvalues, d) < 1e-5 and error(cov.solve(v[0]), solved[..., 0, :]) < 1e-5


@pytest.mark.parametrize("k", [3, 7])
@pytest.mark.parametrize(
    "estimator",
    [FNE(1, 7.3), jaxcov.SCM(), jaxcov.AutoFNE()]
    + [pytest.param(e, marks=pytest.mark.slow) for e in (jaxcov.CML(1, 7.3), jaxcov.LedoitWolf())],
    ids=lambda e: type(e).__name__,
)
def test_derivatives_at_ties_and_few_snapshots(rng, estimator, k):
    spectra = np.array(
        [[0.3, 2, 5, 30, 70], [3.0] * 5, [0.4, 0.4, 9, 60, 60], [0.2, 0.3, 0.6, 2, 4]]
    )
    r = min(k, 5)
    left, right = (np.linalg.qr(ref.normal(rng, (4, size, r)))[0] for size in (k, 5))
    x = (left * np.sqrt(k * spectra[:, None, -r:])) @ right.mT
    point = estimator, x, ref.normal(rng, (2, 5))
    direction = jax.tree.map(lambda p: ref.normal(rng, np.shape(p), np.asarray(p).dtype), point)
    f = jax.jit(everything)
    wanted = ref.central_difference(f, point, direction)
    weights = [ref.normal(rng, w.shape, w.dtype) for w in wanted]

    @jax.jit
    def derivatives(point):
        _, linear = jax.linearize(everything, *point)
        return linear(*direction), jax.linear_transpose(linear, *point)(tuple(weights))

    tangents, gradient = derivatives(point)
    for got, want in zip(tangents, wanted, strict=True):
        assert error(got, want) < 1e-6
    assert ref.pairing(gradient, direction) == pytest.approx(ref.pairing(weights, wanted), rel=1e-6)


def test_passes_through_jit_and_vmap(rng, strict):
    x, v = ref.normal(rng, (6, 3, 5)), ref.normal(rng, 5)
    sigma2 = np.linspace(0.1, 1, 6)
    cov = jax.jit(jax.vmap(lambda s, x: FNE(s, 5.0)(x)))(sigma2, x)
    wanted = FNE(sigma2, 5.0)(x).solve(v)
    assert error(cov.solve(v), wanted) < 1e-12
    assert error(jax.vmap(lambda c: c.solve(v))(cov), wanted) < 1e-12
    assert FNE(1, 5)(x[:0]).solve(v).shape == (0, 5)


def energy(x):
    cov = FNE(1.0, 50.0)(x)
    s = jnp.ones(x.shape[-1])
    return (abs(cov.solve(s)) ** 2 + abs(cov.whiten(s)) ** 2).sum() + cov.logdet().sum()


def test_few_snapshots_never_form_the_full_matrix():
    text = jax.jit(jax.value_and_grad(energy)).lower(jax.ShapeDtypeStruct((4, 777), "c8")).as_text()
    assert "4x777" in text and "777x777" not in text


@pytest.mark.parametrize("span_db", [40, 55, 70, 90])
def test_few_snapshots_hold_a_wide_span_in_single_precision(rng, span_db):
    jammers = ref.normal(rng, (2, 64)) * [[10 ** ((span_db - 18) / 20)], [10 ** (25 / 20)]]
    x = (ref.normal(rng, (20, 12, 2)) @ jammers + ref.normal(rng, (20, 12, 64))).astype("c8")
    probes = np.concatenate([jammers, ref.normal(rng, (3, 64))])
    got, wanted = (jaxcov.FML(5.0)(a).quadratic(probes) for a in (x, x.astype("c16")))
    np.testing.assert_allclose(got, wanted, rtol=0.02)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("k", [3, 9])
def test_lowers_for_accelerators(single_precision, platform, k):
    check_lowering(jax.value_and_grad(energy), platform, jax.ShapeDtypeStruct((64, k, 6), "c8"))


def test_a_transposed_record_is_refused_not_allocated(rng):
    cov = FNE(1.0, 1e3)(np.ones((3, 2_000_000), np.float32))
    with pytest.raises(ValueError, match=r"axis order of snapshots is \(\.\.\., K, N\)"):
        cov.matrix()
    with pytest.raises(ValueError, match=r"expected a vector \(2000000,\)"):
        cov.solve(np.ones(3))
