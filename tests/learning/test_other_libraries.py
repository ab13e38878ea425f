"""Estimators and scenes inside Flax, Equinox and optax, each tested with the library itself."""

import dataclasses
import io
import subprocess
import sys

import chex
import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx, serialization
from flax.training.train_state import TrainState

import jaxcov as jc
from jaxcov import _interop, checks, files, learning, simulation
from jaxcov.estimators.base import numeric_field, parameter
from jaxcov.estimators.linear import blend
from jaxcov.learning import LearnedFNE, Unconstrained, WeightedFNE
from jaxcov.simulation.resuming import digests
from tests import reference as ref

# The sample eigenvalues are 0.05, 0.13, 0.54 and 10.9, so the bounds below clip some at each end.
X = ref.normal(np.random.default_rng(0), (6, 4)) * np.array([0.3, 0.5, 2, 3])
STEP = 1e-3

TRAINABLE = {
    "FNE": lambda: jc.FNE(2.5, 4.0),
    "Unconstrained": lambda: Unconstrained.of(jc.FNE(2.5, 4.0)),
    "SNE": lambda: jc.SNE(2.5, 4.0),
    "CML": lambda: jc.CML(2.5, 4.0),
    "Projection": lambda: jc.Projection(2.5, 4.0, jc.Schatten(3), 2),
    "FML": lambda: jc.FML(1.0),
    "RCML": lambda: jc.RCML(1.0, 2),
    "AutoFNE": lambda: jc.AutoFNE(9.0),
    "DiagonalLoading": lambda: jc.DiagonalLoading(1.0),
    "LRE": lambda: jc.LRE(1.0, 2, max_iter=5),
    "RegularizedTyler": lambda: jc.RegularizedTyler(0.3),
    "LearnedFNE": lambda: LearnedFNE.initial(jax.random.key(0), 4),
    "WeightedFNE": lambda: WeightedFNE.initial(jax.random.key(0), X, mirrored=True),
}
QUICK = "FNE", "Unconstrained"
each_trainable = pytest.mark.parametrize(
    "name",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in TRAINABLE],
)


def loss(estimator):
    return estimator(X).logdet()


def after_one_step(estimator):
    """A step of gradient descent in plain JAX, which each library must reproduce."""
    gradient = jax.grad(loss)(estimator)
    assert optax.tree.norm(gradient) > 0
    return jax.tree.map(lambda value, slope: value - STEP * slope, estimator, gradient)


class Holder(nnx.Module):
    def __init__(self, estimator):
        self.estimator = estimator


class EquinoxHolder(eqx.Module):
    estimator: jc.Estimator


