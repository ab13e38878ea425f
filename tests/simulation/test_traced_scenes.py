"""Derivatives with respect to a scene, against differences of concrete scenes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcov as jc
from jaxcov import learning, simulation
from jaxcov.simulation import Scenario
from tests import reference as ref

N = 6
STEERING = np.exp(1j * np.arange(N))[None]

# Each builds a scene from a vector, and gives the vector at which it is differentiated.
SCENES = {
    # Of rank 2, so the noise repeats an eigenvalue four times, and the clutter's root is singular.
    "narrow jammers": (
        lambda p: Scenario(simulation.jammers(N, [p[0], -35.0], p[1], 0.0), p[2], texture=0.5),
        [20.0, 15.0, 2.0],
    ),
    "wide jammer": (
        lambda p: Scenario(simulation.jammers(N, p[0], p[1], p[2]), 1.0),
        [20.0, 15.0, 0.3],
    ),
    "sea and ground": (
        lambda p: Scenario(
            simulation.sea_clutter(N, p[0], p[1], p[2]) + simulation.ground_clutter(N, p[3], p[4])
        ),
        [10.0, 0.8, 0.2, 15.0, 0.9],
    ),
    "ridge": (
        lambda p: Scenario(simulation.clutter_ridge(3, 2, p[0], p[1]), 1.0),
        [15.0, 0.7],
    ),
    "pool of white scenes": (lambda p: Scenario(np.zeros((2, N, N)), p), [1.0, 3.0]),
}


FROM_DRAWS = 0, 3  # of the outputs


def outputs(scene):
    x = scene.draw(jax.random.key(0), 2, 8)
    loss = learning.sinr_loss_db(jc.DiagonalLoading(1.0)(x), STEERING, scene)
    return loss, scene.kappa, scene.best_sinr(STEERING), x


@pytest.mark.parametrize(
    "name",
    [
        name if name == "narrow jammers" else pytest.param(name, marks=pytest.mark.slow)
        for name in SCENES
    ],
)
def test_values_and_derivatives_match_concrete_scenes(rng, name):
    build, point = SCENES[name]
    point = np.array(point)
    direction = rng.normal(size=point.shape)
    step = 1e-5

    @jax.jit
    def traced(point):
        values, tangents = jax.jvp(lambda p: outputs(build(p)), (point,), (direction,))
        return values, tangents, jax.grad(lambda p: outputs(build(p))[0])(point)

    values, tangents, gradient = traced(point)
    below, at, above = (outputs(build(point + way * step * direction)) for way in (-1, 0, 1))
    for index, (value, tangent) in enumerate(zip(values, tangents, strict=True)):
        # The random numbers are made in single precision, which two programs may round apart.
        tolerance = 1e-6 if index in FROM_DRAWS else 1e-9
        np.testing.assert_allclose(value, at[index], rtol=tolerance, atol=tolerance)
        difference = (above[index] - below[index]) / (2 * step)
        np.testing.assert_allclose(tangent, difference, rtol=1e-5, atol=1e-6)
    assert gradient @ direction == pytest.approx(float(tangents[0]), rel=1e-6)


@pytest.mark.slow
def test_single_precision_follows_double(strict):
    def loss(angle):
        return outputs(Scenario(simulation.jammers(N, angle, 30.0, 0.0), 1.0))[0]

    wanted = jax.jit(jax.grad(loss))(20.0)
    with jax.enable_x64(False):
        got = jax.jit(jax.grad(loss))(20.0)
    assert got.dtype == np.float32 and float(got) == pytest.approx(float(wanted), rel=0.01)


def test_a_bad_traced_scene_is_nan_and_spoils_no_other():
    good = np.diag([1.0, 3.0])
    matrices = np.stack([good, good, -good, good + np.eye(2, k=1), np.diag([0.0, 4.0])])
    scenes = jax.jit(Scenario)(matrices, np.array([1.0, -0.5, 5.0, 1.0, 0.0]))
    np.testing.assert_allclose(scenes.kappa, [2, np.nan, np.nan, np.nan, np.inf])
    assert np.isnan(scenes.root[1:4]).all()
    np.testing.assert_allclose(scenes.root[4], np.diag([0, 2]))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda x: Scenario(np.eye(2), 1.0, texture=x), "texture cannot be traced"),
        (lambda x: Scenario(x * jnp.eye(2), -1.0), "noise must be"),
        (lambda x: Scenario(-np.eye(2), x), "negative eigenvalue"),
        (lambda x: Scenario(x * jnp.ones((2, 3))), r"shape \(..., N, N\)"),
        (
            lambda x: simulation.sweep(
                Scenario(np.eye(2), x), {"SCM": jc.SCM()}, np.ones((1, 2)), snapshots=[4], trials=8
            ),
            "its scene cannot be traced",
        ),
    ],
)
def test_what_can_be_seen_to_be_wrong_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        jax.jit(build)(1.0)


def test_concrete_scenes_stay_in_double_precision(single_precision):
    scene = Scenario(simulation.jammers(N, 20.0, 90.0, 0.0), 1.0)
    assert isinstance(scene.root, np.ndarray)
    assert ref.error(scene.kappa, N * 1e9 + 1) < 1e-12
