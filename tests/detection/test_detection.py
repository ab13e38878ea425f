"""Steering, weights, statistics, the scan and thresholds, against dense NumPy and simulation."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxcov as jc
from jaxcov import learning, linalg, simulation
from jaxcov.detection.windows import training_cells
from jaxcov.pipeline import Pipeline
from tests import reference as ref
from tests.reference import check_lowering, dense_statistics, error, nearest_outside_guard


def test_steering_vectors():
    angles = np.array([-40.0, 30.0])
    line = np.exp(1j * np.pi * np.outer(np.sin(np.radians(angles)), np.arange(4)))
    assert error(jc.line_steering(4, angles), line) < 1e-14
    assert error(jc.array_steering(np.arange(4)[:, None] / 2, angles), line) < 1e-14

    along_y_and_z = [[0, 0.25, 0], [0, 0, 0.25]]
    broadside_and_zenith = jc.array_steering(along_y_and_z, azimuth_deg=0, elevation_deg=[0, 90])
    assert error(broadside_and_zenith, [[1j, 1], [1, 1j]]) < 1e-14

    temporal = jc.doppler_steering(3, np.array([0.25, 0.1]))
    assert error(temporal[0], [1, 1j, -1]) < 1e-14
    grid = jc.space_time_steering(temporal[:, None], line)
    chex.assert_shape(grid, (2, 2, 12))
    assert error(grid.reshape(4, 12), np.kron(temporal, line)) < 1e-14


@pytest.mark.parametrize("k", [3, 9])
def test_statistics_and_weights(rng, k):
    snapshots = 3 * ref.normal(rng, (2, k, 5))
    cell = ref.normal(rng, (2, 5))
    steering = ref.normal(rng, (4, 5))
    cov = jc.FNE(1, 8)(snapshots)
    matrix = ref.frobenius(ref.covariance(snapshots), 1, 8)[1]

    statistics = dense_statistics(matrix, cell[1], steering, k)
    for detector, wanted in zip((jc.amf, jc.kelly, jc.ace), statistics, strict=True):
        assert error(detector(cov, cell, steering)[1], wanted) < 1e-12
    chex.assert_shape(jc.ace(cov, cell, steering[0]), (2,))
    assert not jc.ace(cov, 0 * cell, steering).any()

    best_sinr = (steering.conj() * np.linalg.solve(matrix, steering.T).T).sum(-1).real
    weights = jc.mvdr(cov, steering)[1]
    assert error((weights.conj() * steering).sum(-1), np.ones(4)) < 1e-12
    assert error(jc.capon(cov, steering)[1], 1 / best_sinr) < 1e-12
    assert error(jc.sinr(weights, steering, matrix), best_sinr) < 1e-12


@given(st.integers(1, 3), st.integers(0, 2), st.integers(11, 12))
def test_windows_slide_inward(train, guard, length):
    wanted = [nearest_outside_guard(cell, length, train, guard) for cell in range(length)]
    assert training_cells(jnp.arange(length), length, train, guard).tolist() == wanted


def test_scan_in_chunks_with_a_floor_per_row_and_its_gradient(rng, monkeypatch):
    monkeypatch.setattr(linalg, "chunk_length", lambda *sizes: 10)
    cube = 3 * ref.normal(rng, (2, 13, 3))
    steering = ref.normal(rng, (2, 3))
    sigma2 = np.array([[1.0], [4.0]])

    def dense(cube, sigma2):
        statistic = np.empty((2, 13, 2))
        for row, cell in np.ndindex(2, 13):
            snapshots = cube[row, nearest_outside_guard(cell, 13, 2, 1)]
            matrix = ref.frobenius(ref.covariance(snapshots), sigma2[row, 0], 5)
            _, statistic[row, cell], _ = dense_statistics(matrix, cube[row, cell], steering, 4)
        return statistic

    def loss(cube, sigma2):
        statistic = jc.scan(cube, steering, jc.FNE(sigma2, 5), train=2, guard=1, detector=jc.kelly)
        return statistic.sum(), statistic

    gradient, statistic = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(cube, sigma2)
    assert error(statistic, dense(cube, sigma2)) < 1e-12
    chex.assert_trees_all_equal_shapes_and_dtypes(gradient, (cube, sigma2))
    direction = ref.normal(rng, cube.shape), np.ones((2, 1))
    wanted = ref.central_difference(dense, (cube, sigma2), direction).sum()
    assert ref.pairing(gradient, direction) == pytest.approx(wanted, rel=1e-6)


def fne_scan(cube):
    return jc.scan(cube, np.ones((2, 4), "c8"), jc.FNE(1, 9), train=3, guard=1)


def test_scan_stays_sharded_and_contains_a_nan(rng, single_precision):
    cube = ref.normal(rng, (4, 30, 4), "c8")
    cube[1, 15, 0] = np.nan
    sharding = NamedSharding(Mesh(np.array(jax.devices()), ("rows",)), PartitionSpec("rows"))
    statistic = fne_scan(jax.device_put(cube, sharding))
    assert statistic.sharding.is_equivalent_to(sharding, 3)
    plain = jc.scan(cube, np.ones((2, 4)), lambda x: jc.FNE(1, 9)(x), train=3, guard=1)
    np.testing.assert_allclose(statistic, plain, rtol=1e-3)
    spoiled = [[1, cell] for cell in (11, 12, 13, 15, 17, 18, 19)]  # it, and those it trains
    assert np.argwhere(np.isnan(statistic[..., 0])).tolist() == spoiled
    chex.assert_shape(fne_scan(cube[:0]), (0, 30, 2))


def test_scan_lowers_for_a_gpu(single_precision):
    cube = jax.ShapeDtypeStruct((400, 300, 4), "c8")
    check_lowering(jax.grad(lambda cube: fne_scan(cube).sum()), "cuda", cube)


@pytest.mark.parametrize(("n", "k"), [(2, 2), (8, 16), (40, 100)])
@pytest.mark.parametrize("pfa", [0.1, 1e-9])
def test_closed_forms_against_hypergeometric_ones(n, k, pfa):
    from scipy.special import hyp2f1

    freedom = k - n + 1
    for_amf = jc.scm_threshold(pfa, n=n, k=k, detector=jc.amf)
    assert hyp2f1(freedom, freedom + 1, k + 1, -for_amf / k) == pytest.approx(pfa, rel=1e-5)
    for_ace = jc.scm_threshold(pfa, n=n, k=k, detector=jc.ace)
    assert hyp2f1(freedom, n - 1, k + 1, -for_ace / (1 - for_ace)) == pytest.approx(pfa, rel=1e-5)


def null_cells(rng, scene, shape):
    """Drawn by NumPy, apart from the library's own generator."""
    return (ref.normal(rng, shape, "c8") @ np.linalg.cholesky(scene.covariance).T).astype("c8")


