"""Estimates from matrices and from weighted snapshots, and plain arrays as covariances."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from scipy.signal import find_peaks

import jaxcov
from jaxcov import FNE, AutoFNE, learning
from tests import reference as ref
from tests.reference import error

pytestmark = pytest.mark.usefixtures("unoptimised")
OF_MATRICES = [
    AutoFNE(),
    FNE(1, 30),
    jaxcov.OAS(),
    jaxcov.SCM(),
    jaxcov.CML(1, 30),
    jaxcov.FML(1),
    jaxcov.RCML(1, 2),
    jaxcov.SNE(1, 30),
    jaxcov.Projection(1, 30, "nuclear", 2),
    jaxcov.DiagonalLoading(0.5),
    learning.LearnedFNE.initial(jax.random.key(0)),
    learning.Unconstrained.of(FNE(1, 30)),
    jaxcov.Autoregressive(),
    learning.pretrained(),
]
OF_SNAPSHOTS = [
    jaxcov.LedoitWolf(),
    jaxcov.NSCM(),
    jaxcov.FPE(tol=1e-10),
    jaxcov.RegularizedTyler(0.3, tol=1e-10),
    jaxcov.LRE(1.0, 2, tol=1e-12, max_iter=20),
]


def cases(estimators, quick):
    """Each estimator as a test case. Those whose class is not named in `quick` are slow."""
    found = []
    for estimator in estimators:
        name = type(estimator).__name__
        marks = [] if name in quick else [pytest.mark.slow]
        found.append(pytest.param(estimator, id=name, marks=marks))
    return found


def coloured(rng, shape):
    return ref.normal(rng, shape) * np.logspace(0, 1, shape[-1])


@pytest.mark.parametrize("k", [4, 11])
@pytest.mark.parametrize("estimator", cases(OF_MATRICES, quick={"AutoFNE", "FNE"}))
def test_a_matrix_gives_what_its_snapshots_do(rng, strict, estimator, k):
    x = coloured(rng, (3, k, 6))
    steering = ref.normal(rng, (2, 6))
    got = estimator.from_matrix(ref.covariance(x), count=k)
    wanted = estimator(x)
    assert got.count == k
    assert error(got.matrix(), wanted.matrix()) < 1e-10
    cells = x[:, 0]
    assert error(jaxcov.kelly(got, cells, steering), jaxcov.kelly(wanted, cells, steering)) < 1e-9


@pytest.mark.parametrize("estimator", OF_SNAPSHOTS, ids=lambda estimator: type(estimator).__name__)
def test_the_others_refuse_a_matrix_and_say_why(estimator):
    with pytest.raises(ValueError, match=f"{type(estimator).__name__} needs each snapshot's"):
        estimator.from_matrix(np.eye(3), count=9)


def test_counts_may_be_traced_or_differ_and_matrices_may_be_indefinite(rng):
    s = ref.covariance(coloured(rng, (9, 5)))
    both = jax.jit(AutoFNE().from_matrix)(s, np.array([9, 40])).matrix()
    for got, count in zip(both, (9, 40), strict=True):
        assert error(got, AutoFNE().from_matrix(s, count).matrix()) < 1e-12
    s -= 8 * np.eye(5)
    assert error(FNE(1, 4).from_matrix(s).matrix(), ref.frobenius(s, 1, 4)) < 1e-12
    assert jaxcov.DiagonalLoading(0.5).from_matrix(s).eigenvalues[0] == 0.5


@pytest.mark.parametrize(
    ("k", "kept"),
    [
        (5, 3),
        pytest.param(12, 4, marks=pytest.mark.slow),
        pytest.param(14, 10, marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("estimator", cases(OF_MATRICES + OF_SNAPSHOTS, quick={"AutoFNE"}))
def test_a_weight_of_zero_leaves_the_snapshot_out(rng, strict, estimator, k, kept):
    x = coloured(rng, (2, k, 6))
    rows = ref.normal(rng, (2, 6))
    mask = rng.permutation(k) < kept
    x[0, ~mask] = np.nan
    got = estimator(x, weights=0.3 * mask)
    wanted = estimator(x[:, mask])
    assert error(got.matrix(), wanted.matrix()) < 1e-7
    assert np.all(got.count == kept)
    assert error(jaxcov.kelly(got, rows, rows), jaxcov.kelly(wanted, rows, rows)) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("k", [30, 50])
def test_oversampling_is_seen_through_a_mask(rng, k):
    x = ref.normal(rng, (8, 40, 40))
    x = sum(np.hanning(7)[i] * x[:, i : i + 24] for i in range(7))
    mask = rng.permutation(k) < 24
    spread = 9 * ref.normal(rng, (8, k, 40))
    spread[:, mask] = x
    assert error(AutoFNE()(spread, weights=mask).eigenvalues, AutoFNE()(x).eigenvalues) < 1e-8


def test_forgetting_factors(rng):
    x = coloured(rng, (9, 4))
    w = np.array([[0.8], [0.5]]) ** np.arange(9)
    wanted = np.einsum("bk,ki,kj->bij", w / w.sum(-1, keepdims=True), x, x.conj())
    cov = FNE(1, 30)(x, weights=w)
    assert error(cov.matrix(), ref.frobenius(wanted, 1, 30)) < 1e-12
    np.testing.assert_allclose(cov.count, w.sum(-1) ** 2 / (w**2).sum(-1))


@pytest.mark.parametrize("k", [4, 11])
@pytest.mark.parametrize(
    "estimator",
    cases(
        [
            FNE(1, 7),
            AutoFNE(),
            jaxcov.OAS(),
            jaxcov.LedoitWolf(),
            jaxcov.RegularizedTyler(0.3, tol=1e-10),
        ],
        quick={"FNE"},
    ),
)
def test_derivatives_in_the_weights_hold_at_zero_too(rng, estimator, k):
    x = coloured(rng, (3, k, 6))
    weights = rng.uniform(0.5, 2, (3, k))
    steering = ref.normal(rng, 6)
    if not isinstance(estimator, AutoFNE):  # whose count of distinct snapshots jumps there
        weights[:2, 1] = 0

    @jax.jit
    def loss(x, weights):
        cov = estimator(x, weights=weights)
        rows = cov.solve(steering).real + abs(cov.matrix()).sum(-1) / 100
        return rows.sum() + cov.logdet().sum()

    x_direction = ref.normal(rng, x.shape)
    weights_direction = rng.uniform(0, 1, weights.shape)

    def loss_at(distance):
        return float(loss(x + distance * x_direction, weights + distance * weights_direction))

    # A one-sided difference of second order, as no weight may go below zero.
    step = 1e-5
    wanted = (4 * loss_at(step) - 3 * loss_at(0) - loss_at(2 * step)) / (2 * step)
    got = ref.pairing(jax.grad(loss, (0, 1))(x, weights), (x_direction, weights_direction))
    assert got == pytest.approx(wanted, rel=1e-4)


def test_derivatives_in_the_matrix(rng):
    matrices = ref.covariance(coloured(rng, (2, 9, 5)))
    steering = ref.normal(rng, 5)

    @jax.jit
    def loss(matrices):
        whitened = AutoFNE().from_matrix(matrices, 9).whiten(steering)
        return abs(whitened + jaxcov.mvdr(matrices, steering)).sum()

    direction = (ref.normal(rng, matrices.shape),)
    wanted = ref.central_difference(loss, (matrices,), direction)
    assert ref.pairing(jax.grad(loss)(matrices), direction) == pytest.approx(wanted, rel=1e-6)


def test_an_array_stands_for_a_covariance(rng):
    x = coloured(rng, (3, 9, 5))
    steering = ref.normal(rng, (2, 5))
    cells = x[:, 0]
    cov = FNE(1, 30)(x)
    array = jaxcov.project(ref.covariance(x), 1, 30)
    for function in jaxcov.mvdr, jaxcov.capon, learning.held_out_loss:
        assert error(function(array, steering), function(cov, steering)) < 1e-12
    for detector in jaxcov.amf, jaxcov.ace:
        assert error(detector(array, cells, steering), detector(cov, cells, steering)) < 1e-12
    from_array = jaxcov.kelly(array, cells, steering, count=9)
    assert error(from_array, jaxcov.kelly(cov, cells, steering)) < 1e-12

    def to_array(snapshots):
        return jaxcov.project(jaxcov.sample_covariance(snapshots), 1, 30)

    by_estimator = jaxcov.scan(x, steering, FNE(1, 30), train=3, guard=0)
    by_function = jaxcov.scan(x, steering, to_array, train=3, guard=0)
    assert error(by_estimator, by_function) < 1e-12


@pytest.mark.slow
def test_capon_resolves_a_signal_and_its_reflection(rng):
    paths = np.array([1, 0.8j]) @ jaxcov.line_steering(12, np.array([-4.0, 3.0]))
    s = ref.covariance(10 * ref.normal(rng, (200, 1)) * paths + ref.normal(rng, (200, 12)))
    angles = np.arange(-30, 30, 0.1)

    def doa_estimates(s):
        power = np.asarray(jaxcov.capon(s, jaxcov.line_steering(s.shape[-1], angles)))
        return angles[find_peaks(power, height=10)[0]]

    assert len(doa_estimates(s)) < 2
    both = jaxcov.forward_backward(jaxcov.spatial_smoothing(s, 10))
    for smoothed in jaxcov.spatial_smoothing(s, 8), jaxcov.forward_backward(s), both:
        np.testing.assert_allclose(doa_estimates(smoothed), [-4, 3], atol=0.4)


@pytest.mark.slow
def test_fields_for_each_element_keep_the_batch_sharded(rng):
    x = coloured(rng, (8, 3, 5))
    sigma2 = np.linspace(1, 2, 8)
    sharding = NamedSharding(Mesh(np.array(jax.devices()), ("cells",)), PartitionSpec("cells"))
    for weights in None, np.arange(3):
        got = FNE(sigma2, 9)(jax.device_put(x, sharding), weights=weights).eigenvalues
        assert got.sharding.is_equivalent_to(sharding, 2)
        assert error(got, FNE(sigma2, 9)(x, weights=weights).eigenvalues) < 1e-12


X = np.ones((9, 4))  # snapshots
S = np.ones((6, 4))  # steering vectors


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jaxcov.mvdr(FNE(1, 9)(X.T), S), r"probably \(\.\.\., N, K\): transpose"),
        (lambda: jaxcov.amf(FNE(1, 9)(X), X[0], S.T), "look like columns"),
        (lambda: jaxcov.capon(np.eye(4), S.T), "look like columns"),
        (lambda: jaxcov.scan(X, S.T, FNE(1, 9), train=2, guard=0), "look like columns"),
        (lambda: jaxcov.sinr(S.T, S.T, np.eye(4)), "look like columns"),
        (lambda: FNE(1, 9)(X.T, weights=np.ones(9)), "transpose them"),
        (lambda: FNE(1, 9)(X, weights=-np.ones(9)), "weights must be finite, and 0 or more"),
        (lambda: FNE(1, 9)(X, weights=1j * np.ones(9)), "weights must be real"),
        (lambda: FNE(1, 9).from_matrix(X), "sample_covariance"),
        (lambda: FNE(1, 9).from_matrix(np.tri(3)), "not Hermitian"),
        (lambda: FNE(1, 9).from_matrix(np.eye(3), count=0), "count must be at least 1"),
        (lambda: AutoFNE().from_matrix(np.eye(3)), "AutoFNE needs the number of snapshots"),
        (lambda: jaxcov.kelly(np.eye(4), X[0], S), "count=K"),
        (lambda: jaxcov.mvdr(np.diag([1.0, -1, 1, 1]), S), "negative eigenvalue"),
        (lambda: jaxcov.mvdr(FNE(1, 9), S), "call the estimator"),
        (lambda: jaxcov.spatial_smoothing(np.eye(3), 4), "at most N = 3"),
    ],
)
def test_mistakes_name_their_remedy(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_a_bad_traced_weight_spoils_its_own_element():
    weights = jnp.ones((2, 9)).at[0, 0].set(-1)
    values = jax.jit(lambda w: FNE(1, 9)(X, weights=w).eigenvalues)(weights)
    assert np.isnan(values[0]).all()
    chex.assert_tree_all_finite(values[1])
