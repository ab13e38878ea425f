"""Training through the projection."""

from unittest import mock

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcov as jc
from jaxcov import simulation as sim
from jaxcov.files import Checkpoint, load_estimator, save_estimator
from jaxcov.learning import (
    LearnedFNE,
    Unconstrained,
    detection_loss,
    held_out_loss,
    sinr_loss_db,
    train,
)
from jaxcov.learning.training import Run
from tests import reference as ref
from tests.commands import jaxcov, table
from tests.reference import error
from tests.scenes import frame_with_target

pytestmark = pytest.mark.usefixtures("single_precision")
SCENE = sim.Scenario(sim.jammers(), 10.0)
STEERING = np.exp(2j * np.pi * np.outer(np.arange(16) / 16, np.arange(8))).astype("c8")


def test_losses_match_their_definitions(rng):
    snapshots, cells = np.split(np.asarray(SCENE.draw(jax.random.key(0), 10, 9)), [4], 1)
    cov = jc.FNE(10, 100)(snapshots)
    matrices = ref.widen(cov.matrix())
    weights = np.linalg.solve(matrices, STEERING.T).mT

    best = (STEERING.conj() * np.linalg.solve(SCENE.covariance, STEERING.T).T).sum(-1).real
    wanted = -10 * np.log10(jc.sinr(weights, STEERING, SCENE.covariance) / best).mean()
    assert sinr_loss_db(cov, STEERING, SCENE) == pytest.approx(wanted, rel=1e-3)

    fit = np.trace(np.linalg.solve(matrices, ref.covariance(cells)), axis1=1, axis2=2).real
    wanted = (np.linalg.slogdet(matrices).logabsdet + fit).mean() / 8
    assert held_out_loss(cov, cells) == pytest.approx(wanted, rel=1e-4)

    output_power = (abs(weights.conj() @ cells.mT) ** 2).mean(-1)
    target_gain = abs((weights.conj() * STEERING).sum(-1)) ** 2
    wanted = 10 * np.log10(output_power / target_gain).mean()
    assert held_out_loss(cov, cells, STEERING) == pytest.approx(wanted, rel=1e-3)

    def missed(amplitude):
        return detection_loss(cov, cells[:, 0], cells[:, 1] + amplitude, STEERING, pfa=0.1)

    assert missed(0) > 0.6
    assert missed(50) < 0.01


@pytest.mark.slow
def test_kappa_is_learned_from_a_bad_start():
    def loss(model, key):
        return sinr_loss_db(model(SCENE.draw(key, 128, 4)), STEERING, SCENE)

    start = Unconstrained.of(jc.FNE(1.0, 2.0), "kappa")
    model, history = train(start, loss, steps=300, optimizer=optax.adam(0.1), progress=False)
    score = jax.jit(lambda kappa: loss(jc.FNE(1.0, kappa), jax.random.key(99)))
    best = min(score(kappa) for kappa in np.logspace(0, 4, 41, dtype="f4"))
    chex.assert_shape(history, (300,))
    assert score(model.constrained().kappa) < best + 0.02


@pytest.mark.slow
def test_the_learned_estimator_trains_through_degenerate_batches_and_deploys(tmp_path, rng):
    pool = sim.random_scenes(0, 64, 8)

    def loss(model, key):
        x = pool.draw(key, 64, 4)
        x = x.at[0].set(0).at[1].set(jnp.eye(4, 8)).at[2].set(x[2, 0])
        return sinr_loss_db(model(x), STEERING, pool)

    model, history = train(LearnedFNE.initial(jax.random.key(0)), loss, steps=300, progress=False)
    assert history[-50:].mean() < history[:3].mean()
    path = tmp_path / "model.json"
    save_estimator(path, model)
    both = {"learned": load_estimator(path), "true kappa": jc.FNE(1, SCENE.kappa)}
    result = sim.sweep(SCENE, both, STEERING, snapshots=[4], trials=500)
    learned, told = result.loss.mean.mean((1, 2))
    assert learned > told
    np.save(tmp_path / "x.npy", frame_with_target(rng))
    flags = "--axes pulse,channel,sample --pfa 1e-2 --estimator"
    assert jaxcov("detect", tmp_path / "x.npy", flags, path, "--out", tmp_path) == 0
    assert table(tmp_path / "detections.csv")[0]["range_bin"] == "20"


def test_any_weights_give_a_valid_scale_free_estimate(rng):
    model = LearnedFNE.initial(jax.random.key(0))
    snapshots = ref.normal(rng, (8, 4, 8), "c8")
    assert error(model(1e-12 * snapshots).eigenvalues * 1e24, model(snapshots).eigenvalues) < 1e-4

    def with_random_weights(size):
        return jax.tree.map(lambda weights: size * ref.normal(rng, weights.shape, "f4"), model)

    for size in 1, 1e6:
        eigenvalues = with_random_weights(size)(snapshots).eigenvalues
        assert (eigenvalues[:, 0] > 0).all()
        assert (eigenvalues[:, -1] <= 1.001e7 * eigenvalues[:, 0]).all()


