"""AutoFNE's floor beside the best floor in hindsight, where interference fills the dimensions."""

import jax
import numpy as np
import pytest

import jaxcov as jc
from benchmarks import floor as hard
from jaxcov import learning
from tests import reference as ref

TRIALS = 150


def random_spectrum(rng, n):
    """Noise of unit power under steps, ramps or a mix, over any share of the dimensions."""
    rank = rng.integers(0, n)
    top_db = rng.uniform(5, 60)
    shapes = {
        "equal": np.full(rank, top_db),
        "ramp": np.linspace(top_db, 0, rank, endpoint=False),
        "scattered": rng.uniform(0, top_db, rank),
        "two steps": top_db * rng.choice([0.5, 1], rank),
    }
    levels_db = shapes[rng.choice(list(shapes))]
    return np.r_[np.ones(n - rank), 1 + 10 ** (levels_db / 10)], rank


@pytest.mark.parametrize(
    ("n", "k"),
    [
        (6, 12),
        (12, 8),
        *(pytest.param(*size, marks=pytest.mark.slow) for size in [(5, 40), (24, 36)]),
    ],
)
def test_spectra_of_any_shape(rng, n, k):
    regrets = []
    while len(regrets) < 30:
        values, rank = random_spectrum(rng, n)
        if k >= rank + 2:  # some eigenvalue shows the noise
            trials = hard.draw(rng, hard.with_spectrum(rng, values), k, TRIALS)
            regrets.append(trials.regret_db(hard.automatic(trials.snapshots)))
    assert max(regrets) < 2
    assert np.mean(regrets) < 0.5


@pytest.mark.slow
def test_the_table_of_hard_cases(rng):
    regrets = hard.regrets(rng)
    for n, limit in (4, 4), (8, 4), (16, 2):
        assert max(db for case, db in regrets.items() if case[:2] == (n, n)) < limit
    assert max(db for case, db in regrets.items() if case[0] != case[1]) < 2.2
    assert np.mean(list(regrets.values())) < 0.45


@pytest.mark.parametrize(("n", "count", "k"), [(16, 10, 12), (8, 7, 16)])
def test_dense_jammers_are_nulled_from_any_input_in_either_precision(rng, n, count, k):
    trials = hard.draw(rng, hard.jammers(rng, n, count), k, TRIALS)
    x = trials.snapshots
    padded = np.concatenate([x, np.full_like(x[:, :2], np.nan)], 1)
    auto = jc.AutoFNE()
    in_double = auto(x).eigenvalues
    assert trials.regret_db(in_double) < 0.3
    for cov, tolerance in [
        (auto(x.astype("c8")), 0.05),
        (auto(padded, weights=np.arange(k + 2) < k), 1e-6),
        (auto.from_matrix(ref.covariance(x), count=k), 1e-6),
    ]:
        assert np.median(abs(cov.eigenvalues / in_double - 1).max(-1)) < tolerance
        assert trials.regret_db(cov.eigenvalues) < 0.3


def test_real_data_under_dense_interference(rng):
    covariance = ref.with_eigenvalues(rng, np.r_[1, 1, np.full(6, 3e3)], float)
    trials = hard.draw(rng, covariance, 16, TRIALS)
    assert trials.regret_db(hard.automatic(trials.snapshots)) < 0.5


def test_a_known_noise_power_is_enough_where_no_eigenvalue_shows_it(rng):
    space_time = np.arange(4)[:, None] + np.arange(4)  # a side-looking ridge, of rank 7
    patches = np.exp(2j * np.pi * space_time.reshape(16, 1) * np.arange(64) / 64)
    ridge = np.eye(16) + 1e4 / 64 * patches @ patches.conj().T
    for covariance, k in (ridge, 7), (ridge, 8), (hard.jammers(rng, 16, 8), 8):
        trials = hard.draw(rng, covariance, k, TRIALS)
        assert trials.regret_db(jc.AutoFNE(1.0)(trials.snapshots).eigenvalues) < 0.5


@pytest.mark.parametrize(("n", "k"), [(8, 8), (8, 9), (16, 16)])
def test_a_known_noise_power_finds_one_quiet_direction_among_strong_ones(rng, n, k):
    for db in 35, 45:
        covariance = hard.with_spectrum(rng, np.r_[1, np.full(n - 1, 10 ** (db / 10))])
        trials = hard.draw(rng, covariance, k, TRIALS)
        assert trials.regret_db(jc.AutoFNE(1.0)(trials.snapshots).eigenvalues) < 1.5


@pytest.mark.parametrize("k", [5, 8, 20])
def test_the_gradient_matches_differences(rng, k):
    x = hard.draw(rng, hard.with_spectrum(rng, np.logspace(0, 2, 8)), k, 20).snapshots
    direction = ref.normal(rng, x.shape)
    log_floors = jax.jit(lambda x: jax.numpy.log(jc.AutoFNE()(x).eigenvalues[:, 0]).sum())
    wanted = ref.central_difference(log_floors, [x], [direction])
    assert ref.pairing(jax.grad(log_floors)(x), direction) == pytest.approx(wanted, 1e-4)


def loss_db(estimator, covariance, snapshots):
    steering = hard.tones(len(covariance))
    w = np.asarray(estimator(snapshots).solve(steering))
    signal = abs((w.conj() * steering).sum(-1)) ** 2
    residue = (w.conj() * (w @ covariance.T)).sum(-1).real
    optimum = (steering.conj() * np.linalg.solve(covariance, steering.T).T).sum(-1).real
    return -10 * np.log10(signal / residue / optimum).mean()


@pytest.mark.slow
@pytest.mark.parametrize(("n", "count", "k"), [(16, 10, 12), (8, 7, 16)])
def test_what_stands_on_it_nulls_dense_jammers_too(rng, n, count, k):
    covariance = hard.jammers(rng, n, count)
    trials = hard.draw(rng, covariance, k, TRIALS)
    for estimator in learning.pretrained(), jc.Autoregressive(order=count):
        assert loss_db(estimator, covariance, trials.snapshots) < trials.best_floor_db() + 1
