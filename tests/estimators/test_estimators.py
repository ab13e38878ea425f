"""Each estimator against a peer, a solver or its defining equation."""

import dataclasses

import chex
import cvxpy as cp
import jax
import numpy as np
import pytest
from pyriemann.estimation import Covariances
from pyriemann.geometry.covariance import covariance_mest
from scipy.optimize import brentq
from sklearn.covariance import ledoit_wolf, oas

import jaxcov as jc
from jaxcov.estimators import low_rank
from tests import reference as ref
from tests.core.inputs import random_direction
from tests.reference import error

pytestmark = pytest.mark.usefixtures("unoptimised")


def coloured(rng, k, n, dtype=complex, batch=()):
    """Snapshots whose powers spread over 20 dB, in a random basis."""
    x = ref.normal(rng, (*batch, k, n), dtype) * np.logspace(0, 1, n)
    return (x @ np.linalg.qr(ref.normal(rng, (n, n), dtype))[0]).astype(dtype)


def quadratic(m, x):
    return (x.conj() * np.linalg.solve(m, x.T).T).sum(-1).real


@pytest.mark.parametrize("k", [3, 12])
def test_eigenvalue_estimators(rng, k):
    x = coloured(rng, k, 5)
    s = ref.covariance(x)
    d, u = np.linalg.eigh(s)
    directions = x / np.linalg.norm(x, axis=-1, keepdims=True)
    for estimator, wanted in [
        (jc.SNE(2, 9), jc.project(s, 2, 9, norm="spectral")),
        (jc.Projection(2, 9, jc.Schatten(3), 2), jc.project(s, 2, 9, norm=jc.Schatten(3), rank=2)),
        (jc.FML(4), ref.rebuild(np.maximum(d, 4), u)),
        (jc.RCML(4, 2), ref.rebuild([4, 4, 4, *np.maximum(d[3:], 4)], u)),
        (jc.DiagonalLoading(3), s + 3 * np.eye(5)),
        (jc.SCM(), Covariances("scm", assume_centered=True).transform(x.T[None])[0]),
        (jc.NSCM(), 5 * ref.covariance(directions)),
    ]:
        assert error(estimator(x).matrix(), wanted) < 1e-12, estimator
    assert error(jc.SCM()(x).solve(np.eye(5)).T, np.linalg.pinv(s, 1e-12)) < 1e-11


@pytest.mark.parametrize(
    ("k", "sigma2", "kappa"), [(2, 0.1, 6), (9, 0.1, 6), (9, 30, 2), (9, 1, 1)]
)
def test_cml_against_a_solver(rng, k, sigma2, kappa):
    x = coloured(rng, k, 4, float)
    inverse = cp.Variable((4, 4), symmetric=True)
    top = cp.Variable()
    bounds = [inverse << top * np.eye(4), inverse >> top / kappa * np.eye(4), top <= 1 / sigma2]
    cost = cp.trace(ref.covariance(x) @ inverse) - cp.log_det(inverse)
    cp.Problem(cp.Minimize(cost), bounds).solve(cp.CLARABEL)
    assert error(jc.CML(sigma2, kappa)(x).matrix(), np.linalg.inv(inverse.value)) < 1e-3


@pytest.mark.parametrize("k", [4, 30])
def test_shrinkage_against_scikit_learn(rng, k):
    x = coloured(rng, k, 6, float)
    for estimator, peer in (jc.LedoitWolf(), ledoit_wolf), (jc.OAS(), oas):
        assert error(estimator(x).matrix(), peer(x, assume_centered=True)[0]) < 1e-12


