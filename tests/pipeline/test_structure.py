"""`fit` takes `Autoregressive` where added targets confirm it, and nowhere else."""

import numpy as np
import pytest

import jaxcov
from benchmarks.recordings import simulated
from jaxcov import files
from jaxcov.pipeline import Pipeline, Radar
from jaxcov.pipeline.fitting import held_out, structure
from tests import commands, scenes
from tests import reference as ref

pytestmark = pytest.mark.usefixtures("single_precision")
slow = pytest.mark.slow


def jammed_frames(count, seed):
    """Frames of (16 pulses, 4 channels, 64 cells), so that STAP has fewer snapshots than N."""
    return simulated("ridge and jammers", count, seed).frames[:, :, :4, :64].astype("c8")


@slow
def test_stap_under_jamming_adopts_it_and_gains_for_no_more_false_alarms(tmp_path, monkeypatch):
    settings = {"radar": Radar(compressed=True), "adapt": "both", "pfa": 1e-3}
    receiver = Pipeline(**settings).fit(jammed_frames(4, 0))
    files.save_receiver(tmp_path / "receiver.json", receiver)
    receiver = files.load_receiver(tmp_path / "receiver.json")
    assert receiver.estimator.channels == 4
    assert "Autoregressive" in receiver.describe() and "added targets" in receiver.describe()

    other_order = receiver.with_trainable({"estimator": jaxcov.Autoregressive(4, order=1)})
    assert receiver.is_calibrated and not other_order.is_calibrated

    later = jammed_frames(48, 1)
    monkeypatch.setattr(structure, "MIN_HELD_OUT_DB", np.inf)
    plain = Pipeline(**settings).fit(jammed_frames(4, 0))
    alarms = [(r(later).level_db > r.threshold_db).sum() for r in (plain, receiver)]
    assert alarms[1] < 1.5 * alarms[0]

    echo = np.exp(2j * np.pi * (-6 / 16 * np.arange(16)[:, None] + 0.02 * np.arange(4)))
    later[..., 30] += np.geomspace(0.5, 8, len(later))[:, None, None] * echo  # over 24 dB
    found = [(r(later).level_db[:, 2, 30] > r.threshold_db).mean() for r in (plain, receiver)]
    assert found[1] > found[0] + 2 / 24  # which is 2 dB


@slow
@pytest.mark.parametrize("name", ["noise", "sea, calm"])
def test_it_is_not_even_compiled_where_it_cannot_pay(monkeypatch, name):
    monkeypatch.delattr(structure, "better_of")
    case = simulated(name, 4)
    receiver = Pipeline(radar=case.radar, adapt="pulses").fit(case.frames)
    assert isinstance(receiver.estimator, jaxcov.AutoFNE)


@slow
def test_a_wrong_forecast_is_overruled_by_the_added_targets(monkeypatch):
    """Pulses of unequal gain are not stationary, though their covariance is steady."""
    monkeypatch.setattr(structure, "MIN_HELD_OUT_DB", -np.inf)
    rng = np.random.default_rng(0)
    clutter = 100 * ref.normal(rng, (8, 1, 1, 128)) * np.exp(1j * rng.normal(0, 0.3, (16, 1, 1)))
    frames = clutter + ref.normal(rng, (8, 16, 1, 128))
    receiver = Pipeline(radar=Radar(compressed=True), adapt="pulses").fit(frames)
    assert isinstance(receiver.estimator, jaxcov.AutoFNE)
    assert "added targets" not in receiver.describe()


@pytest.mark.parametrize(
    ("gained", "lost", "is_won"), [(20, 2, True), (8, 0, False), (0, 0, False)]
)
def test_a_lead_must_stand_out_from_chance(gained, lost, is_won):
    by_default = np.repeat([False, True, True], [gained, lost, 30])
    by_rival = np.repeat([True, False, True], [gained, lost, 30])
    assert structure.is_clear_lead(by_rival, by_default) == is_won


@pytest.mark.parametrize("channels", [1, 3])
def test_the_forecast_s_band_inverts_a_true_autoregressive_process(rng, channels):
    over_pulses = jaxcov.simulation.ground_clutter(8, 40.0, 0.9) * np.outer(
        *(np.exp(sign * 0.5j * np.arange(8)) for sign in (1, -1))
    )
    truth = np.kron(over_pulses, np.eye(channels) + 0.5)
    x = ref.normal(rng, (1, 20_000, 8 * channels)) @ np.linalg.cholesky(truth).T
    inverse = held_out._banded_inverse(x, jaxcov.Autoregressive(channels))
    assert ref.error(inverse[0], np.linalg.inv(truth).T) < 0.05


def test_a_given_one_must_suit_the_snapshots(rng):
    frame = scenes.frame(rng, [], (16, 8, 64))
    with pytest.raises(ValueError, match="puts 8 channels in each pulse"):
        Pipeline(estimator=jaxcov.Autoregressive(2)).fit(frame)


@slow
@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("autoregressive", "Autoregressive of order 7, across pulses ("),
        ("autoregressive --adapt both --order 2", "of order 2, across pulses and channels"),
        ("autoregressive --adapt channels", "harmful across real antennas"),
        ("pretrained", "LearnedToeplitz across channels"),
    ],
)
def test_the_command_finds_a_target_with_either(rng, tmp_path, capsys, flags, words):
    np.save(path := tmp_path / "frame.npy", scenes.frame(rng, [(20, 3, 15, -8)], (16, 4, 64)))
    axes = "--axes pulse,channel,sample"
    assert commands.jaxcov("detect", path, axes, "--estimator", flags, "--out", tmp_path) == 0
    assert words in "".join(capsys.readouterr())
    strongest = commands.table(tmp_path / "detections.csv")[0]
    assert (int(strongest["range_bin"]), int(strongest["doppler_bin"])) == (20, 3)
