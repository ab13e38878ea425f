"""`scan` on real cubes: a stride, weights, a window over two axes, and fields that vary by cell."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec
from jax.test_util import check_grads

import jaxcov as jc
from jaxcov import linalg
from jaxcov.detection.windows import Window, training_cells
from tests import reference as ref

pytestmark = pytest.mark.usefixtures("unoptimised")


def amf(cell, training, steering, weights=None, load=0.0):
    weights = np.ones(len(training)) if weights is None else weights
    matrix = (training.T * weights) @ training.conj() / weights.sum() + load * np.eye(len(cell))
    w = np.linalg.solve(matrix, steering)
    return abs(w.conj() @ cell) ** 2 / (w.conj() @ steering).real


def tapered(rng, shape, padding=1):
    taper = np.hanning(shape[1] + 2)[1:-1, None]
    return np.fft.fft(ref.normal(rng, shape) * taper, padding * shape[1], axis=1).astype("c8")


@pytest.mark.parametrize(("train", "guard", "stride"), [(1, 0, 1), (3, 2, 3), (2, 0, 5), (4, 5, 2)])
def test_a_strided_window_has_the_nearest_cells_down_to_the_shortest_range(train, guard, stride):
    least = 2 * guard + 2 + (2 * train - 1) * stride
    with pytest.raises(ValueError, match="too few range cells"):
        Window.of(train, guard, stride).check_fits((least - 1,))
    for length in least, least + 1, least + 9:
        for cell, got in enumerate(
            training_cells(np.arange(length), length, train, guard, stride=stride)
        ):
            allowed = [
                c
                for c in range(length)
                if abs(c - cell) > guard and (abs(c - cell) - guard - 1) % stride == 0
            ]
            assert sorted(sorted(allowed, key=lambda c: abs(c - cell))[: 2 * train]) == list(got)


@pytest.mark.parametrize(("padding", "stride"), [(1, 3), (2, 6)])
def test_the_stride_that_the_warning_names_holds_the_rate(rng, padding, stride):
    cube = tapered(rng, (600 // padding, 128, 8), padding)
    threshold = jc.scm_threshold(1e-3, n=8, k=16)
    with pytest.warns(
        UserWarning, match=f"range cells are correlated.*stride=({stride}|{stride - 1}),"
    ):
        dense = jc.scan(cube, np.ones(8), jc.SCM(), train=8, guard=stride)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        apart = jc.scan(cube, np.ones(8), jc.SCM(), train=8, guard=stride, stride=stride)
    assert (dense > threshold).mean() > 2e-2 and 6e-4 < (apart > threshold).mean() < 1.6e-3


def test_nothing_is_said_of_white_steady_or_traced_cubes(rng):
    white = ref.normal(rng, (3, 24, 4))
    run = lambda cube: jc.scan(cube, np.ones(4), jc.FML(1.0), train=3, guard=0)  # noqa: E731
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for cube in white, white + 30, 0 * white, jnp.asarray(white):
            assert np.isfinite(run(cube)).all()
        jax.jit(run)(tapered(rng, (3, 24, 4)).astype(complex))
    with pytest.warns(UserWarning, match="Doppler cells are correlated"):
        cube = tapered(rng, (24, 32, 2)).swapaxes(0, 1)
        jc.scan(cube, np.ones(2), jc.FML(1.0), train=(2, 2), guard=(1, 1))


def test_weights_are_those_of_the_training_cells(rng):
    cube, steering = ref.normal(rng, (2, 20, 3)), np.ones(3)
    weights = rng.uniform(0.5, 2, 20) * (np.arange(20) != 7)
    cube[:, 7] = np.nan
    got = jc.scan(cube, steering, jc.SCM(), train=3, guard=1, weights=weights)
    for cell, training in enumerate(training_cells(np.arange(20), 20, 3, 1)):
        kept = training[training != 7]
        wanted = amf(cube[1, cell], cube[1, kept], steering, weights[kept])
        np.testing.assert_allclose(got[1, cell], wanted, 1e-9)


def test_a_window_with_no_weight_trains_whole(rng):
    cube, keep = 100 * ref.normal(rng, (24, 3)), abs(np.arange(24) - 12) > 5
    got, wanted = (
        jc.scan(cube, np.ones(3), jc.SCM(), train=3, guard=1, weights=w) for w in (keep, None)
    )
    np.testing.assert_allclose(got[11:14], wanted[11:14])


@pytest.mark.parametrize("stride", [1, 2])
def test_a_rectangle_wraps_in_doppler_and_slides_in_range(rng, stride):
    cube, steering = ref.normal(rng, (2, 9, 21, 3)), np.ones(3)
    got = jc.scan(cube, steering, jc.SCM(), train=(1, 2), guard=(1, 3), stride=stride)
    rows, columns = {1: (range(-2, 3), range(-5, 6)), 2: ((-2, 0, 2), range(-6, 7, 2))}[stride]
    ring = [(d, r) for d in rows for r in columns if abs(d) > 1 or abs(r) > 3]
    training = np.array([cube[1, (8 + d) % 9, 10 + r] for d, r in ring])
    np.testing.assert_allclose(got[1, 8, 10], amf(cube[1, 8, 10], training, steering), 1e-9)

    window = Window.of((1, 2), (1, 3), stride)
    places = window.around(np.arange(9 * 21), (9, 21))
    assert places.shape[1] == window.size == len(ring)
    for index, own in enumerate(places):
        apart = abs(own // 21 - index // 21), abs(own % 21 - index % 21)
        in_guard = (np.minimum(apart[0], 9 - apart[0]) <= 1) & (apart[1] <= 3)
        assert (
            len(set(own)) == len(own) and not in_guard.any() and 0 <= own.min() < own.max() < 9 * 21
        )


class Loaded(jc.Estimator):
    """Its field is not declared."""

    alpha: jax.Array

    def from_spectrum(self, spectrum):
        values = spectrum.values + (self.alpha / spectrum.unit)[..., None]
        return jc.Covariance.from_spectrum(spectrum, values, jnp.ones_like(values))


class Tapered(jc.Estimator):
    """Its field is as long as the range by chance, and does not vary by cell."""

    weights: jax.Array

    def from_spectrum(self, spectrum):
        values = spectrum.values + self.weights.sum() / spectrum.unit[..., None]
        return jc.Covariance.from_spectrum(spectrum, values, jnp.ones_like(values))


def test_fields_of_any_name_vary_by_cell_and_weights_do_not(rng):
    cube, loads = ref.normal(rng, (2, 12, 3)), np.linspace(1, 2, 12)
    run = lambda estimator: jc.scan(cube, np.ones(3), estimator, train=2, guard=1)  # noqa: E731
    np.testing.assert_allclose(run(Loaded(loads)), run(jc.DiagonalLoading(loads)), 1e-9)
    np.testing.assert_allclose(run(Tapered(loads)), run(jc.DiagonalLoading(loads.sum())), 1e-9)


def everything(cube, steering, weights, loads):
    def both(cov, cell, steering):
        return {"amf": jc.amf(cov, cell, steering), "floor": cov.eigenvalues[..., 0]}

    estimator = jc.KnowledgeAided(np.eye(3), jc.DiagonalLoading(loads))
    window = {"train": (1, 1), "guard": (0, 1)}
    return jc.scan(cube, steering, estimator, **window, weights=weights, detector=both)


@pytest.fixture
def arguments(rng):
    shapes = (4, 5, 8, 3), (5, 2, 3)
    return *(ref.normal(rng, shape) for shape in shapes), *rng.uniform(0.5, 2, (2, 4, 1, 8))


def test_all_of_it_together_in_small_chunks(arguments, monkeypatch):
    cube, steering, weights, loads = arguments
    monkeypatch.setattr(linalg, "chunk_length", lambda entries, platform: 7 if entries == 6 else 23)
    got = everything(*arguments)
    assert got["amf"].shape == (4, 5, 8, 2) and got["floor"].shape == (4, 5, 8)
    ring = np.array([(d, r) for d in (1, 2, 3) for r in range(2, 7) if d != 2 or abs(r - 4) > 1]).T
    wanted = amf(
        cube[3, 2, 4], cube[3][tuple(ring)], steering[2, 1], weights[3, 0, ring[1]], loads[3, 0, 4]
    )
    np.testing.assert_allclose(got["amf"][3, 2, 4, 1], wanted, 1e-9)


@pytest.mark.slow
def test_it_shards_maps_and_differentiates(arguments):
    cube, *others = arguments
    wanted = everything(*arguments)["amf"]
    sharding = NamedSharding(
        jax.make_mesh((4,), ("data",), axis_types=(jax.sharding.AxisType.Auto,)),
        PartitionSpec("data"),
    )
    sharded = everything(jax.device_put(cube, sharding), *others)["amf"]
    assert sharded.sharding.is_equivalent_to(sharding, 4) and ref.error(sharded, wanted) < 1e-12
    assert ref.error(jax.vmap(everything, (0, None, 0, 0))(*arguments)["amf"], wanted) < 1e-12
    check_grads(jax.jit(lambda *each: everything(*each)["amf"]), arguments, 1, ["rev"], eps=1e-6)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"train": (1, 2)}, "both train and guard"),
        ({"train": (0, 0), "guard": (1, 1)}, "at least 1"),
        ({"train": (3, 1), "guard": (1, 1)}, "9 Doppler cells, and there are 5"),
        ({"stride": 0}, "stride must be at least 1"),
        ({"stride": 9}, "stride = 9"),
        ({"weights": np.ones(5)}, "last axis of length 1"),
        ({"weights": -np.ones(16)}, "0 or more"),
        ({"weights": np.ones(16), "estimator": lambda x: jc.SCM()(x)}, "weights=w"),
        ({"steering": np.ones((4, 2, 3))}, "leading axes"),
        ({"estimator": jc.FML(np.ones((2, 5, 16)))}, "must broadcast over"),
    ],
)
def test_errors(rng, given, words):
    usual = {"steering": np.ones(3), "estimator": jc.SCM(), "train": 2, "guard": 1}
    with pytest.raises(ValueError, match=words):
        jc.scan(ref.normal(rng, (5, 16, 3)), **usual | given)
