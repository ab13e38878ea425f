"""`train_receiver` and `jaxcov train`."""

import dataclasses

import jax
import numpy as np
import pytest

from benchmarks import sensitivity, training
from benchmarks.recordings import measured, simulated
from jaxcov import files, learning, simulation
from jaxcov.learning import WeightedFNE, receivers
from jaxcov.learning.variants import varied
from jaxcov.pipeline import Pipeline, Radar
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.fitting.echoes import Echoes, added
from jaxcov.pipeline.stages.compression import range_cells
from jaxcov.pipeline.stages.doppler import doppler_spectra
from tests import reference as ref
from tests import scenes
from tests.commands import jaxcov, table

pytestmark = pytest.mark.usefixtures("single_precision")
SEA = "--axes frame,pulse,channel,range --adapt pulses --pfa 1e-2"


@pytest.mark.parametrize("with_prior", [True, False])
def test_any_weights_give_a_valid_scale_free_estimate(rng, unoptimised, with_prior):
    x = (ref.normal(rng, (8, 4, 6)) * np.logspace(0, 2, 6)).astype("c8")
    x[0], x[1, 2], x[2] = 0, 0, x[2, 0]
    model = WeightedFNE.initial(
        jax.random.key(0), ref.normal(rng, (99, 6)) if with_prior else None, with_prior
    )
    assert ref.error(model(1e-10 * x).eigenvalues[1:] * 1e20, model(x).eigenvalues[1:]) < 1e-3
    for size in 1, 1e6:
        d = jax.tree.map(lambda w, s=size: s * ref.normal(rng, w.shape, "f4"), model)(x).eigenvalues
        assert (d[:, 0] > 0).all() and (d[:, -1] <= 1.001e7 * d[:, 0]).all()


def sea(rng, shape, clutter_db, doppler):
    """Snapshots of 16 pulses, and their covariance."""
    covariance = simulation.sea_clutter(16, clutter_db, 0.95, doppler) + np.eye(16)
    snapshots = ref.normal(rng, (*shape, 16)) @ np.linalg.cholesky(covariance).T
    return snapshots.astype("c8"), covariance


def test_a_prior_is_trusted_only_where_it_explains_the_snapshots(rng, unoptimised):
    pool, _ = sea(rng, (2000,), 30.0, 0.1)
    checked = WeightedFNE.initial(jax.random.key(0), pool, False)
    checked = dataclasses.replace(checked, trust=np.float32(0.7))
    unchecked = dataclasses.replace(checked, doubt=None)
    without = dataclasses.replace(checked, trust=None)
    tones = np.exp(2j * np.pi * np.outer(np.arange(32) / 32, np.arange(16)))

    def losses_db(clutter_db, doppler):
        """The mean SINR loss of the three."""
        x, truth = sea(rng, (20, 32), clutter_db, doppler)
        best = np.einsum("an,nm,am->a", tones.conj(), np.linalg.inv(truth), tones).real
        for estimator in checked, unchecked, without:
            w = np.linalg.solve(np.asarray(estimator(x).matrix(), complex), tones.T).mT
            passed = np.einsum("ban,nm,bam->ba", w.conj(), truth, w).real
            yield 10 * np.log10(best * passed / abs((w.conj() * tones).sum(-1)) ** 2).mean()

    ours, always, never = losses_db(30.0, 0.1)
    assert ours < always + 0.1 and ours < never - 1
    for other_sea in (30.0, -0.2), (-30.0, 0.1), (30.0, 0.2):
        ours, always, never = losses_db(*other_sea)
        assert ours < never + 0.1 and ours < always - 1, other_sea


