"""The receiver as a JAX function: batches, transformations, gradients, and what it stores."""

import dataclasses
import json

import jax
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxcov as jc
from jaxcov import files, linalg
from jaxcov.detection import maps as map_tools
from jaxcov.files.store.documents import write_document
from jaxcov.pipeline import Pipeline, Radar, Receiver
from jaxcov.pipeline.chain import run_batch
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.stages.compression import range_cells
from jaxcov.pipeline.stages.doppler import doppler_spectra
from tests import reference as ref
from tests import scenes
from tests.reference import check_lowering, dense_statistics, nearest_outside_guard

pytestmark = pytest.mark.usefixtures("single_precision", "unoptimised")
SMALL = 8, 4, 44
LIMITS = {"threshold_db": 9.0, "conventional_db": 9.0, "confirm_db": 11.0, "pfa": 1e-4}
BLOCKS = {"block": 8, "train": 12, "stride": 2, "censor": True}


def receiver_of(estimator=None, blend=0.5, **options):
    design = Design(**{"shape": SMALL, **BLOCKS} | options)
    estimator = estimator or jc.FNE(1.0, 30.0)
    return Receiver(estimator=estimator, design=design, blend=blend, local=0.7, **LIMITS)


@pytest.fixture(scope="module")
def frames():
    rng = np.random.default_rng(3)
    return np.stack([scenes.frame(rng, [(9.3 + 7 * i, 2.2, 20, 5)], SMALL) for i in range(4)])


def assert_same(got, wanted):
    for a, b in zip(jax.tree.leaves(got), jax.tree.leaves(wanted), strict=True):
        np.testing.assert_allclose(a, b, atol=2e-2, rtol=1e-3)


def test_a_batch_under_jit_equals_its_frames_and_a_bad_one_spoils_only_itself(frames, monkeypatch):
    receiver, frames = receiver_of(), frames.copy()
    frames[1, 2, 3, 4], frames[2] = np.nan, 0
    alone = [receiver(frame) for frame in frames]
    wanted = jax.tree.map(lambda *maps: np.stack(maps), *alone)
    assert np.argwhere(wanted.detected).tolist() == [[0, 6, 9], [3, 6, 30]]
    assert np.isnan(wanted.level_db[1]).all() and np.isfinite(wanted.level_db[[0, 2, 3]]).all()
    assert (wanted.level_db > wanted.threshold_db)[wanted.detected].all()
    monkeypatch.setattr(linalg, "chunk_length", lambda entries: 3)  # so that both loops run
    jax.clear_caches()
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        got = jax.jit(lambda r, x: r(x))(receiver, frames.reshape(2, 2, *SMALL))
    assert_same(jax.tree.map(lambda a: a.reshape(4, *a.shape[2:]), got), wanted)
    assert [row["frame"] for row in receiver.rows(got)] == [0, 3]
    jax.clear_caches()


@pytest.mark.slow
def test_vmap_and_sharded_frames(frames):
    receiver = receiver_of()
    wanted = jax.tree.map(lambda *maps: np.stack(maps), *map(receiver, frames))
    assert_same(jax.vmap(receiver)(frames), wanted)
    sharding = NamedSharding(Mesh(np.array(jax.devices()), ("frames",)), PartitionSpec("frames"))
    got = receiver(jax.device_put(frames, sharding))
    assert got.level_db.sharding.is_equivalent_to(sharding, 3)
    assert_same(got, wanted)
    assert jax.eval_shape(receiver, frames[:0]).level_db.shape == (0, 8, 44)


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param(
            {"adapt": "pulses", "steps": 3, "remove_static": True}, marks=pytest.mark.slow
        ),
        pytest.param(
            {"shape": (16, 4, 44), "cfar": "cross", "scale_free": True}, marks=pytest.mark.slow
        ),
        pytest.param({"adapt": "both", "steps": 3}, marks=pytest.mark.slow),
        pytest.param({"estimator": jc.AutoFNE(0.1)}, marks=pytest.mark.slow),
    ],
    ids=ref.label,
)
def test_gradients_match_finite_differences(frames, rng, options):
    shape = options.get("shape", SMALL)
    weights = rng.standard_normal((3, shape[0], 44))
    frame = frames[0] if shape == SMALL else scenes.frame(rng, [(9.3, 2.2, 20, 5)], shape)

    def loss(receiver, frame):
        maps = receiver(frame)
        return (weights * jax.numpy.stack([maps.level_db, maps.power_db, maps.angle_deg])).sum()

    with jax.enable_x64(True):
        point = receiver_of(**options), frame
        gradient = jax.jit(jax.grad(loss, (0, 1)))(*point)
        still = jax.tree.map(np.zeros_like, point)
        fields = jax.tree.map(lambda value: rng.uniform(0.5, 1) * value, point[0])
        for direction in (fields, still[1]), (still[0], ref.normal(rng, shape)):
            wanted = ref.central_difference(jax.jit(loss), point, direction, 1e-7)
            assert ref.pairing(gradient, direction) == pytest.approx(wanted, rel=1e-4)
        assert abs(wanted) > 0.1 and gradient[0].blend != 0


