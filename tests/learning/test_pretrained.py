"""The estimator that ships: its gains, its limits, and what holds whatever its weights."""

import jax
import numpy as np
import optax
import pytest

import jaxcov
from benchmarks import hard_scenes
from benchmarks.recordings import measured
from benchmarks.structure import held_out_db, held_out_lines, loss_db, margin_db
from jaxcov import AutoFNE, files, learning
from jaxcov.learning import curriculum
from tests import commands
from tests import reference as ref
from tests.reference import error

slow = pytest.mark.slow


def test_the_paper_s_doppler_case_from_eight_snapshots():
    assert loss_db(learning.pretrained(), *hard_scenes.doppler(), k=8) < 0.3


@slow
@pytest.mark.parametrize(
    "scene",
    [
        *(hard_scenes.jammed(16, 70.0, phase_deg) for phase_deg in (0.5, 5, 180)),
        *(hard_scenes.cluttered(16, phase_deg) for phase_deg in (0.5, 5, 180)),
        *(hard_scenes.unstructured(16, rank, span) for rank, span in [(1, 30), (8, 70), (16, 10)]),
        hard_scenes.unstructured(3),
    ],
)
def test_it_is_never_a_decibel_behind(scene):
    for k in 1, 2, 4, 8, 16, 32, 128:
        assert loss_db(learning.pretrained(), *scene, k) < loss_db(AutoFNE(), *scene, k) + 1


@slow
def test_it_tends_to_the_sample_covariance():
    scene, _ = hard_scenes.doppler()
    x = np.asarray(scene.draw(jax.random.key(0), 1, 16000))
    errors = []
    for k in 16, 500, 16000:
        sample = ref.covariance(x[:, :k])
        errors.append(error(learning.pretrained().from_matrix(sample, float(k)).matrix(), sample))
    assert errors[0] > errors[1] > errors[2] and errors[2] < 1e-3


@slow
@pytest.mark.parametrize(("n", "dtype"), [(1, "c16"), (6, "f8"), (7, "c8")])
def test_any_weights_give_a_definite_estimate_free_of_scale(rng, strict, unoptimised, n, dtype):
    wild = jax.tree.map(
        lambda w: w + rng.normal(0, 0.3, w.shape).astype("f4"), learning.pretrained()
    )
    x = ref.normal(rng, (8, 3, n), dtype).cumsum(-1)
    cov = wild(x)
    eigenvalues = np.asarray(cov.eigenvalues)
    assert cov.matrix().dtype == dtype and cov.count == 3
    assert (eigenvalues > 0).all() and (eigenvalues[:, -1] <= 1.001e12 * eigenvalues[:, 0]).all()
    assert error(wild(x * 1000).matrix() / 1e6, cov.matrix()) < 1e-2


@slow
def test_the_gradient_in_the_snapshots_matches_finite_differences(rng, unoptimised):
    x = ref.normal(rng, (3, 6)).cumsum(-1)
    loss = jax.jit(lambda x: learning.pretrained()(x).quadratic(np.ones(6)))
    step = ref.normal(rng, x.shape)
    wanted = ref.central_difference(loss, [x], [step])
    assert ref.pairing(jax.jit(jax.grad(loss))(x), step) == pytest.approx(wanted, rel=1e-4)


@slow
def test_fine_tuning_gains_on_the_user_s_own_array(tmp_path):
    scene, steering = hard_scenes.cluttered(8, phase_deg=10)

    def loss(model, key):
        return learning.sinr_loss_db(model(scene.draw(key, 32, 3)), steering, scene)

    tuned, _ = learning.train(
        learning.pretrained(), loss, steps=100, optimizer=optax.adam(1e-3), progress=False
    )
    files.save_estimator(tmp_path / "tuned.json", tuned)
    loaded = files.load_estimator(tmp_path / "tuned.json")
    assert (
        loss_db(loaded, scene, steering, 3)
        < loss_db(learning.pretrained(), scene, steering, 3) - 0.2
    )


@slow
def test_the_command_trains_one_from_nothing(tmp_path):
    assert commands.jaxcov("pretrain --steps 300 --seed 1 --out", tmp_path / "own.json") == 0
    own = files.load_estimator(tmp_path / "own.json")
    assert jax.tree.structure(own) == jax.tree.structure(learning.pretrained())
    assert loss_db(own, *hard_scenes.doppler(), k=8) < 0.6  # AutoFNE's is 1.3


@pytest.mark.parametrize(
    "family", [curriculum.over_pulses, curriculum.across_an_array, curriculum.without_structure]
)
def test_a_training_scene_s_snapshots_have_its_covariance(rng, family):
    for _ in range(8):
        scene = family(rng, 8)
        x = curriculum.snapshots(rng, scene, 40_000, is_oversampled=True)
        assert error(ref.covariance(x), curriculum.covariance(scene)) < 0.1


@slow
def test_measured_seas_and_antennas(data):
    for name, (lines, k) in held_out_lines().items():
        gain_db = held_out_db(AutoFNE(), lines, k) - held_out_db(learning.pretrained(), lines, k)
        assert gain_db > (2 if "IPIX" in name else -1), name


@slow
@pytest.mark.parametrize(("k", "least_db"), [(10, 15), (20, 17), (40, 17.5)])
def test_mountain_top_margins_with_structure(data, single_precision, k, least_db):
    assert margin_db(measured()["Mountain Top, STAP"], jaxcov.Autoregressive(14), k) > least_db