@pytest.mark.parametrize(
    ("radar", "real", "adapt"),
    [
        (Radar(transmitters=2), False, "both"),
        (Radar(), True, "pulses"),
        (Radar(), False, "channels"),
        (Radar(range_doppler=True, doppler_order="fft"), False, "pulses"),
    ],
)
def test_variants_move_the_scene_and_keep_track_of_a_real_target(rng, radar, real, adapt):
    design = Design(shape=(16, 4, 64), real=real, radar=radar, adapt=adapt)
    echo = Echoes.draw(rng, np.array([20]), design)
    noise = ref.normal(rng, (1, *design.shape), "f8" if real else "c16")
    frames = added(1e-3 * noise, jax.tree.map(lambda a: a[:, None], echo), np.ones((1, 1)))
    is_empty = np.ones((1, 16, design.cells), bool)
    is_empty[0, (echo.row + np.arange(-1, 2)) % 16, 19:22] = False
    moved, is_empty = varied(frames, is_empty, 30, design, rng)
    assert moved.dtype == frames.dtype and moved.shape == (30, *design.shape)
    spectra = doppler_spectra(range_cells(moved, design), design)
    peaks = (abs(spectra) ** 2).sum(-1).reshape(30, -1).argmax(-1)
    assert not is_empty.reshape(30, -1)[np.arange(30), peaks].any()
    assert (len(set(peaks)) > 3) == (adapt != "channels")
    beams = abs(spectra.reshape(30, -1, 4)[np.arange(30), peaks] @ design.beams.conj().T).argmax(-1)
    assert (len(set(beams)) > 3) == (adapt != "pulses")


@pytest.mark.parametrize(
    ("radar", "real"),
    [
        (Radar(slope=-1e12, transmitters=2, calibration=[1, 2j, -1, 0.5]), False),
        (Radar(), True),
        (Radar(chirp_duration=16e-6, slope=6e10, sample_rate=1e6), False),
        (
            Radar(compressed=True, positions=[[0, 0, 0], [0.5, 0, 0], [0, 0, 0.5], [0.5, 0, 0.5]]),
            False,
        ),
    ],
)
def test_added_targets_land_in_their_cells_and_match_a_beam(rng, radar, real):
    design = Design(shape=(8, 4, 64), real=real, radar=radar)
    echoes = Echoes.draw(rng, rng.integers(3, design.cells - 3, 20), design)
    blank = np.zeros((20, *design.shape), float if real else complex)
    frames = added(blank, jax.tree.map(lambda a: a[:, None], echoes), np.ones((20, 1)))
    spectra = doppler_spectra(range_cells(frames, design), design)
    beams = abs(spectra @ design.beams.conj().T).max(-1)
    place = np.arange(20), echoes.row, echoes.cell
    assert (beams[place] > 0.97 * beams.max((1, 2))).all()
    assert (beams[place] > 0.9 * 2 * np.linalg.norm(spectra[place], axis=-1)).all()


@pytest.mark.slow
def test_the_command_gains_on_new_frames_despite_real_targets(tmp_path, capsys, rng):
    case, later = (simulated("sea, spiky", 32, seed) for seed in (0, 1))
    phases = np.exp(2j * np.pi * rng.uniform(size=(32, 1, 1, 1)))
    np.save(
        tmp_path / "x.npy",
        case.frames + phases * (case.echo(30, -4.2, 0) + case.echo(77, 6, 0)) * 30,
    )
    assert jaxcov("train", tmp_path / "x.npy", SEA, "--steps 150 --out", tmp_path / "r.json") == 0
    assert "did not help" not in capsys.readouterr().out and (tmp_path / "r.png").exists()
    trained = files.load_receiver(tmp_path / "r.json")
    fitted = Pipeline(radar=case.radar, adapt="pulses").fit(case.frames)
    threshold, at = sensitivity.level_of_targets(later, trained, sensitivity.adaptive_db, 200)
    needed = sensitivity.needed_db(threshold, at, 200)
    assert np.median(training.needed_db(fitted, later, 200) - needed) > 1
    assert all((at(needed + more) > threshold).all() for more in (6, 20, 40))
    maps = trained(later.frames)
    assert 0.5 < (maps.level_db > maps.threshold_db).mean() / 1e-2 < 2
    for scale in 2.0**-30, 1e7:
        np.testing.assert_array_equal(trained(scale * later.frames).detected, maps.detected)
    assert (
        jaxcov(
            "detect", tmp_path / "x.npy", SEA, "--receiver", tmp_path / "r.json", "--out", tmp_path
        )
        == 0
    )
    assert sum(row["range_bin"] in ("30", "77") for row in table(tmp_path / "detections.csv")) >= 64


