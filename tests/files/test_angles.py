"""Tensors that have had an angle FFT, and what `inspect` and `detect` make of other layouts."""

import numpy as np
import pytest

from jaxcov import files
from jaxcov.pipeline import Radar
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.fitting import domain
from tests import scenes
from tests.commands import jaxcov, table
from tests.files.test_inspect import inspected
from tests.pipeline.test_cells import cube_of, hann

pytestmark = pytest.mark.usefixtures("single_precision")
TARGETS = [(40, 5, 20, -5), (20.4, 0, 5, 5), (57.3, 0, -40, 5)]


@pytest.fixture
def frame(rng):
    return scenes.frame(rng, TARGETS, (32, 8, 128))


def beams_of(cube, size, taper=np.ones):
    return np.fft.fftshift(
        np.fft.fft(cube * taper(cube.shape[1])[:, None], size, axis=1), 1
    ).astype("c8")


def saved(folder, array):
    np.save(folder / "a.npy", array)
    return folder / "a.npy"


@pytest.mark.parametrize("size", [8, 12, 64, 181])
@pytest.mark.parametrize("taper", [np.ones, hann])
def test_the_antennas_come_back(frame, tmp_path, size, taper):
    cube = cube_of(frame, (32, 128))
    recording = files.Recording(
        saved(tmp_path, beams_of(cube, size, taper).T), "range,angle,doppler"
    )
    assert recording.shape == cube.shape and f"{size} angles" in recording.describe()
    np.testing.assert_allclose(recording[0], cube, rtol=0.08, atol=0.01)


def test_rounding_and_a_dead_antenna_leave_their_number(frame, tmp_path):
    cube = cube_of(frame, (32, 128)) * (np.arange(8) != 2)[:, None]
    for size in 8, 64:
        path = saved(tmp_path, np.round(beams_of(cube, size)))
        assert files.Recording(path, "doppler,angle,range").shape == cube.shape


def test_what_cannot_be_undone_is_refused(frame, tmp_path):
    cube = cube_of(frame, (32, 128))
    beams = beams_of(cube, 64)
    in_degrees = (
        np.exp(-1j * np.pi * np.outer(np.sin(np.radians(np.arange(-60, 61))), range(8))) @ cube
    )
    for array, words in (
        (beams[:, 8:56], "cropped"),
        (in_degrees, "degrees"),
        (abs(beams), "the phase"),
    ):
        with pytest.raises(ValueError, match=words):
            files.Recording(saved(tmp_path, array), "doppler,angle,range")
    with pytest.raises(ValueError, match="takes the place of channel"):
        files.Recording(saved(tmp_path, beams), "channel,angle,range")


@pytest.mark.parametrize("size", [8, 64])
def test_beams_that_are_called_channels_are_warned_of(frame, size):
    beams = beams_of(cube_of(frame, (32, 128)), size)
    with pytest.warns(UserWarning, match="name that axis angle"):
        domain.check(beams[None], Design(shape=beams.shape, radar=Radar(range_doppler=True)))


@pytest.mark.parametrize(
    "form", [np.abs, lambda z: np.abs(z) ** 2, lambda z: 20 * np.log10(abs(z))]
)
def test_magnitudes_that_are_called_samples_are_warned_of(frame, form, tmp_path, capsys):
    magnitudes = form(cube_of(frame, (32, 128)))
    with pytest.warns(UserWarning, match="magnitudes or dB"):
        domain.check(magnitudes[None], Design(shape=frame.shape, real=True))
    assert inspected(capsys, saved(tmp_path, magnitudes)) == ("", True)
    assert not domain.looks_like_magnitudes(np.round(4 * frame.real + 2048)[None])


def test_inspect_is_right_or_cannot_tell(rng, frame, tmp_path, capsys):
    by_antenna = frame.reshape(32, 2, 4, 128)
    cube = cube_of(frame, (32, 128))
    noise = scenes.frame(rng, [], (32, 8, 128))
    centred = " --doppler-order centred"
    for array, axes in (
        (by_antenna.transpose(3, 0, 2, 1), "sample,pulse,channel,tx"),
        (by_antenna.transpose(0, 3, 2, 1), "pulse,sample,channel,tx"),
        (noise.reshape(32, 2, 4, 128).transpose(3, 0, 2, 1), ""),
        (np.stack([frame] * 20).T, ""),
        (beams_of(cube, 16).T, "range,angle,doppler" + centred),
        (beams_of(cube, 128).T, "range,angle,doppler" + centred),
        (cube_of(frame, (64, 256)), "doppler,channel,range" + centred),
        (cube_of(noise, (64, 256)), ""),
        (np.fft.fft(noise * hann(128), 256), ""),
    ):
        flags = f"--axes {axes}" if axes else ""
        assert inspected(capsys, saved(tmp_path, array.astype("c8"))) == (flags, not axes)


@pytest.mark.slow
def test_the_command_on_a_cropped_tensor(frame, tmp_path, capsys):
    tensor = beams_of(cube_of(frame, (32, 256), range_taper=np.hamming), 64)[..., 20:200].T
    np.save(tmp_path / "taper.npy", np.hamming(128))
    flags = f"--range-fft 256 --first-range-bin 20 --window hann,{tmp_path}/taper.npy --frames 0:4"
    path = saved(tmp_path, tensor)
    assert jaxcov("detect", path, "--axes range,angle,doppler", flags, "--out", tmp_path) == 0
    assert "stops short, at frame 0" in capsys.readouterr().err
    rows = sorted(
        (int(row["range_bin"]), round(float(row["angle_deg"])))
        for row in table(tmp_path / "detections.csv")
    )
    assert rows == [(41, 5), (80, 20), (115, -40)]
    assert np.load(tmp_path / "maps.npz")["range_bin"][0] == 20