def test_it_lowers_for_a_gpu(frames):
    text = check_lowering(receiver_of(jc.AutoFNE()), "cuda", frames.astype("c8"))
    # Newer JAX spells out `cumsum` as a scan, whose fixed length never makes the host wait.
    functions = [each for each in text.split("func.func") if "@chlo.scan" not in each[:40]]
    assert not any("stablehlo.while" in each for each in functions)


@pytest.mark.parametrize("adapt", ["channels", pytest.param("both", marks=pytest.mark.slow)])
def test_explicit_settings_are_the_plain_scan(frames, adapt):
    """Against dense NumPy: the sliding window, Kelly's statistic and the mean of the neighbours."""
    plain = {"block": 1, "stride": 1, "censor": False, "train": 9, "guard": 2, "angles": 6}
    settings = {"adapt": adapt, "detector": jc.kelly, "cfar": "ca", "window": "none"}
    receiver = receiver_of(radar=Radar(compressed=True), **plain, **settings)
    looks = np.exp(1j * np.pi * np.outer(np.arange(-3, 3) / 3, np.arange(4)))
    tones = np.exp(2j * np.pi * np.outer(np.arange(-4, 4) / 8, np.arange(8)))
    best = np.empty((8, 44))
    for d, r in np.ndindex(best.shape):
        if adapt == "both":
            x, s = frames[0].reshape(32, 44).T, np.kron(tones[d], looks)
        else:
            x, s = np.einsum("p,pcr->rc", tones[d].conj() / 8**0.5, frames[0]), looks
        m = ref.frobenius(ref.covariance(x[nearest_outside_guard(r, 44, 9, 2)]), 1, 30)
        best[d, r] = dense_statistics(m, x[r], s, 18)[1].max()
    around = best[:, [nearest_outside_guard(r, 44, 19, 2) for r in range(44)]].mean(-1)
    level_db = dataclasses.replace(receiver, local=1.0)(frames[0]).level_db
    np.testing.assert_allclose(level_db, 10 * np.log10(best / around), atol=5e-3)


def test_the_factored_filter_bank_of_full_stap_equals_whole_vectors(rng):
    design = Design(shape=SMALL, adapt="both", steps=3, radar=Radar(transmitters=2))
    x, cells = 3 * ref.normal(rng, (2, 12, 32)), ref.normal(rng, (2, 5, 32))
    got = jax.jit(lambda cov: design.mode.filter_bank(cov, cov.solve(cells)))(jc.FNE(1, 9)(x))
    inverse = np.linalg.inv(ref.frobenius(ref.covariance(x), 1, 9))
    bins, angles = np.arange(-13, 11) / 3, np.degrees(np.arcsin(np.arange(-8, 8) / 8))
    s = [scenes.echo(0, d, a, 0, (8, 4, 1), transmitters=2).ravel() for d in bins for a in angles]
    weights = np.conj(s) @ inverse
    assert ref.error(got[0], (weights @ cells.mT).mT) < 1e-5
    assert ref.error(got[1], (weights * s).sum(-1).real) < 1e-5


def test_the_filters_run_alone_on_numpy_and_on_jax(frames):
    design = Design(shape=SMALL, radar=Radar(calibration=[1, 1j, -1, 2]), remove_static=True)

    def spectra(x):
        return doppler_spectra(range_cells(x, design), design)

    wanted = spectra(frames)
    assert isinstance(wanted, np.ndarray) and not wanted[:, 4].any()
    assert np.unravel_index(abs(wanted[0]).argmax(), wanted.shape[1:]) == (6, 9, 3)
    assert ref.error(jax.jit(spectra)(frames), wanted) < 1e-5


@pytest.mark.parametrize(("length", "train", "guard"), [(11, 3, 2), (12, 1, 0), (60, 9, 4)])
def test_the_sliding_order_statistic_with_ties_and_nan(rng, length, train, guard):
    x = rng.integers(1, 9, (11, length)).astype("f4")
    x[0, 4] = np.nan
    around = np.sort(x[:, [nearest_outside_guard(r, length, train, guard) for r in range(length)]])
    for quantile in 0.6, 0.99:
        got = jax.jit(map_tools.background, static_argnums=(1, 2, 3))(x, train, guard, quantile)
        np.testing.assert_array_equal(got, around[..., round(quantile * 2 * train) - 1])


