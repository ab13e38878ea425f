"""Plain matrices in single precision, and bad values that must not pass for good ones."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcov as jc
from tests import reference as ref

pytestmark = pytest.mark.usefixtures("single_precision")

STEERING = np.ones(16, "c8")


def jammed(rng, jammer_db, k=32):
    jammers = np.exp(1j * np.pi * np.outer(np.arange(16), [0.3, -0.5]))
    truth = 10 ** (jammer_db / 10) * jammers @ jammers.conj().T + np.eye(16)
    return truth, (ref.normal(rng, (100, k, 16)) @ np.linalg.cholesky(truth).T).astype("c8")


def loss_db(weights, truth):
    w = ref.widen(weights)
    sinr = abs(w.conj() @ STEERING) ** 2 / (w.conj() * (w @ truth.T)).sum(-1).real
    return np.mean(10 * np.log10((STEERING @ np.linalg.solve(truth, STEERING)).real / sinr))


def filter_of(x, sigma2=1.0):
    return jc.mvdr(jc.project(jc.sample_covariance(x), sigma2, 1e12), STEERING)


@pytest.mark.parametrize("top", [2e6, 1e12, 1e25])
def test_a_definite_matrix_keeps_its_small_eigenvalues(top):
    matrix = np.diag(np.r_[top, np.ones(15)]).astype("f4")
    assert jc.capon(matrix, np.ones(16, "f4")) == pytest.approx(1 / 15, 1e-3)


@pytest.mark.parametrize(("jammer_db", "limit_db"), [(50, 1), (55, 1.5), (70, 3), (90, 10)])
def test_the_projection_feeds_a_filter_and_degrades_gently(rng, jammer_db, limit_db):
    truth, x = jammed(rng, jammer_db)
    assert loss_db(jax.jit(filter_of)(x), truth) < limit_db


@pytest.mark.parametrize("backend", ref.BACKENDS)
def test_the_projection_is_definite_as_stored(rng, backend):
    s = jc.sample_covariance(jammed(rng, 80, k=8)[1])
    projected = jc.project(s, 1.0, np.inf, backend=backend)
    assert np.linalg.eigvalsh(ref.widen(projected)).min() > 0


@pytest.mark.parametrize(("n", "jammer_db"), [(4, 61), (8, 62), (16, 61)])
def test_a_matrix_that_is_barely_definite_as_stored_is_inverted(rng, n, jammer_db):
    jammers = np.exp(1j * np.pi * np.outer(np.arange(n), [0.64, -0.5]))
    truth = 10 ** (jammer_db / 10) * jammers @ jammers.conj().T + np.eye(n)
    matrices = (truth * rng.uniform(1, 2, (100, 1, 1))).astype("c8")
    assert np.linalg.eigvalsh(ref.widen(matrices)).min() > 0
    weights = ref.widen(jax.jit(jc.mvdr)(matrices, STEERING[:n]))
    assert abs(weights.conj() @ jammers).max() < 1e-3


def test_a_traced_matrix_with_a_negative_eigenvalue_gives_nan():
    matrices = np.array([np.diag([1, -5, 2]), np.diag([1, 5, 2])], "f4")
    weights = jax.jit(jc.mvdr)(matrices, STEERING[:3])
    assert np.isnan(weights).all(-1).tolist() == [True, False]


def test_past_the_precision_the_user_is_told(rng):
    with pytest.warns(UserWarning, match="single precision"):
        filter_of(jammed(rng, 70)[1])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        filter_of(jammed(rng, 30)[1])


def test_training_through_a_plain_matrix_has_the_gradient_of_double_precision(rng):
    truth, x = jammed(rng, 45)

    def loss(sigma2, x):
        w = filter_of(x, sigma2)
        return jnp.log(
            (abs(w @ np.linalg.cholesky(truth).conj().astype(x.dtype)) ** 2).sum(-1)
        ).mean()

    in_single = jax.jit(jax.grad(loss))(1.0, x)
    with jax.enable_x64(True):
        in_double = float(jax.jit(jax.grad(loss))(1.0, ref.widen(x)))
    assert in_double < -0.05
    assert in_single == pytest.approx(in_double, 0.2)


@pytest.mark.filterwarnings("ignore:the matrix is singular")
def test_a_singular_sample_covariance_keeps_its_pseudo_inverse(rng):
    x = ref.normal(rng, (200, 5, 16), "c8")
    weights = np.linalg.pinv(ref.covariance(x), 1e-10) @ STEERING
    wanted = weights / (weights @ STEERING)[:, None].real
    assert ref.error(jc.mvdr(jc.sample_covariance(x), STEERING), wanted, -1) < 1e-3


@pytest.mark.parametrize("n", [1, 3])
@pytest.mark.parametrize("backend", ref.BACKENDS)
def test_a_bad_traced_value_spoils_its_own_result_and_gradient(backend, n):
    s = np.tile(2 * np.eye(n, dtype="f4"), (5, 1, 1))
    sigma2, kappa = np.ones(5, "f4"), np.full(5, 10, "f4")
    s[1], sigma2[2], kappa[3], kappa[4] = np.nan, -1, 0.5, np.nan

    def trace(s, sigma2, kappa):
        return jnp.trace(jc.project(s, sigma2, kappa, backend=backend), axis1=-2, axis2=-1)

    by_bounds = jax.grad(lambda *point: trace(*point).sum(), (1, 2))
    for result in jax.jit(trace)(s, sigma2, kappa), *jax.jit(by_bounds)(s, sigma2, kappa):
        assert np.isnan(result).tolist() == [False, True, True, True, True]


@pytest.mark.parametrize("estimator", [jc.AutoFNE(), jc.FML(1.0), jc.RCML(1.0, 1)], ids=ref.label)
def test_nan_stays_nan_for_one_channel(rng, estimator):
    x = ref.normal(rng, (3, 12, 1), "c8")
    x[1, -1] = np.nan
    eigenvalues = jax.jit(lambda x: estimator(x).eigenvalues)(x)
    assert np.isnan(eigenvalues[:, 0]).tolist() == [False, True, False]


@pytest.mark.parametrize("k", [4, 16])
@pytest.mark.parametrize("scale", [1e-20, 1e-30])
def test_samples_too_small_to_square_are_flagged(rng, scale, k):
    x = (scale * ref.normal(rng, (k, 8))).astype("c8")
    with pytest.warns(UserWarning, match="rescale them"):
        cov = jc.AutoFNE()(x)
    assert not cov.converged
    assert np.isnan(cov.eigenvalues).all()
