"""`KnowledgeAided` and `Persymmetric`, against their definitions in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec
from jax.test_util import check_grads

import jaxcov as jc
from jaxcov import files, simulation
from jaxcov.pipeline import Pipeline
from tests import reference as ref
from tests import scenes

pytestmark = pytest.mark.usefixtures("unoptimised")
slow = pytest.mark.slow


def root_of(rng, shape, dtype=complex):
    return ref.normal(rng, shape, dtype) + 3 * np.eye(shape[-1])


def mirrored(matrices):
    return (matrices + matrices[..., ::-1, ::-1].conj()) / 2


def assert_is(cov, matrices, rng, tolerance=1e-9):
    rows = ref.normal(rng, (2, matrices.shape[-1]))
    solved = np.linalg.solve(matrices, rows.T).mT
    values, vectors = np.linalg.eigh(matrices)
    whitened = ((vectors / np.sqrt(values)[..., None, :]) @ vectors.conj().mT @ rows.T).mT
    for got, wanted in (
        (cov.matrix(), matrices),
        (cov.solve(rows), solved),
        (cov.quadratic(rows), np.vecdot(rows, solved).real),
        (cov.logdet(), np.linalg.slogdet(matrices)[1]),
        (cov.eigenvalues, values),
        (cov.whiten(rows), whitened),
        ((cov.eigenvectors.mT * values[..., None, :]) @ cov.eigenvectors.conj(), matrices),
        (cov[1].solve(rows), solved[1]),
    ):
        assert ref.error(got, wanted) < tolerance


@pytest.mark.parametrize(
    ("k", "priors", "dtype"),
    [
        (3, (), complex),
        pytest.param(8, (4,), complex, marks=slow),
        pytest.param(3, (), float, marks=slow),
    ],
)
def test_the_bounds_are_relative_to_the_prior(rng, k, priors, dtype):
    x, root = 5 * ref.normal(rng, (4, k, 5), dtype), root_of(rng, (*priors, 5, 5))
    estimator = jc.KnowledgeAided(root @ root.conj().mT, jc.FNE(0.5, 5.0))
    wanted = (
        root @ ref.frobenius(ref.covariance(x @ np.linalg.inv(root).mT), 0.5, 5) @ root.conj().mT
    )
    assert_is(estimator(x), wanted, rng)
    assert ref.error(estimator.from_matrix(ref.covariance(x)).matrix(), wanted) < 1e-9
    assert estimator(x).count == k


@pytest.mark.parametrize(
    ("k", "n", "dtype"),
    [
        (2, 5, complex),
        pytest.param(7, 6, complex, marks=slow),
        pytest.param(2, 5, float, marks=slow),
    ],
)
def test_persymmetry_is_the_forward_backward_average(rng, k, n, dtype):
    x = 5 * ref.normal(rng, (4, k, n), dtype)
    estimator = jc.Persymmetric(jc.FNE(0.5, 50.0))
    wanted = ref.frobenius(mirrored(ref.covariance(x)), 0.5, 50)
    assert_is(estimator(x), wanted, rng)
    assert estimator(x).matrix().dtype == x.dtype and estimator(x).count == k
    assert ref.error(estimator.from_matrix(ref.covariance(x)).matrix(), wanted) < 1e-9


@slow
@pytest.mark.parametrize(
    "inner",
    [
        jc.AutoFNE(),
        jc.FPE(),
        jc.Autoregressive(),
        jc.NonlinearShrinkage(),
        lambda x, **w: jc.OAS()(x, **w),
    ],
)
def test_they_wrap_any_estimator_and_take_weights(rng, inner):
    x, weights = ref.normal(rng, (3, 14, 6)) * np.geomspace(1, 30, 6), rng.uniform(0.5, 2, (3, 14))
    both = np.concatenate([x, x[..., ::-1].conj()], 1)
    wanted = inner(both, weights=np.tile(weights, 2)).matrix()
    assert ref.error(jc.Persymmetric(inner)(x, weights=weights).matrix(), wanted) < 1e-7

    gains = np.arange(1.0, 7)
    wanted = inner(x / gains, weights=weights).matrix() * np.outer(gains, gains)
    assert (
        ref.error(jc.KnowledgeAided(np.diag(gains**2), inner)(x, weights=weights).matrix(), wanted)
        < 1e-7
    )


@slow
@pytest.mark.parametrize("k", [2, 6])
@pytest.mark.parametrize("outermost", ["prior", "persymmetry"])
def test_gradients_reach_the_data_the_prior_and_the_bounds(rng, k, outermost):
    def output(x, root, sigma2):
        prior, inner = root @ root.conj().T, jc.FNE(sigma2, 5.0)
        estimator = {
            "prior": jc.KnowledgeAided(prior, jc.Persymmetric(inner)),
            "persymmetry": jc.Persymmetric(jc.KnowledgeAided(prior, inner)),
        }[outermost]
        cov = estimator(x)
        return cov.solve(jnp.arange(5.0)), cov.logdet(), cov.matrix()

    check_grads(
        jax.jit(output), (5 * ref.normal(rng, (k, 5)), root_of(rng, (5, 5)), 0.5), 1, eps=1e-6
    )


@slow
def test_persymmetry_keeps_second_derivatives(rng):
    output = jax.jit(lambda x: jc.Persymmetric(jc.FNE(0.5, 5.0))(x).logdet())
    check_grads(output, (2 * ref.normal(rng, (3, 4)),), 2, ["fwd"], eps=1e-5)


@pytest.mark.parametrize("kind", ["prior", "persymmetry"])
def test_single_precision_keeps_80_db_and_no_matrix_is_formed(rng, single_precision, kind):
    n = 48
    truth = np.asarray(1e8 * np.exp(0.7j * (np.arange(n)[:, None] - np.arange(n))) + np.eye(n))
    x = ref.normal(rng, (50, 6, n)) @ np.linalg.cholesky(truth).T
    prior = 0.9 ** abs(np.arange(n)[:, None] - np.arange(n)) + 3 * np.eye(n)
    estimator = (
        jc.KnowledgeAided(prior, jc.FML(1.0)) if kind == "prior" else jc.Persymmetric(jc.FML(4.0))
    )
    cov = estimator(x.astype("c8"))
    w = np.asarray(cov.solve(np.ones(n)), complex)
    assert (abs(w.sum(-1)) ** 2 / np.vecdot(w, w @ truth.T).real).mean() > 0.6 * n
    assert max(leaf.size for leaf in jax.tree.leaves(cov)) <= 50 * 12 * n


def test_a_prior_with_sharded_snapshots(rng):
    x, root = ref.normal(rng, (8, 3, 5)), root_of(rng, (5, 5))
    mesh = jax.make_mesh((4,), ("data",), axis_types=(jax.sharding.AxisType.Auto,))
    estimator = jc.KnowledgeAided(root @ root.conj().T, jc.FML(np.linspace(0.1, 1, 8)))
    cov = estimator(jax.device_put(x, NamedSharding(mesh, PartitionSpec("data"))))
    assert ref.error(cov.solve(x[0]), estimator(x).solve(x[0])) < 1e-12


@slow
def test_scan_takes_a_prior_for_each_row(rng):
    cube, root = ref.normal(rng, (2, 12, 4)), root_of(rng, (2, 1, 4, 4))
    priors = root @ root.conj().mT
    run = lambda cube, prior: jc.scan(cube, np.ones(4), jc.KnowledgeAided(prior), train=3, guard=1)  # noqa: E731
    assert ref.error(run(cube, priors)[1], run(cube[1], priors[1, 0])) < 1e-9


@slow
def test_they_gain_in_a_sweep_and_serve_a_saved_receiver(rng, tmp_path, single_precision):
    ridge = simulation.clutter_ridge(4, 4, 30.0, 1.0)
    aided = jc.KnowledgeAided(ridge + np.eye(16), jc.Persymmetric())
    files.save_estimator(tmp_path / "e.json", aided)
    estimators = {
        "plain": jc.AutoFNE(),
        "mirrored": jc.Persymmetric(),
        "aided": files.load_estimator(tmp_path / "e.json"),
    }
    np.testing.assert_array_equal(estimators["aided"].prior, aided.prior)
    steering = np.exp(1j * np.arange(16) ** 2)[None]
    result = simulation.sweep(
        simulation.Scenario(ridge, 1.0), estimators, steering, snapshots=[6], trials=200
    )
    plain, mirrored, aided = 10 * np.log10(result.sinr.mean.ravel())
    assert aided > mirrored + 1 > plain + 4

    frame = scenes.frame(rng, [(20, 3, 15, -8)], (16, 4, 64))
    fitted = Pipeline(estimator=jc.KnowledgeAided(np.eye(4) + 0.5, jc.Persymmetric())).fit(frame)
    files.save_receiver(tmp_path / "r.json", fitted)
    receiver = files.load_receiver(tmp_path / "r.json")
    assert [row["range_bin"] for row in receiver.rows(receiver(frame))] == [20]
    assert receiver.is_calibrated


def test_errors(rng):
    x = ref.normal(rng, (3, 4))
    for call, words in (
        (lambda: jc.KnowledgeAided(np.ones((4, 4))), "add the noise power"),
        (lambda: jc.KnowledgeAided(np.triu(np.ones((4, 4)))), "not Hermitian"),
        (lambda: jc.KnowledgeAided(np.eye(3))(x), "3 x 3, and the data have N = 4"),
        (lambda: jc.Persymmetric(jc.FNE), "expected an estimator"),
        (lambda: jc.Persymmetric(jc.FPE()).from_matrix(np.eye(4)), "each snapshot's direction"),
    ):
        with pytest.raises(ValueError, match=words):
            call()
    cov = jax.jit(lambda prior: jc.KnowledgeAided(prior)(x))(np.ones((4, 4)))
    assert not cov.converged and np.isnan(cov.solve(x)).all()
