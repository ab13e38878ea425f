"""Second derivatives against finite differences of the gradient, and those that are refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import jaxcov
from jaxcov import CML, FML, FNE, project
from tests import reference as ref

pytestmark = pytest.mark.usefixtures("unoptimised")
# Lifted and capped; nothing clipped; ties in each group; raised only; capped with the floor at rest
SPECTRA = np.array(
    [
        [0.3, 2, 5, 30, 70],
        [3.0, 3, 3, 3, 3],
        [0.4, 0.4, 9, 60, 60],
        [0.2, 0.3, 0.6, 2, 2],
        [0.1, 0.1, 0.1, 3, 7.4],
    ]
)


def snapshots(rng, k, dtype=complex):
    r = min(k, 5)
    left, right = (np.linalg.qr(ref.normal(rng, (5, size, r), dtype))[0] for size in (k, 5))
    return (left * np.sqrt(k * SPECTRA[:, None, -r:])) @ right.mT


def check(rng, loss, *point, reverse=False):
    """A Hessian-vector product in every argument at once."""
    direction = jax.tree.map(lambda p: ref.normal(rng, np.shape(p), np.asarray(p).dtype), point)
    gradient = jax.jit(jax.grad(loss, range(len(point))))

    def slope(*point):
        pairs = zip(jax.tree.leaves(gradient(*point)), jax.tree.leaves(direction), strict=True)
        return sum((g * t).real.sum() for g, t in pairs)

    if reverse:
        got = jax.jit(jax.grad(slope, range(len(point))))(*point)
    else:
        got = jax.jit(lambda *point: jax.jvp(gradient, point, direction)[1])(*point)
    wanted = ref.central_difference(gradient, point, direction)
    for a, b in zip(jax.tree.leaves(got), jax.tree.leaves(wanted), strict=True):
        assert np.linalg.norm(a - b) < 1e-6 * np.linalg.norm(b) + 1e-8


def bent(*values):
    """A loss with curvature of its own."""
    return sum(jnp.sin(0.1 * v.real + 0.2 * v.imag + 0.3).sum() for v in values)


@pytest.mark.parametrize("backend", ref.BACKENDS)
@pytest.mark.parametrize("reverse", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_project(rng, strict, backend, reverse):
    s = ref.with_eigenvalues(rng, SPECTRA)
    check(
        rng, lambda *p: bent(project(*p, backend=backend)), s, 1.0, np.full(5, 7.3), reverse=reverse
    )


@pytest.mark.parametrize(
    ("estimator", "k", "dtype"),
    [(FNE(1, 7.3), 3, complex)]
    + [
        pytest.param(*case, marks=pytest.mark.slow)
        for case in [
            (FNE(1, 7.3), 7, float),
            (CML(1, 7.3), 3, float),
            (CML(1, 7.3), 7, complex),
            (FML(1), 3, complex),
            (FML(np.array([[1.0], [2.5]])), 7, complex),
            (jaxcov.Projection(1, 7.3), 3, complex),
        ]
    ],
    ids=ref.label,
)
def test_estimators(rng, estimator, k, dtype):
    def loss(estimator, x, v):
        cov = estimator(x)
        return bent(cov.matrix(), 9 * cov.solve(v), cov.logdet(), cov.quadratic(v))

    check(rng, loss, estimator, snapshots(rng, k, dtype), ref.normal(rng, (2, 5)))


@pytest.mark.slow
def test_through_weights_matrices_and_scans(rng):
    x, s = 2 * ref.normal(rng, (12, 5)), ref.normal(rng, (2, 5))
    m, fne = ref.with_eigenvalues(rng, SPECTRA), FNE(1, 3.3)
    check(rng, lambda e, x, w: bent(e(x, weights=w).solve(s)), fne, x[:3], rng.uniform(1, 2, 3))
    check(rng, lambda e, m: bent(e.from_matrix(m).logdet()), fne, m)
    check(rng, lambda m, kappa: bent(jaxcov.mvdr(project(m, 1.0, kappa), s)), m, 7.3)
    check(rng, lambda e, x: bent(e(x).eigenvalues), FNE(1, 30), x)
    check(rng, lambda e, x: bent(jaxcov.scan(x, s, e, train=2, guard=0)), fne, x, reverse=True)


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
    x, held_out = (ref.normal(rng, (100, k, 6)) @ scene for k in (8, 4))

    @jax.jit
    def loss(log_kappa):
        cov = FNE(1e-3, jnp.exp(log_kappa))(x)
        return (cov.logdet() + cov.quadratic(held_out).mean(-1)).mean()

    step, at = jax.jit(lambda t: t - jax.grad(loss)(t) / jax.hessian(loss)(t)), 5.0
    for _ in range(8):
        at = step(at)
    assert float(at) == pytest.approx(
        minimize_scalar(lambda t: float(loss(t)), bounds=(2, 9)).x, abs=0.02
    )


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
