"""AutoFNE where a floor is hard to tell, and the warning for single precision."""

import warnings

import numpy as np
import pytest

import jaxcov as jc
from jaxcov import simulation as sim
from tests import reference as ref

STEERING = np.exp(2j * np.pi * np.outer(np.arange(16), np.arange(32) / 32))


def behind_hindsight_db(rng, interference, k, texture=None):
    """AutoFNE's SINR loss, less that of FNE with the true noise power and the best kappa."""
    clutter_powers, clutter_vectors = np.linalg.eigh(interference)
    root = (clutter_vectors * np.sqrt(abs(clutter_powers))).T
    textures = rng.gamma(texture, 1 / texture, (600, k, 1)) if texture else 1
    x = ref.normal(rng, (600, k, 16)) @ root * textures**0.5
    x = x + ref.normal(rng, x.shape)

    # Every estimate shares the sample's eigenvectors, so work in their basis.
    sample_values, vectors = np.linalg.eigh(ref.covariance(x))
    steering = ref.adjoint(vectors) @ STEERING
    truth = ref.adjoint(vectors) @ (interference + np.eye(16)) @ vectors

    def sinr_db(eigenvalues):
        weights = steering / np.asarray(eigenvalues)[..., None]
        signal = (weights.conj() * steering).sum(1).real ** 2
        residue = (weights.conj() * (truth @ weights)).sum(1).real
        return 10 * np.log10((signal / residue).mean(0)).mean()

    kappas = np.logspace(0, 10, 41)
    best = max(sinr_db(jc.project_eigenvalues(sample_values, 1.0, kappa)) for kappa in kappas)
    return best - sinr_db(jc.AutoFNE()(x).eigenvalues)


@pytest.mark.parametrize(("rank", "k"), [(7, 8), (10, 12)])
def test_barely_more_snapshots_than_jammers(rng, rank, k):
    jammers = sim.jammers(16, np.linspace(-60, 60, rank), np.linspace(20, 70, rank), 0)
    assert behind_hindsight_db(rng, jammers, k) < 1


def test_very_many_snapshots_give_the_sample_covariance():
    d = np.array([np.linspace(1, 2, 16), np.geomspace(1, 1e3, 16), np.r_[1, np.full(15, 10)]])
    cov = jc.AutoFNE().from_matrix(d[:, None] * np.eye(16), count=10**8)
    np.testing.assert_allclose(cov.eigenvalues, d, 0.01)


def test_very_spiky_clutter(rng):
    assert behind_hindsight_db(rng, sim.sea_clutter() + sim.ground_clutter(), 8, 0.2) < 1


@pytest.mark.parametrize(
    ("texture", "db", "least"),
    [(None, 12, 0.9), pytest.param(0.5, 20, 0.85, marks=pytest.mark.slow)],
)
def test_the_floor_is_steady_enough_for_one_threshold(texture, db, least):
    """A rule can lower the SINR loss and still ruin detection, if its scale jumps about."""
    noise_power = 1.0 if texture else 10.0
    scene = sim.Scenario(sim.sea_clutter() + sim.ground_clutter(), noise_power, texture)
    options = {"snapshots": [8], "trials": 2000, "target_sinr_db": [db], "pfa": 1e-2}
    assert sim.sweep(scene, {"": jc.AutoFNE()}, STEERING[:, 8], **options).detection.mean > least


@pytest.mark.parametrize("dtype", ["c8", "c16"])
def test_a_channel_that_is_a_mix_of_the_others_leaves_the_floor_near_the_noise(rng, dtype):
    x = ref.normal(rng, (2, 50, 32, 8)) + 10 * ref.normal(rng, (2, 50, 32, 1)) * STEERING[:8, 5]
    x[0] -= x[0].mean(-1, keepdims=True)
    x[1, ..., 3] = (x[1, ..., 2] + x[1, ..., 4]) / 2
    floors = jc.AutoFNE()(x.astype(dtype)).eigenvalues[..., 0]
    assert floors.min() > 0.3
    assert floors.max() < 4


def test_oversampled_snapshots_leave_the_floor_near_the_noise(rng):
    x = np.fft.fft(ref.normal(rng, (50, 100, 64)) * (np.arange(100) < 50)[:, None], axis=1)
    floors = jc.AutoFNE()(x[:, :24] / 50**0.5).eigenvalues[..., 0]
    assert floors.min() > 0.3
    assert floors.max() < 20


def test_single_precision_warns_where_the_noise_is_lost_to_rounding(rng):
    noise = ref.normal(rng, (64, 8))
    x = noise + 10**3.5 * ref.normal(rng, (64, 1)) * STEERING[:8, 5]
    with pytest.warns(UserWarning, match="span over .* double precision"):
        jc.capon(jc.SCM()(x.astype("c8")), STEERING[:8].T)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        jc.SCM()(x)  # in double precision
        jc.SCM()((noise * (np.arange(8) > 0)).astype("c8"))  # a dead channel is not weak noise