def nnx_step(model, objective, steps=1):
    optimizer = nnx.Optimizer(model, optax.sgd(STEP), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        optimizer.update(model, nnx.grad(objective)(model))

    for _ in range(steps):
        step(model, optimizer)


def assert_same_leaves(got, wanted):
    chex.assert_trees_all_close(jax.tree.leaves(got), jax.tree.leaves(wanted), rtol=1e-9)


@each_trainable
def test_it_trains_in_every_library(name):
    build = TRAINABLE[name]
    wanted = after_one_step(build())

    for boxed in jax.tree.map(nnx.Param, build()), nnx.Param(build()):
        model = Holder(boxed)
        nnx_step(model, lambda model: loss(model.estimator))
        assert_same_leaves(model.estimator, wanted)

    class Linen(nn.Module):
        @nn.compact
        def __call__(self):
            return loss(self.param("estimator", lambda key: build()))

    variables = jax.jit(Linen().init)(jax.random.key(0))
    state = TrainState.create(apply_fn=Linen().apply, params=variables, tx=optax.sgd(STEP))
    stepped = state.apply_gradients(grads=jax.grad(state.apply_fn)(state.params))
    restored = serialization.from_bytes(state, serialization.to_bytes(stepped))
    assert_same_leaves(restored.params, wanted)

    model = EquinoxHolder(build())
    gradient = eqx.filter_grad(lambda model: loss(model.estimator))(model)
    model = eqx.apply_updates(model, jax.tree.map(lambda slope: -STEP * slope, gradient))
    stored = io.BytesIO()
    eqx.tree_serialise_leaves(stored, model)
    stored.seek(0)
    assert_same_leaves(eqx.tree_deserialise_leaves(stored, EquinoxHolder(build())), wanted)


@pytest.mark.parametrize(
    "build",
    [lambda: jc.FNE(2.5, 4.0), pytest.param(learning.pretrained, marks=pytest.mark.slow)],
)
def test_nnx_takes_step_after_step(build):
    model = Holder(jax.tree.map(nnx.Param, build()))
    nnx_step(model, lambda model: loss(model.estimator), steps=3)
    slopes = jax.jit(jax.grad(loss))
    wanted = build()
    for _ in range(3):
        wanted = jax.tree.map(lambda value, slope: value - STEP * slope, wanted, slopes(wanted))
    got = jax.tree.leaves(model.estimator)
    chex.assert_trees_all_close(got, jax.tree.leaves(wanted), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("wrap", [lambda estimator: estimator, Unconstrained.of])
def test_nnx_trains_only_the_fields_that_are_params(wrap, tmp_path):
    model = Holder(wrap(jc.FNE(2.5, nnx.Param(4.0))))
    nnx_step(model, lambda model: loss(model.estimator))
    clone = nnx.merge(*nnx.split(model))
    files.save_estimator(tmp_path / "trained.json", clone.estimator)
    trained = files.load_estimator(tmp_path / "trained.json")
    wanted = after_one_step(wrap(jc.FNE(2.5, 4.0)))
    if isinstance(trained, Unconstrained):
        trained, wanted = trained.constrained(), wanted.constrained()
    assert trained.sigma2 == pytest.approx(2.5, rel=1e-12)
    assert trained.kappa == pytest.approx(float(wanted.kappa), rel=1e-12)


@pytest.mark.parametrize(
    "objective",
    [
        lambda p: jc.FML(p)(X).logdet().sum(),
        lambda p: jc.FML(1.0)(X[:4], weights=p).logdet(),
        *(
            pytest.param(objective, marks=pytest.mark.slow)
            for objective in (
                lambda p: jc.project(ref.covariance(X), p, 10.0).real.sum(),
                lambda p: jc.amf(jc.FML(1.0)(X), X[0], p),
                lambda p: jc.scan(X[:4], X[0], jc.FML(p), train=1, guard=0).sum(),
                lambda p: simulation.Scenario(simulation.jammers(4, p), 1.0).kappa,
            )
        ),
    ],
)
def test_a_param_stands_wherever_an_array_does(objective):
    value = jnp.arange(1.0, 5.0)
    wanted = jax.grad(objective)(value)
    assert wanted.any()
    got = nnx.grad(lambda model: objective(model.estimator))(Holder(nnx.Param(value)))
    np.testing.assert_allclose(got["estimator"][...], wanted, rtol=1e-12)


def test_a_param_is_checked_like_a_number():
    with pytest.raises(ValueError, match="kappa must be .* at least 1"):
        jc.FNE(1.0, nnx.Param(0.5))
    estimator = jc.FNE(nnx.Param(jnp.array(1.0)), 10.0)
    estimator.sigma2[...] = -1.0
    with pytest.raises(ValueError, match="sigma2 must be a positive"):
        estimator(X)


def test_equinox_replaces_and_freezes_a_field():
    model = eqx.tree_at(lambda model: model.estimator.kappa, EquinoxHolder(jc.FNE(2.5, 9.0)), 4.0)
    assert loss(model.estimator) == loss(jc.FNE(2.5, 4.0))
    gradient = eqx.filter_grad(lambda model: loss(model.estimator))(model)
    assert gradient.estimator.kappa is None and gradient.estimator.sigma2 > 0


@pytest.mark.parametrize("name", [*TRAINABLE, "SCM"])
def test_flax_stores_it(name):
    fresh = TRAINABLE.get(name, jc.SCM)()
    changed = jax.tree.map(lambda leaf: leaf + 0.25, fresh)
    restored = serialization.from_bytes(fresh, serialization.to_bytes(changed))
    chex.assert_trees_all_equal(restored, changed)


def test_flax_names_the_fields_and_refuses_another_estimators_state():
    state = serialization.to_state_dict(Unconstrained.of(jc.FNE(1.0, 2.0)))
    assert state == {"raw": {"sigma2": 0, "kappa": 0}}
    with pytest.raises(ValueError, match=r"holds \['raw.kappa', 'raw.sigma2'\], but this FML"):
        serialization.from_state_dict(jc.FML(1.0), state)


def test_flax_stores_any_dataclass_that_is_made_known_to_it():
    @_interop.known_to_flax
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass(frozen=True)
    class Outer:
        estimator: jc.Estimator
        scene: simulation.Scenario
        network: dict | None = None
        note: str = dataclasses.field(default="kept", metadata={"static": True})

    saved = Outer(jc.FML(2.0), simulation.Scenario(np.eye(2), 3.0))
    fresh = Outer(jc.FML(1.0), simulation.Scenario(np.eye(2)))
    chex.assert_trees_all_equal(
        serialization.from_bytes(fresh, serialization.to_bytes(saved)), saved
    )


@pytest.mark.slow
@pytest.mark.parametrize("first", ["", "import flax", "from flax import nnx"])
def test_flax_may_be_imported_before_or_after_and_jaxcov_never_loads_it(first):
    program = f"""
{first}
import importlib.util, sys, jaxcov
estimator = jaxcov.FNE(1.0, 2.0)
assert importlib.util.find_spec("flax")
assert ("flax" in sys.modules) == {bool(first)}
from flax import nnx, serialization
assert serialization.to_state_dict(estimator) == dict(sigma2=1, kappa=2)
assert nnx.is_data(estimator)
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("name", TRAINABLE)
def test_optax_partitions_and_masks_it(name):
    model = TRAINABLE[name]()
    leaves, structure = jax.tree.flatten(model)
    is_first = jax.tree.unflatten(structure, [index == 0 for index in range(len(leaves))])
    labels = jax.tree.map(lambda first: "train" if first else "freeze", is_first)
    gradient = jax.tree.map(jnp.ones_like, model)
    rules = {"train": optax.sgd(2.0), "freeze": optax.set_to_zero()}
    for optimizer, others in (
        (optax.partition(rules, labels), 0),
        (
            optax.selective_transform(
                rules["train"], freeze_mask=jax.tree.map(np.invert, is_first)
            ),
            0,
        ),
        (optax.masked(rules["train"], is_first), 1),
    ):
        updates, _ = optimizer.update(gradient, optimizer.init(model), model)
        first, *rest = jax.tree.leaves(updates)
        assert (first == -2).all() and all((update == others).all() for update in rest)


def test_labels_are_not_mistaken_for_numbers_nor_numbers_for_labels():
    with pytest.raises(ValueError, match="map_with_path"):
        jc.FNE("train", "freeze")
    for estimator in jc.FNE(1.0, 2.0), jc.SCM():
        with pytest.raises(ValueError, match="expected an array of numbers"):
            estimator(jc.FNE(1.0, 2.0))


def test_unconstrained_estimators_stack_and_share_one_program():
    kappas = [2.0, 3.0]
    models = [Unconstrained.of(jc.FNE(np.array([2.0]), kappa), "kappa") for kappa in kappas]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *models)
    wanted = [loss(jc.FNE(np.array([2.0]), kappa)) for kappa in kappas]
    np.testing.assert_allclose(jax.vmap(loss)(stacked), wanted)

    made = jax.vmap(lambda kappa: Unconstrained.of(jc.FNE([2.0], kappa), "kappa"))(
        jnp.array(kappas)
    )
    assert eqx.tree_equal(made, stacked)
    traces = []
    counted = jax.jit(lambda model: traces.append(model))
    for model in models:
        counted(model)
    assert len(traces) == 1


def test_unconstrained_estimators_that_act_differently_have_different_structures():
    models = [
        Unconstrained.of(jc.FNE(1.0, 3.0), "kappa"),
        Unconstrained.of(jc.FNE(2.5, 4.0), "kappa"),
        Unconstrained.of(jc.CML(1.0, 3.0), "kappa"),
        Unconstrained.of(jc.Projection(1.0, 3.0, rank=1), "kappa"),
        Unconstrained.of(jc.Projection(1.0, 3.0, rank=2), "kappa"),
    ]
    structures = [jax.tree.structure(model) for model in models]
    assert all(structures.count(structure) == 1 for structure in structures)
    with pytest.raises(ValueError, match="must not be traced"):
        jax.jit(lambda sigma2: Unconstrained.of(jc.FNE(sigma2, 3.0), "kappa"))(1.0)


def test_checkpoints_keep_their_digests():
    """Stored checkpoints hold digests of an estimator's text, so that text must not change."""
    settings = digests(
        model=Unconstrained.of(jc.LRE(2.0, 3)),
        estimators=[jc.FNE(1, 10.0), jc.AutoFNE(), jc.Projection(1.0, 2.0, jc.KyFan(2))],
        scenario=simulation.Scenario(simulation.jammers(8) + simulation.sea_clutter(8), 1.0, 0.5),
    )
    assert settings == {
        "model": "31f743c641d39961",
        "estimators": "da79e8cc01c18e38",
        "scenario": "e0bd60feefdfdf42",
    }


@pytest.mark.parametrize("gain", [2.0, -0.5])
def test_a_users_own_estimator_has_numeric_fields_of_any_name(gain):
    class Scaled(jc.Estimator):
        gain: float
        load: float

        def from_spectrum(self, spectrum):
            gain = numeric_field(self, "gain", spectrum)
            assert self.load.dtype == np.float32
            return blend(spectrum, gain**2, load=0.0)

    x = X.astype("c8")
    np.testing.assert_allclose(
        Scaled(gain, 1.0)(x).matrix(), gain**2 * ref.covariance(x), atol=1e-4
    )
    assert np.isnan(Scaled(np.inf, 1.0)(x).eigenvalues).all()


def test_a_declared_field_has_its_range_and_varies_by_cell_in_a_scan(rng):
    class Loaded(jc.Estimator):
        level: float = parameter(checks.POWER_RANGE)

        def from_spectrum(self, spectrum):
            return blend(spectrum, 1.0, load=numeric_field(self, "level", spectrum) / spectrum.unit)

    cube, levels = ref.normal(rng, (2, 12, 3)), rng.uniform(1, 9, 12)
    got, wanted = (
        jc.scan(cube, cube[0, 0], estimator, train=2, guard=1)
        for estimator in (
            learning.Unconstrained.of(Loaded(levels[0])).constrained(),
            jc.DiagonalLoading(levels[0]),
        )
    )
    np.testing.assert_allclose(got, wanted)
    got, wanted = (
        jc.scan(cube, cube[0, 0], kind(levels), train=2, guard=1)
        for kind in (Loaded, jc.DiagonalLoading)
    )
    np.testing.assert_allclose(got, wanted)
    with pytest.raises(ValueError, match="level must be a positive"):
        Loaded(-1.0)