def test_complex_shrinkage(rng):
    """Ledoit-Wolf by its definition; OAS as the fixed point of the oracle weight."""
    k = 20
    n = 6
    x = coloured(rng, k, n)
    s = ref.covariance(x)
    target = np.trace(s).real / n * np.eye(n)
    spread = np.sum(abs(x[:, :, None] * x[:, None].conj() - s) ** 2) / k**2
    rho = spread / np.sum(abs(s - target) ** 2)
    assert error(jc.LedoitWolf()(x).matrix(), s + rho * (target - s)) < 1e-12

    def oracle(squares, trace):
        return (trace**2 - squares / n) / ((k - 1 / n) * squares + (1 - k / n) * trace**2)

    def oracle_excess(rho):
        shrunk = s + rho * (target - s)
        return oracle(np.trace(shrunk @ s).real, np.trace(s).real) - rho

    rho = brentq(oracle_excess, 0, 0.9)
    assert error(jc.OAS()(x).matrix(), s + rho * (target - s)) < 1e-9
    d = np.logspace(0, 2, n)  # and the oracle weight itself, by simulation
    many = ref.covariance(ref.normal(rng, (20000, k, n)) * np.sqrt(d))
    pull = many - np.trace(many, axis1=1, axis2=2)[:, None, None] / n * np.eye(n)
    best = np.sum(pull.conj() * (many - np.diag(d))).real / np.sum(abs(pull) ** 2)
    assert best == pytest.approx(oracle(d @ d, d.sum()), abs=0.005)


@pytest.mark.parametrize(
    ("k", "dtype"),
    [
        (7, "c16"),
        pytest.param(20, "c8", marks=pytest.mark.slow),
        pytest.param(20, "f8", marks=pytest.mark.slow),
    ],
)
def test_fpe_against_pyriemann(rng, k, dtype):
    x = coloured(rng, k, 6, dtype) * rng.gamma(0.5, 2, (k, 1)).astype("f4")
    wanted = covariance_mest(
        ref.widen(x).T, "tyl", tol=1e-12, n_iter_max=5000, assume_centered=True, norm="trace"
    )
    cov = jc.FPE()(x)
    assert cov.converged
    assert error(cov.matrix(), wanted) < 1e-4
    padded = np.insert(x, 2, 0, axis=0)
    assert error(jc.FPE()(padded).matrix(), wanted) < 1e-4


@pytest.mark.slow
def test_fpe_flags_each_element(rng):
    x = coloured(rng, 12, 4, batch=(3,))
    x[1, :8] = x[1, 0]  # too many in one subspace: no fixed point
    x[2] = 0
    cov = jc.FPE()(x)
    assert cov.converged.tolist() == [True, False, False]
    chex.assert_tree_all_finite(cov.matrix())
    assert not jc.FPE(max_iter=2)(x).converged[0]
    assert error(jc.FPE()(x[0, :3]).matrix(), jc.NSCM()(x[0, :3]).matrix()) < 1e-12


@pytest.mark.parametrize("k", [3, 12])
def test_regularized_tyler_solves_its_equation(rng, k):
    x = coloured(rng, k, 6)
    cov = jc.RegularizedTyler(0.2)(x)
    m = np.asarray(cov.matrix())
    image = 0.8 * 6 * ref.covariance(x / np.sqrt(quadratic(m, x))[:, None]) + 0.2 * np.eye(6)
    assert cov.converged
    assert error(m, 6 * image / np.trace(image)) < 1e-4


def clutter(rng, k, n=6):
    """Compound-Gaussian clutter of rank 2 in unit noise: the snapshots, and their covariance."""
    basis = np.linalg.qr(ref.normal(rng, (n, 2)))[0].T * [[6], [3]]
    x = ref.normal(rng, (k, 2)) @ basis * np.sqrt(rng.gamma(2, 0.5, (k, 1)))
    return x + ref.normal(rng, (k, n)), basis.T @ basis.conj() + np.eye(n)


def test_lre_raises_the_likelihood_and_finds_the_clutter(rng):
    x, truth = clutter(rng, 400)
    cov = jc.LRE(1.0, 2)(x)
    assert cov.converged
    assert error(cov.matrix(), truth) < 0.15
    np.testing.assert_allclose(cov.eigenvalues[:4], 1)

    def cost(model):
        texture, power, basis = map(np.asarray, model)
        m = texture[..., None] * ref.rebuild(power[0], basis.T) + np.eye(6)
        fit = (x.conj() * np.linalg.solve(m, x[..., None])[..., 0]).sum().real
        return np.linalg.slogdet(m)[1].sum() + fit

    start = np.linalg.qr(ref.normal(rng, (6, 2)))[0].T
    models = [low_rank.Model(texture=np.ones((400, 1)), power=np.ones((1, 2)), basis=start)]
    for _ in range(8):
        models.append(jax.jit(low_rank.improve)(models[-1], x, np.ones((1, 1))))
    assert (np.diff([cost(model) for model in models]) < 0).all()