def test_estimators_survive_saving(tmp_path):
    path = tmp_path / "model.json"
    for estimator in (
        jc.Projection(np.array([1, 2.5]), np.inf, jc.KyFan(2), 3),
        jc.LRE(1, 2, tol=0.1),
    ):
        save_estimator(path, estimator)
        assert repr(load_estimator(path)) == repr(estimator)
    save_estimator(path, Unconstrained.of(jc.RCML(2.0, 3)))
    with pytest.raises(ValueError, match="cannot save"):
        save_estimator(path, jc.Projection(1, 2, jnp.sum))
    loaded = load_estimator(path).constrained()
    assert loaded.rank == 3
    assert loaded.sigma2 == pytest.approx(2)


def test_complex_parameters_descend_and_a_nan_stops_training():
    z, _ = train(1j, lambda z, key: abs(z - (2 - 1j)) ** 2, steps=60, optimizer=optax.sgd(0.1))
    assert z == pytest.approx(2 - 1j, abs=1e-4)
    with pytest.raises(ValueError, match="not finite at step 2"):
        train(1.0, lambda p, key: jnp.log(p), steps=5, optimizer=optax.sgd(0.9))


def test_project_inside_an_equinox_model(rng):
    s = ref.covariance(ref.normal(rng, (16, 2, 3), float)).astype("f4")
    target = jc.project(s, 0.7, 5.0)

    def loss(layer, key):
        sigma2 = jnp.exp(jax.vmap(layer)(jnp.diagonal(s, axis1=1, axis2=2)))
        return ((jc.project(s, sigma2, 5.0) - target) ** 2).mean()

    layer = eqx.nn.Linear(3, "scalar", key=jax.random.key(0))
    _, history = train(layer, loss, steps=400, progress=False)
    assert history[-1] < 1e-2 * history[0]


def test_the_detection_loss_has_a_threshold_for_each_scene(rng):
    drawn = np.asarray(SCENE.draw(jax.random.key(0), np.arange(120).reshape(3, 40), 5))
    snapshots = drawn[..., :4, :]
    cell = drawn[..., 4, :]

    def loss(scale_by_scene, shared):
        scales = np.array(scale_by_scene, "f4")[:, None]
        cov = jc.FML(10 * scales**2)(scales[..., None, None] * snapshots)
        return float(detection_loss(cov, cell, cell + 3, STEERING[0], pfa=0.1, shared=shared))

    for shared in (), 1:
        # A scene whose estimates are all too large or too small detects no worse.
        misscaled = loss([1, 30, 900], shared)
        assert 0.01 < misscaled < 0.9
        assert misscaled == pytest.approx(loss([1, 1, 1], shared), rel=1e-3)


@pytest.mark.parametrize(
    "optimizer",
    [optax.lbfgs(), optax.chain(optax.sgd(0.3), optax.contrib.reduce_on_plateau(patience=1))],
)
def test_optimisers_that_need_the_loss_or_the_function(optimizer):
    def loss(point, key):
        return abs(point["z"] - (2 - 1j)) ** 2 + (point["x"] - 3) ** 2 / 2

    point, _ = train({"z": 1j, "x": 0.0}, loss, steps=40, optimizer=optimizer, progress=False)
    assert complex(point["z"]) == pytest.approx(2 - 1j, abs=1e-3)
    assert abs(point["x"] - 3) < 1e-3


def test_a_run_resumes_to_the_same_model(tmp_path):
    def loss(z, key):
        return (abs(z - jax.random.normal(key, (3,))) ** 2).sum()

    noisy = optax.chain(optax.add_noise(0.01, 0.5, jax.random.key(1)), optax.adam(0.1))
    options = {
        "optimizer": noisy,
        "progress": False,
        "checkpoint": Checkpoint(tmp_path / "run.json"),
    }
    train(jnp.full(3, 1j), loss, steps=70, **options)
    resumed = train(jnp.full(3, 1j), loss, steps=120, **options)
    whole = train(jnp.full(3, 1j), loss, steps=120, optimizer=noisy, progress=False)
    chex.assert_trees_all_equal(resumed, whole)
    with pytest.raises(ValueError, match=r"other settings \(model\)"):
        train(jnp.full(3, 2j), loss, steps=120, **options)


def test_a_run_traces_its_loss_once_for_every_stretch_and_peek():
    chex.clear_trace_counter()

    @chex.assert_max_traces(n=1)
    def loss(model, key, goal):
        return (model - goal) ** 2

    run = Run(0.0, loss, optax.sgd(0.25), seed=0)  # a Python number has a weak type
    at_pauses = []
    for recent in run.stretches(5, np.float32(32), every=2):
        at_pauses.append((len(recent), float(run.peek(99, np.float32(0)))))
    assert at_pauses == [(2, 24**2), (2, 30**2), (1, 31**2)]
    assert run.losses == [32**2, 16**2, 8**2, 4**2, 2**2]


def test_an_interrupted_run_keeps_its_losses_and_goes_on():
    def start():
        return Run(1.0, lambda model, key: model * jax.random.normal(key), optax.sgd(1.0), seed=0)

    interrupted = start()
    interrupt_third_step = mock.Mock(side_effect=[None, None, KeyboardInterrupt])
    with pytest.raises(KeyboardInterrupt):
        list(interrupted.stretches(6, every=4, after_step=interrupt_third_step))
    assert len(interrupted.losses) == 3

    whole = start()
    for run in interrupted, whole:
        list(run.stretches(6, every=4))
    chex.assert_trees_all_equal(
        (interrupted.model, interrupted.losses), (whole.model, whole.losses)
    )