@pytest.mark.parametrize("share", [0.1, 0.9])
def test_a_background_that_skips_zeros_is_that_of_the_other_cells(rng, share):
    x = (rng.integers(1, 99, (19, 40)) * (rng.uniform(size=(19, 40)) > share)).astype("f4")
    windows = x[:, [nearest_outside_guard(r, 40, 6, 2) for r in range(40)]].reshape(-1, 12)
    live = [np.sort(each[each > 0]) if each.any() else np.zeros(1) for each in windows]
    median, mean = (map_tools.background(x, 6, 2, q, skips_zeros=True).ravel() for q in (0.5, None))
    np.testing.assert_array_equal(median, [each[int(5.5 / 12 * len(each))] for each in live])
    np.testing.assert_allclose(mean, [each.mean() for each in live], 1e-6)


def test_the_support(rng):
    a = ref.normal(rng, (11, 5, 3))
    a[0, 1], a[1, 2], a[2, :, 1] = a[0, 4], 0, 0
    rows, columns = jax.jit(linalg.support)(a)
    assert rows[:4].tolist() == [4, 4, 5, 5] and columns[:4].tolist() == [3, 3, 2, 3]


def test_saving_and_loading(frames, tmp_path):
    radar = Radar(positions=np.arange(4) / 2, calibration=[1, 1j, 1, 1], transmitters=2, prf=1e3)
    for receiver in receiver_of(), receiver_of(jc.AutoFNE(2.0), radar=radar, detector=jc.ace):
        files.save_receiver(path := tmp_path / "receiver.json", receiver)
        loaded = files.load_receiver(path)
        assert jax.tree.flatten(loaded) == jax.tree.flatten(receiver)
    files.save_receiver(path, receiver := receiver_of())
    assert_same(files.load_receiver(path)(frames[0]), receiver(frames[0]))
    content = json.loads(path.read_text())["content"]
    for block in 0, 10**9:
        content["design"]["block"] = block
        write_document(path, "receiver", content)
        with pytest.raises(ValueError, match="no valid receiver.*block"):
            files.load_receiver(path)
    with pytest.raises(ValueError, match="not a jaxcov estimator"):
        files.load_estimator(path)
    with pytest.raises(ValueError, match="cannot save the detector"):
        files.save_receiver(path, receiver_of(detector=lambda *a: jc.amf(*a)))


def test_only_the_length_of_compressed_frames_may_differ(frames):
    receiver = receiver_of(radar=Radar(compressed=True))
    assert jax.eval_shape(receiver, frames[..., :40]).level_db.shape == (4, 8, 40)
    with pytest.raises(ValueError, match="too few range cells"):
        receiver(frames[..., :20])
    for other in frames[..., :40], frames.real, frames.swapaxes(1, 2), frames[0, 0]:
        with pytest.raises(ValueError, match="fitted to complex frames.*axis order"):
            receiver_of()(other)


def test_an_estimator_may_have_a_floor_for_each_cell(frames):
    floors = np.where(np.arange(44) < 22, 1.0, 4.0)
    options = {"cfar": "none", "detector": jc.amf, "block": 1}
    got, low, high = (
        run_batch(r.tuning, r.design, frames[:1])[0].level_db
        for r in (receiver_of(jc.FML(f), **options) for f in (floors, 1.0, 4.0))
    )
    np.testing.assert_allclose(got, np.where(floors == 1, low, high), atol=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: Pipeline(radar=Radar(positions=np.arange(5))).fit(x), "5 rows.*4 channels"),
        (lambda x: Pipeline(radar=Radar(transmitters=3)).fit(x), "3 equal groups"),
        (lambda x: Pipeline(radar=Radar(positions=[[0, y] for y in range(4)])).fit(x), "along x"),
        (
            lambda x: Pipeline(radar=Radar(positions=[0, 1e3 / 3**0.5, 1e5 / 7**0.5, 1e5])).fit(x),
            "in wavelengths",
        ),
        (lambda x: Pipeline(remove_static=True).fit(x[:, :2]), "3 pulses"),
        (lambda x: Pipeline().fit(x * np.nan), "NaN or Inf"),
        (lambda x: Pipeline().fit(x[0, 0]), r"\(pulse, channel, sample\)"),
        (lambda x: Pipeline()(x), "call the receiver"),
        (lambda x: Radar(positions=np.ones((3, 8))), "Transpose"),
        (lambda x: Radar(calibration=[0, 0]), "not all zero"),
    ],
)
def test_errors(frames, call, message):
    with pytest.raises(ValueError, match=message):
        call(frames)