@pytest.mark.parametrize(
    ("estimator", "k"),
    [
        pytest.param(jc.FPE(tol=1e-12), 9, marks=pytest.mark.slow),
        pytest.param(jc.FPE(tol=1e-12), 3, marks=pytest.mark.slow),
        pytest.param(jc.RegularizedTyler(0.3, tol=1e-12), 3, marks=pytest.mark.slow),
        pytest.param(jc.LRE(1.0, 2), 9, marks=pytest.mark.slow),
        pytest.param(jc.LRE(1.0, 2), 3, marks=pytest.mark.slow),
        (jc.OAS(), 9),
        (jc.RCML(1.0, 2), 9),
        (jc.DiagonalLoading(1.0), 3),
    ],
    ids=lambda e: type(e).__name__ if isinstance(e, jc.Estimator) else None,
)
def test_gradients_in_data_and_fields(rng, estimator, k):
    snapshots, _ = clutter(rng, k, 4)
    steering = ref.normal(rng, 4)
    point = estimator, snapshots
    direction = random_direction(rng, point)

    def loss(estimator, snapshots):
        return estimator(snapshots).solve(steering).real.sum()

    value_and_grad = jax.jit(jax.value_and_grad(loss, (0, 1)))  # compiled once, for both uses
    wanted = ref.central_difference(lambda *point: value_and_grad(*point)[0], point, direction)
    _, gradient = value_and_grad(*point)
    chex.assert_trees_all_equal_structs(gradient, point)
    assert ref.pairing(gradient, direction) == pytest.approx(wanted, rel=1e-4)


def test_only_a_static_field_makes_jit_trace_again():
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def eigenvalues(estimator):
        return estimator(np.diag([2.0, 4.0])).eigenvalues

    np.testing.assert_allclose(eigenvalues(jc.RCML(1.0, rank=1)), [1, 8])
    np.testing.assert_allclose(eigenvalues(jc.RCML(3, rank=1)), [3, 8])
    with pytest.raises(AssertionError, match="traced"):
        eigenvalues(jc.RCML(1.0, rank=2))


def test_auto_fne_is_scale_free_and_exposes_its_choice(rng):
    x = coloured(rng, 6, 8, batch=(4,))
    m = jc.AutoFNE()(x).matrix()
    assert error(jc.AutoFNE()(1.7e9 * x).matrix(), 1.7e9**2 * m) < 1e-10
    chosen = jc.AutoFNE().choose(x)
    chex.assert_shape([chosen.sigma2, chosen.kappa], (4,))
    assert error(chosen(x).matrix(), m) < 1e-10
    bound = np.median(chosen.sigma2)
    floors = jc.AutoFNE(bound)(x).eigenvalues[:, 0]
    np.testing.assert_allclose(floors, np.maximum(chosen.sigma2, bound))


def test_auto_fne_ignores_repeats_and_dead_channels(rng):
    x = coloured(rng, 5, 8)
    floor = jc.AutoFNE().choose(x).sigma2
    assert jc.AutoFNE().choose(np.repeat(x, 3, 0)).sigma2 == pytest.approx(floor)
    x = coloured(rng, 30, 4)
    floor = jc.AutoFNE().choose(x).sigma2
    assert jc.AutoFNE().choose(np.insert(x, 1, 0, axis=1)).sigma2 == pytest.approx(floor)


def test_estimators_are_frozen_and_checked():
    with pytest.raises(dataclasses.FrozenInstanceError):
        jc.FNE(1, 2).kappa = 3
    for build, message in [
        (lambda: jc.FNE(0, 2), "sigma2"),
        (lambda: jc.CML(1, 0.5), "kappa"),
        (lambda: jc.RegularizedTyler(2), "from 0 to 1"),
        (lambda: jc.RCML(1, 1.5), "integer"),
        (lambda: jc.Projection(1, 2, "fro"), "unknown norm"),
        (lambda: jc.FML(np.ones(3))(np.ones((2, 4, 4))), "do not broadcast"),
    ]:
        with pytest.raises(ValueError, match=message):
            build()
    traced = jax.jit(lambda s: jc.FML(s)(np.eye(2)).eigenvalues)(np.array([1.0, -1.0]))
    assert np.isnan(traced).tolist() == [[False, False], [True, True]]