@pytest.mark.slow
def test_it_repeats_keeps_its_best_if_interrupted_and_admits_no_gain(
    tmp_path, monkeypatch, capsys, rng
):
    frames = np.stack([scenes.frame(rng, [(20, 3, 10, 5)], (8, 4, 64)) for _ in range(8)])
    advance = receivers.Run.advance

    def interrupted(run, step, *data):
        if step == 6:
            raise KeyboardInterrupt
        return advance(run, step, *data)

    monkeypatch.setattr(receivers.Run, "advance", interrupted)
    monkeypatch.setattr(receivers, "MARGIN_DB", -np.inf)
    one, two = (learning.train_receiver(frames, steps=40, seed=3) for _ in range(2))
    assert one.interrupted and len(one.loss) == 6 and one.receiver.network is not None
    np.testing.assert_equal(*(jax.device_get(jax.tree.leaves(each)) for each in (one, two)))

    monkeypatch.setattr(receivers, "MARGIN_DB", 30)
    np.save(tmp_path / "x.npy", frames)
    flags = "--axes frame,pulse,channel,sample --steps 40 --out"
    assert jaxcov("train", tmp_path / "x.npy", flags, tmp_path / "r.json") == 0
    assert "interrupted after 6 steps" in (out := capsys.readouterr().out) and "did not help" in out
    saved, fitted = files.load_receiver(tmp_path / "r.json"), Pipeline().fit(frames)
    assert saved.network is None and saved.describe() == fitted.describe()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--out x.npy", "replace an input"),
        ("--out .", "names the receiver's file"),
        ("--steps 0 --out r.json", "steps must be at least 1"),
    ],
)
def test_bad_flags_are_refused_before_any_work(tmp_path, monkeypatch, capsys, rng, flags, words):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", ref.normal(rng, (2, 8, 1, 64)))
    assert jaxcov("train x.npy", SEA, flags) == 1 and words in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["x.npy"]


@pytest.mark.slow
def test_ipix_gains_on_the_other_half_of_the_cells(data):
    first, last = training.halves(measured()["IPIX 30"])
    settings = dataclasses.replace(training.pipeline(first), pfa=3e-3)
    trained = learning.train_receiver(first.frames, settings, steps=150).receiver
    before, after = (
        training.needed_db(r, last, 200) for r in (settings.fit(first.frames), trained)
    )
    assert np.median(before - after) > 1.5
    assert 0.5 < (trained(last.frames).level_db > trained.threshold_db).mean() / 3e-3 < 2


@pytest.mark.slow
def test_a_receiver_trained_on_the_calmer_record_fails_softly_on_other_seas(data):
    """With a prior that was never checked, record 30 lost 2 dB and had 17 times the rate."""
    seas = {name: training.halves(measured()[name]) for name in ("IPIX 17", "IPIX 30")}
    seas["weak"] = [training.other_sea("weak", seed) for seed in (0, 1)]
    taught, _ = seas["IPIX 17"]
    trained = learning.train_receiver(taught.frames, training.pipeline(taught)).receiver
    assert trained.is_calibrated
    for name, (first, last) in seas.items():
        fitted = training.pipeline(first).fit(first.frames)
        before, after = (training.needed_db(each, last, 200) for each in (fitted, trained))
        assert np.median(before - after) > (2.8 if name == "IPIX 17" else -1), name
        assert training.realised(trained, last) < 3, name
        assert 0.5 < training.realised(trained.recalibrate(first.frames), last) < 2, name
