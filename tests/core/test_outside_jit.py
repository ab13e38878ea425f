"""Calls outside `jit`: each starts one compiled program, and can be stepped through for NaN."""

import cProfile
import pstats

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcov as jc
from jaxcov import simulation
from tests import reference as ref
from tests.estimators.test_bad_data import BUILDERS
from tests.learning.test_other_libraries import TRAINABLE

X = ref.normal(np.random.default_rng(0), (6, 4)) * np.array([0.3, 0.5, 2, 3])
ESTIMATOR = jc.FNE(1.0, 10.0)

# Each takes snapshots, their covariance matrix, a vector and an estimate.
CALLS = {
    "project": lambda x, S, s, cov: jc.project(S, 1.0, 10.0),
    "sample_covariance": lambda x, S, s, cov: jc.sample_covariance(x),
    "estimator": lambda x, S, s, cov: ESTIMATOR(x),
    "from_matrix": lambda x, S, s, cov: ESTIMATOR.from_matrix(S),
    "solve": lambda x, S, s, cov: cov.solve(s),
    "kelly": lambda x, S, s, cov: jc.kelly(cov, s, x),
    "mvdr": lambda x, S, s, cov: jc.mvdr(cov, s),
    "sinr": lambda x, S, s, cov: jc.sinr(s, s, S),
}
# One JAX operation outside a compiled function, such as a cast, takes over 100 calls by itself.
MAX_PYTHON_CALLS = 150


@pytest.mark.parametrize("name", CALLS)
def test_a_call_runs_no_jax_operation_from_python(name):
    for convert in np.asarray, jnp.asarray:
        arguments = *map(convert, (X, ref.covariance(X), X[0])), ESTIMATOR(X)
        CALLS[name](*arguments)
        profile = cProfile.Profile()
        profile.runcall(CALLS[name], *arguments)
        assert pstats.Stats(profile).total_calls < MAX_PYTHON_CALLS


@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray])
@pytest.mark.parametrize("count", [1, 2000])
def test_small_and_large_stacks_are_checked_alike(convert, count):
    matrices = np.tile(np.eye(2), (count, 1, 1))
    matrices[-1, 0, 1] = 1
    with pytest.raises(ValueError, match="not Hermitian"):
        jc.forward_backward(convert(matrices))


def test_detectors_keep_a_batch_sharded_on_an_explicit_mesh():
    mesh = jax.make_mesh((2,), ("batch",), axis_types=(jax.sharding.AxisType.Explicit,))
    sharding = jax.NamedSharding(mesh, jax.P("batch"))
    x = jax.device_put(np.stack([X, 2 * X]), sharding)
    cells = jax.device_put(X[:2], sharding)
    statistic = jc.amf(ESTIMATOR(x), cells, X[2])
    assert statistic.sharding.is_equivalent_to(sharding, 1)
    np.testing.assert_allclose(np.asarray(statistic)[0], jc.amf(ESTIMATOR(X), X[0], X[2]))


def without_nans(function, *arguments):
    """Runs a function and both kinds of derivative, with a check for NaN after each operation."""
    arguments = jax.tree.map(jnp.asarray, arguments)
    with jax.debug_nans(True), jax.disable_jit():
        value = function(*arguments)
        jax.grad(function, range(len(arguments)))(*arguments)
        jax.jvp(function, arguments, arguments)
    assert np.isfinite(value)


def test_debug_nans_passes_good_input_and_stops_at_bad():
    def rule(d, kappa):
        return jc.project_eigenvalues(d, 1.0, kappa).sum()

    with jax.debug_nans(True), jax.disable_jit():
        assert rule(np.array([0.0, 5.0]), np.inf) == 6
        with pytest.raises(FloatingPointError):
            jax.grad(rule, 1)(np.array([0.0, 5.0]), 0.5)


STEPPED = {name: lambda build=build: build(1.0) for name, build in BUILDERS.items()} | {
    "FPE": lambda: jc.FPE(max_iter=2),
    "RegularizedTyler": lambda: jc.RegularizedTyler(0.2, max_iter=2),
    "LRE": lambda: jc.LRE(1.0, 2, max_iter=1),
    "unbounded CML": lambda: jc.CML(1.0, np.inf),
    "WeightedFNE": TRAINABLE["WeightedFNE"],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", STEPPED)
def test_debug_nans_passes_each_estimator(name):
    def statistic(estimator, x, weights):
        cov = estimator(x, weights=weights)
        return jc.kelly(cov, X[0], X[1]) + cov.logdet()

    without_nans(statistic, STEPPED[name](), X[:3], np.arange(3.0))


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        lambda x: jc.project(jc.sample_covariance(x), 1.0, np.inf, backend="xla").real.sum(),
        lambda x: jc.ace(jc.OAS().from_matrix(jc.sample_covariance(x), 6.0), x[0], x[1]),
        lambda x: abs(jc.mvdr(jc.sample_covariance(x), x[0])).sum(),
        lambda x: jc.scan(x, x[0], jc.FML(1.0), train=2, guard=0).sum(),
        lambda x: jc.normalise(abs(x).T, train=2, guard=0, quantile=0.5).sum(),
        lambda x: abs(
            simulation.Scenario(jc.sample_covariance(x), 1.0, 0.5).draw(jax.random.key(0), 999, 8)
        ).sum(),
    ],
    ids=["project", "from_matrix", "mvdr", "scan", "normalise", "draw"],
)
def test_debug_nans_passes_the_rest(function):
    without_nans(function, X)


@pytest.mark.parametrize("estimator", [jc.AutoFNE(), jc.FNE(1.0, 9.0)], ids=ref.label)
def test_an_estimator_on_device_arrays_makes_no_hidden_transfer(rng, estimator):
    x, weights = jax.device_put((ref.normal(rng, (4, 9, 4), "c8"), np.ones(9, "f4")))
    with jax.transfer_guard("disallow"):
        plain, weighted = estimator(x).matrix(), estimator(x, weights=weights).matrix()
    assert ref.error(weighted, plain) < 1e-5
