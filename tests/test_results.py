"""Writing a recording's results from Python."""

import warnings

import jax
import numpy as np
import pytest

import jaxcov
from jaxcov.pipeline import Pipeline
from jaxcov.results import write_results
from tests import scenes
from tests.commands import jaxcov as command
from tests.commands import table

pytestmark = pytest.mark.usefixtures("single_precision", "unoptimised")


@pytest.mark.slow
def test_a_receiver_that_meets_other_interference_warns_and_still_writes(tmp_path):
    rng, shape = np.random.default_rng(0), (16, 4, 64)
    frames = np.stack([scenes.frame(rng, [(20, 3, 10, 5)], shape) for _ in range(12)])
    receiver = Pipeline(pfa=1e-4, train=8, detector=jaxcov.amf, cfar="os").fit(frames)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        results = write_results(receiver, frames, tmp_path)
    assert (results.strongest[0]["range_bin"], results.strongest[0]["doppler_bin"]) == (20, 3)

    spikes = np.exp(1.5 * rng.normal(size=(12, 16, 1, 64)))
    spiky = np.fft.ifft2(np.fft.fft2(frames, axes=(1, 3)) * spikes, axes=(1, 3))
    with pytest.warns(UserWarning, match="the interference differs"):
        results = write_results(receiver, spiky.astype(np.complex64), tmp_path)
    assert len(table(tmp_path / "detections.csv")) == results.detections > 100


@pytest.mark.slow
def test_the_detections_alone_are_the_same_rows_and_old_maps_are_named(rng, tmp_path, capsys):
    np.save(path := tmp_path / "frame.npy", scenes.frame(rng, [(20, 3, 10, 5)], (16, 4, 64)))
    detect = "detect", path, "--axes pulse,channel,sample --out"
    assert command(*detect, tmp_path / "all") == 0
    rows = table(tmp_path / "all/detections.csv")
    assert command(*detect, tmp_path / "rows", "--detections-only") == 0
    assert [file.name for file in (tmp_path / "rows").iterdir()] == ["detections.csv"]
    assert table(tmp_path / "rows/detections.csv") == rows != []
    assert "earlier run" not in capsys.readouterr().err
    assert command(*detect, tmp_path / "all", "--detections-only") == 0
    assert "earlier run" in capsys.readouterr().err


@pytest.mark.slow
def test_blank_frames_are_named_and_many_echoes_at_rest_are_no_flood(rng, tmp_path):
    walls = [(cell, 0, 7 * cell % 100 - 50, 25) for cell in range(6, 240, 12)]
    frames = np.stack([scenes.frame(rng, walls, (6, 4, 256)) for _ in range(30)])
    receiver = Pipeline().fit(frames)
    frames[26:] = 0
    with pytest.warns(UserWarning) as said:
        results = write_results(receiver, frames, tmp_path, maps=False)
    assert results.detections >= 26 * len(walls)
    (warning,) = said
    assert "blank frames, whose samples never change, in frames 26 to 29" in str(warning.message)


@pytest.mark.slow
def test_frames_whose_rows_are_made_together_get_their_own(rng):
    crowds = [[(20, 3, -30, 20), (20, 3, 25, 15), (40, -2, 9 * i, 10)][: i % 4] for i in range(11)]
    frames = np.stack([scenes.frame(rng, targets, (16, 8, 64)) for targets in crowds])
    receiver = Pipeline(pfa=1e-8).fit(frames)
    maps = receiver(frames)
    together = receiver.rows(maps)
    for i, targets in enumerate(crowds):
        alone = receiver.rows(jax.tree.map(lambda values, i=i: values[i], maps))
        assert len(alone) == len(targets)
        own = [row | {"frame": 0} for row in together if row["frame"] == i]
        assert own == [pytest.approx(row) for row in alone]
