"""`jaxcov inspect` suggests the right command, or says that it cannot tell."""

import shlex

import numpy as np
import pytest

from jaxcov.cli import main
from tests import captures
from tests.captures import profile


def inspected(capsys, path):
    """The suggested flags, and whether anything could not be told."""
    assert main(["inspect", str(path)]) == 0
    lines = capsys.readouterr().out.splitlines()
    commands = [shlex.split(line) for line in lines if line.startswith("  jaxcov detect")]
    flags = " ".join(commands[0][3:-2]).replace(f"{path.parent}/", "") if commands else ""
    return flags, any(line.startswith("cannot tell") for line in lines)


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("awr2243/adc_data_1.bin", "--config adc_data_1_LogFile.txt"),
        ("awr2243/adc_data_1_LogFile.txt", "--config adc_data_1_LogFile.txt"),
        ("infineon/still/radar.npy", "--config config.json"),
        ("infineon/walker/radar.npy", "--config config.json"),
        ("infineon/walker/config.json", "--config config.json"),
        ("openradar/simple_frame_1.npy", "--axes pulse,sample --signed"),
        ("openradar/two_movers.npy", "--axes pulse,channel,sample"),
        ("road/000012.mat", "--axes sample,pulse,channel,tx"),
        ("acconeer/corner-reflector.h5", ""),
        ("ipix/ipix_17_clutter.npy", ""),
        ("lofar/20170621_072634_sb350_xst.dat", ""),
        ("matlab/matjl_v7_complex.mat", ""),
        ("mountaintop/t38pre01v1_cpi_6.mat", ""),
    ],
)
def test_measured_recordings(data, capsys, name, flags):
    assert inspected(capsys, data / name) == (flags, not flags)


def test_a_capture_alone_shows_its_lanes_and_not_its_frames(data, tmp_path, capsys):
    flags, is_unsure = inspected(capsys, data / "dca1000/test_one_frame_payload.bin")
    assert flags.startswith("--lanes 2 ") and flags.endswith("--q-first") and is_unsure
    capture, config, _ = captures.write(tmp_path, profile(reordered=True, q_first=False))
    config.unlink()
    flags, is_unsure = inspected(capsys, capture)
    assert flags.startswith("--lanes 2 --reordered --shape -1,128,4,64 ") and is_unsure


def test_rival_configurations_are_not_chosen_between(tmp_path, capsys):
    capture, _, _ = captures.write(tmp_path, profile())
    (tmp_path / "faster.cfg").write_text(captures.cfg(profile(idle=50)))
    assert inspected(capsys, capture) == ("", True)
    (tmp_path / "run.lua").write_text(captures.lua(profile()))
    assert inspected(capsys, capture) == ("--config run.lua", False)


def test_the_same_scene_in_other_orders(data, tmp_path, capsys):
    cube = np.load(data / "openradar/two_movers.npy")[:96]
    by_antenna = cube.reshape(96, 2, 4, 128)
    twice = np.stack([cube[:48], cube[48:]])
    for array, axes in (
        (by_antenna, "pulse,tx,channel,sample"),
        (by_antenna.transpose(1, 2, 0, 3), "tx,channel,pulse,sample"),
        (twice.swapaxes(1, 2), "frame,channel,pulse,sample"),
        (cube.T, ""),
        (np.fft.fft(cube * np.hanning(128)), ""),
    ):
        np.save(tmp_path / "a.npy", array)
        assert inspected(capsys, tmp_path / "a.npy") == (f"--axes {axes}" if axes else "", not axes)


def test_a_file_is_told_by_its_contents(tmp_path, capsys):
    (tmp_path / "settings").write_text(captures.cfg(profile()))
    assert inspected(capsys, tmp_path / "settings") == ("--config settings", False)
    with (tmp_path / "cube.json").open("wb") as file:
        np.save(file, captures.as_frames(captures.simulate(profile()))[0])
    assert inspected(capsys, tmp_path / "cube.json") == ("--axes pulse,channel,sample", False)
    (tmp_path / "receiver.json").write_text('{"format": 1}')
    assert main(["inspect", str(tmp_path / "receiver.json")]) == 1
    assert "no radar's configuration" in capsys.readouterr().err
