"""`Autoregressive` against the dense formula, a known process, and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from scipy import linalg

import jaxcov
from jaxcov import AutoFNE, Autoregressive, files, simulation
from tests import commands
from tests import reference as ref
from tests.reference import error

pytestmark = pytest.mark.usefixtures("unoptimised")
slow = pytest.mark.slow


def dense_inverse(x, channels, length):
    """The maximum-entropy extension, as cliques less their overlaps, which the code never forms."""
    n, width = x.shape[-1], channels * length
    starts = range(0, n - width + 1, channels)
    rows = np.concatenate([x[:, i : i + width] for i in starts])
    if channels == 1:
        rows = np.concatenate([rows, rows[:, ::-1].conj()])
    overlap = channels > 1 and len(starts) > 1
    count = (
        max(len(rows) / 2, len(rows) - 2 * width, min(len(rows), width)) if overlap else len(rows)
    )
    window = np.asarray(AutoFNE().from_matrix(ref.covariance(rows), count).matrix())
    inverse = np.zeros((n, n), x.dtype)
    for i in starts:
        inverse[i : i + width, i : i + width] += np.linalg.inv(window)
        if i:
            past = slice(i, i + width - channels)
            inverse[past, past] -= np.linalg.inv(window[:-channels, :-channels])
    return inverse


@pytest.mark.parametrize(
    ("channels", "pulses", "order", "length", "dtype"),
    [
        (2, 6, None, 4, "c16"),
        pytest.param(1, 9, None, 4, "c16", marks=slow),
        pytest.param(3, 5, 1, 2, "f8", marks=slow),
        pytest.param(2, 3, None, 3, "c16", marks=slow),
    ],
)
def test_every_method_matches_the_dense_formula(
    rng, strict, channels, pulses, order, length, dtype
):
    x = ref.normal(rng, (2, 3, pulses * channels), dtype).cumsum(-1)
    rows = ref.normal(rng, (4, pulses * channels))
    cov = Autoregressive(channels, order)(x)
    inverse = dense_inverse(x[1], channels, length)
    assert cov.count == 3 and cov.converged.all() and cov.matrix().dtype == dtype
    assert error(cov.solve(rows)[1], rows @ inverse.T) < 1e-10
    assert error(cov.quadratic(rows)[1], np.vecdot(rows, rows @ inverse.T).real) < 1e-10
    assert error(cov.whiten(rows)[1], rows @ linalg.sqrtm(inverse).T) < 1e-8
    assert error(cov.matrix()[1], np.linalg.inv(inverse)) < 1e-10
    assert error(cov.eigenvalues[1], 1 / np.linalg.eigvalsh(inverse)[::-1]) < 1e-10
    assert cov.logdet()[1] == pytest.approx(-np.linalg.slogdet(inverse).logabsdet)


@slow
def test_it_recovers_an_autoregressive_process():
    truth = simulation.ground_clutter(12, 0.0, 0.9)  # an exponential correlation, so of order 1
    cov = Autoregressive(order=2).from_matrix(truth, count=10**6)
    assert error(cov.matrix(), truth) < 1e-2


@slow
@pytest.mark.parametrize("channels", [1, 2])
def test_gradients_match_finite_differences(rng, channels):
    x = ref.normal(rng, (3, 12)).cumsum(-1)
    weights = np.array([1.0, 0.5, 2.0])
    steering = ref.normal(rng, 12)

    @jax.jit
    def loss(x, weights):
        cov = Autoregressive(channels)(x, weights=weights)
        parts = cov.solve(steering).sum(), cov.whiten(steering).sum(), cov.matrix()[0].sum()
        return sum(parts).real + cov.logdet() + cov.quadratic(steering)

    by_x, by_weights = jax.jit(jax.grad(loss, (0, 1)))(x, weights)
    step = ref.normal(rng, x.shape)
    wanted = ref.central_difference(lambda x: loss(x, weights), [x], [step])
    assert ref.pairing(by_x, step) == pytest.approx(wanted, rel=1e-5)
    wanted = ref.central_difference(lambda w: loss(x, w), [weights], [np.eye(3)[0]])
    assert by_weights[0] == pytest.approx(wanted, rel=1e-5)


def test_a_solve_and_its_gradient_form_no_whole_matrix():
    def solved(x):
        cov = Autoregressive(14)(x)
        return cov.solve(jnp.ones(224)).real.sum() + cov.logdet().sum()

    x = jax.ShapeDtypeStruct((2, 10, 224), "c8")
    program = jax.jit(jax.value_and_grad(solved)).lower(x).as_text()
    assert "x56x56x" in program and "224x224" not in program


@slow
def test_single_precision_keeps_the_band_under_a_strong_jammer():
    jammer = np.kron(np.eye(8), simulation.jammers(4, 20.0, 45.0, 0.0))
    scene = simulation.Scenario(simulation.clutter_ridge(8, 4) + jammer, 1.0)
    x = np.asarray(scene.draw(jax.random.key(0), 8, 6))
    double, single = (Autoregressive(4)(x.astype(dtype)) for dtype in ("c16", "c8"))
    assert error(single.solve(np.ones(32)), double.solve(np.ones(32))) < 0.1
    assert error(single.matrix(), double.matrix()) < 0.02
    assert np.allclose(single.eigenvalues, double.eigenvalues, rtol=0.1)
    assert np.allclose(single.logdet(), double.logdet(), atol=0.5)


@slow
def test_single_precision_warns_where_it_cannot_see_the_noise():
    scene = simulation.Scenario(np.kron(np.eye(8), simulation.jammers(4, 20.0, 80.0, 0.0)), 1.0)
    x = np.asarray(scene.draw(jax.random.key(0), 2, 6), "c8")
    with pytest.warns(UserWarning, match="double precision"):
        Autoregressive(4)(x)


@slow
def test_repeated_and_zero_snapshots_are_no_new_evidence(rng):
    x = ref.normal(rng, (2, 16)).cumsum(-1)
    padded = np.concatenate([x, x, np.zeros_like(x)]) * 1.5**0.5
    assert error(Autoregressive()(padded).matrix(), Autoregressive()(x).matrix()) < 1e-9


@slow
def test_sharded_batches_and_scan(rng):
    x = ref.normal(rng, (4, 12, 10)).cumsum(-1)
    steering = ref.normal(rng, (3, 10))
    model = Autoregressive(2)
    sharded = jax.device_put(x, NamedSharding(Mesh(jax.devices(), "d"), PartitionSpec("d")))
    assert error(model(sharded).solve(steering), model(x).solve(steering)) < 1e-12
    found = jaxcov.scan(sharded, steering, model, train=2, guard=1, detector=jaxcov.kelly)
    matrix = np.linalg.inv(dense_inverse(x[0, [3, 4, 8, 9]], 2, 4))
    assert error(found[0, 6], jaxcov.kelly(matrix, x[0, 6], steering, count=4)) < 1e-9


@slow
def test_sweeps_by_name_and_from_a_file(tmp_path):
    files.save_estimator(saved := tmp_path / "model.json", Autoregressive(4, order=3))
    names = f"AutoFNE,autoregressive,{saved}"
    flags = "--scenario ridge --snapshots 4 --trials 200 --target-sinr-db 15 --detector ace"
    assert commands.jaxcov("sweep --estimators", names, flags, "--pfa 1e-2 --out", tmp_path) == 0
    rows = commands.table(tmp_path / "sweep.csv")
    plain, by_name, from_file = np.reshape([float(row["loss_db"]) for row in rows], (3, -1))
    assert np.array_equal(by_name, from_file)
    assert abs(by_name).mean() < abs(plain).mean() - 10


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"channels": 0}, "channels must be at least 1"),
        ({"channels": np.ones((2, 12))}, "and then call it"),
        ({"order": 0}, "order must be at least 1"),
        ({"channels": 5}, "whole pulses of 5 channels"),
        ({"channels": 4, "order": 3}, "needs at least 4 pulses"),
    ],
)
def test_bad_settings_name_their_cause(settings, words):
    with pytest.raises(ValueError, match=words):
        Autoregressive(**settings)(np.ones((2, 12)))