@pytest.mark.parametrize("clutter", [0, 1], ids=["noise", "clutter"])
@pytest.mark.slow
def test_realised_false_alarm_rates(rng, single_precision, clutter):
    scene = simulation.Scenario(clutter * simulation.ground_clutter(4), 1.0)
    cube = null_cells(rng, scene, (500, 1000, 4))
    steering = jc.doppler_steering(4, np.arange(8) / 8)
    fne = jc.FNE(1, 1e3)
    searched = jc.scan(cube, steering, fne, train=4, guard=0).max(-1)
    for pfa in 1e-3, 1e-4:
        threshold = simulation.calibrate(scene, fne, steering, k=8, pfa=pfa, trials=300_000)
        assert 0.5 < (searched > threshold).mean() / pfa < 2
    for detector in jc.amf, jc.kelly, jc.ace:
        statistic = jc.scan(cube, steering[1], jc.SCM(), train=4, guard=0, detector=detector)
        for pfa in 1e-3, 1e-4:
            threshold = jc.scm_threshold(pfa, n=4, k=8, detector=detector)
            assert 0.5 < (statistic > threshold).mean() / pfa < 2


def test_normalise(rng):
    power = rng.exponential(size=(3, 14))
    training = np.sort(power[:, [nearest_outside_guard(cell, 14, 4, 1) for cell in range(14)]])
    assert error(jc.normalise(power, train=4, guard=1), power / training.mean(-1)) < 1e-14
    by_order = jc.normalise(power, train=4, guard=1, quantile=0.75)
    assert error(by_order, power / training[..., 5]) < 1e-14


def test_peaks():
    level = np.zeros((6, 9))
    level[5, 1] = 6
    level[0, 0] = 5  # a neighbour of the last, as Doppler wraps round
    level[0, 8] = 3  # not a neighbour of those, as range does not
    level[2, 4:6] = 7  # a tie
    level[3, 8] = 1  # under the threshold
    assert np.argwhere(jc.peaks(level, 2)).tolist() == [[0, 8], [2, 4], [5, 1]]
    assert np.argwhere(jc.peaks(level[2:3], 2)).tolist() == [[0, 4]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fne_scan(np.ones((8, 4))), "too few range cells.*need 9"),
        (lambda: fne_scan(np.ones((4, 30))), r"\(\.\.\., R, N\)"),
        (lambda: jc.scan(np.ones((9, 2)), np.ones(2), jc.SCM, train=2, guard=0), "such as FNE"),
        (lambda: jc.scm_threshold(1e-3, n=8, k=4), "k >= n"),
        (lambda: jc.scm_threshold(2, n=2, k=4), "between 0 and 1"),
        (lambda: jc.m_of_n([1, 2], [1, 2], 3), "at least m"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_detectors_name_is_refused_with_the_remedy():
    x = np.ones((20, 2))
    scene = simulation.Scenario(np.eye(2))
    fne = jc.FNE(1, 10)
    sweep = {"snapshots": [4], "trials": 8, "target_sinr_db": [10]}
    for call in (
        lambda **given: Pipeline(**given),
        lambda **given: jc.scan(x, x[:1], fne, train=4, guard=1, **given),
        lambda **given: simulation.calibrate(scene, fne, x[:1], k=4, pfa=0.1, **given),
        lambda **given: simulation.sweep(scene, {"FNE": fne}, x[:1], **sweep, **given),
        lambda **given: learning.detection_loss(np.eye(2), x, x, x[:1], **given),
    ):
        with pytest.raises(TypeError, match=r"such as jaxcov\.amf; got 'amf'"):
            call(detector="amf")


@pytest.mark.parametrize("nan", [np.nan, -np.nan])
@pytest.mark.parametrize("quantile", [0.5, 0.99])
def test_the_order_statistic_ranks_nan_highest_without_the_kernel(rng, nan, quantile):
    power = rng.uniform(1, 2, 12)
    power[4] = nan
    windows = power[[nearest_outside_guard(cell, 12, 2, 1) for cell in range(12)]]
    wanted = power / np.sort(windows)[:, round(4 * quantile) - 1]
    with linalg.exporting(True):  # which keeps the kernel out
        got = jc.normalise(power, train=2, guard=1, quantile=quantile)
    np.testing.assert_allclose(got, wanted)
