"""Second derivatives against finite differences of the gradient, and those that are refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import jaxcov
from jaxcov import CML, FML, FNE, project
from tests import reference as ref
from tests.core.inputs import random_direction, snapshots_with_spectra

pytestmark = pytest.mark.usefixtures("unoptimised")

# What sigma2 = 1 and kappa = 7.3 make of each
SPECTRA = np.array(
    [
        [0.3, 2, 5, 30, 70],  # lifted and capped
        [3.0, 3, 3, 3, 3],  # nothing clipped
        [0.4, 0.4, 9, 60, 60],  # ties in each group
        [0.2, 0.3, 0.6, 2, 2],  # raised only
        [0.1, 0.1, 0.1, 3, 7.4],  # capped, with the floor at rest
    ]
)


def check_curvature(rng, loss, *point, reverse=False):
    """A Hessian-vector product in every argument at once, against finite differences."""
    direction = random_direction(rng, point)
    gradient = jax.jit(jax.grad(loss, range(len(point))))

    def slope(*point):
        pairs = zip(jax.tree.leaves(gradient(*point)), jax.tree.leaves(direction), strict=True)
        return sum((rate * step).real.sum() for rate, step in pairs)

    if reverse:
        got = jax.jit(jax.grad(slope, range(len(point))))(*point)
    else:
        got = jax.jit(lambda *point: jax.jvp(gradient, point, direction)[1])(*point)
    wanted = ref.central_difference(gradient, point, direction)
    for leaf, wanted_leaf in zip(jax.tree.leaves(got), jax.tree.leaves(wanted), strict=True):
        assert np.linalg.norm(leaf - wanted_leaf) < 1e-6 * np.linalg.norm(wanted_leaf) + 1e-8


def bent(*values):
    """A loss with curvature of its own."""
    return sum(jnp.sin(0.1 * v.real + 0.2 * v.imag + 0.3).sum() for v in values)


@pytest.mark.parametrize(
    "backend",
    [pytest.param("xla", marks=pytest.mark.slow), pytest.param("simd", marks=ref.needs_kernel)],
)
@pytest.mark.parametrize("reverse", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_project(rng, strict, backend, reverse):
    def loss(matrices, sigma2, kappa):
        return bent(project(matrices, sigma2, kappa, backend=backend))

    matrices = ref.with_eigenvalues(rng, SPECTRA)
    check_curvature(rng, loss, matrices, 1.0, np.full(5, 7.3), reverse=reverse)


@pytest.mark.parametrize(
    ("estimator", "k", "dtype"),
    [
        (FNE(1, 7.3), 3, complex),
        pytest.param(FNE(1, 7.3), 7, float, marks=pytest.mark.slow),
        pytest.param(CML(1, 7.3), 3, float, marks=pytest.mark.slow),
        pytest.param(CML(1, 7.3), 7, complex, marks=pytest.mark.slow),
        pytest.param(FML(1), 3, complex, marks=pytest.mark.slow),
        pytest.param(FML(np.array([[1.0], [2.5]])), 7, complex, marks=pytest.mark.slow),
        pytest.param(jaxcov.Projection(1, 7.3), 3, complex, marks=pytest.mark.slow),
    ],
    ids=ref.label,
)
def test_estimators(rng, estimator, k, dtype):
    def loss(estimator, x, v):
        cov = estimator(x)
        return bent(cov.matrix(), 9 * cov.solve(v), cov.logdet(), cov.quadratic(v))

    snapshots = snapshots_with_spectra(rng, SPECTRA, k, dtype)
    check_curvature(rng, loss, estimator, snapshots, ref.normal(rng, (2, 5)))


@pytest.mark.slow
def test_through_weights_matrices_and_scans(rng):
    def of_weights(estimator, snapshots, weights):
        return bent(estimator(snapshots, weights=weights).solve(steering))

    def of_matrix(estimator, matrices):
        return bent(estimator.from_matrix(matrices).logdet())

    def of_plain_array(matrices, kappa):
        return bent(jaxcov.mvdr(project(matrices, 1.0, kappa), steering))

    def of_eigenvalues(estimator, snapshots):
        return bent(estimator(snapshots).eigenvalues)

    def of_scan(estimator, cube):
        return bent(jaxcov.scan(cube, steering, estimator, train=2, guard=0))

    snapshots = 2 * ref.normal(rng, (12, 5))
    steering = ref.normal(rng, (2, 5))
    matrices = ref.with_eigenvalues(rng, SPECTRA)
    fne = FNE(1, 3.3)
    check_curvature(rng, of_weights, fne, snapshots[:3], rng.uniform(1, 2, 3))
    check_curvature(rng, of_matrix, fne, matrices)
    check_curvature(rng, of_plain_array, matrices, 7.3)
    check_curvature(rng, of_eigenvalues, FNE(1, 30), snapshots)
    check_curvature(rng, of_scan, fne, snapshots, reverse=True)


@pytest.mark.slow
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_every_nesting_under_loops_and_vmap(rng, outer, inner):
    x = 3 * ref.normal(rng, (2, 2, 3), float)

    def loss(x):
        one = jax.vmap(lambda s: project(s, 1.0, 3.0))(jaxcov.sample_covariance(x))
        return bent(one, jax.lax.map(lambda row: FNE(1, 3)(x).solve(row), x[0]))

    direction = ref.normal(rng, x.shape, float)
    wanted = ref.central_difference(jax.jit(jax.grad(loss)), (x,), (direction,))
    assert ref.error(np.tensordot(outer(inner(loss))(x), direction, 3), wanted) < 1e-6


@pytest.mark.slow
def test_a_newton_fit_of_kappa(rng):
    scene = ref.normal(rng, (6, 6)) * np.logspace(0, 1, 6)[:, None]
    x = ref.normal(rng, (100, 8, 6)) @ scene
    held_out = ref.normal(rng, (100, 4, 6)) @ scene

    @jax.jit
    def loss(log_kappa):
        cov = FNE(1e-3, jnp.exp(log_kappa))(x)
        return (cov.logdet() + cov.quadratic(held_out).mean(-1)).mean()

    @jax.jit
    def newton_step(log_kappa):
        return log_kappa - jax.grad(loss)(log_kappa) / jax.hessian(loss)(log_kappa)

    log_kappa = 5.0
    for _ in range(8):
        log_kappa = newton_step(log_kappa)
    best = minimize_scalar(lambda log_kappa: float(loss(log_kappa)), bounds=(2, 9)).x
    assert float(log_kappa) == pytest.approx(best, abs=0.02)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: FNE(1, 3)(x).whiten(x[0]),
        lambda x: jaxcov.AutoFNE()(x).logdet(),
        lambda x: jaxcov.SNE(1, 3)(x).eigenvalues,
        lambda x: jaxcov.OAS()(x).solve(x[0]),
        lambda x: jax.lax.map(lambda s: project(s, 1.0, 3.0, rank=0), (x.T @ x)[None]),
        jax.grad(lambda x: bent(project(x.T @ x, 1.0, 3.0))),
        jax.grad(lambda x: FNE(1, 3)(x).logdet()),
    ],
)
def test_the_rest_is_refused(function):
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.eval_shape(jax.hessian(lambda x: bent(function(x))), jnp.ones((2, 3)))
