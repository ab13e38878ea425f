"""TI configurations: what they mean, however they are saved, and what is refused."""

import csv
import dataclasses
import functools
import warnings

import numpy as np
import pytest

from jaxcov import files
from jaxcov.cli import main
from tests import captures
from tests.captures import TARGET, cfg, profile, studio

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ODS = {"start": 60, "tx": (0, 1, 2), "board": "6843ods"}
# What each public configuration says, read by eye and not by the parser.
PUBLIC = {
    "dca1000/xwr18xx_profile.cfg": profile(
        idle=429, ramp=57.14, slope=70, samples=256, rate=5209, loops=16
    ),
    "ti/1843_RadVel_10Hz.cfg": profile(
        idle=293, ramp=44, slope=80, samples=63, rate=2100, loops=115
    ),
    "ti/1843_vel_sr.cfg": profile(
        idle=120, ramp=114.29, slope=35, samples=200, rate=2107, loops=40
    ),
    "ti/6843_RadVel_ods_10Hz.cfg": profile(
        start=60, idle=200, ramp=44, slope=80, samples=63, rate=2100, loops=100, tx=(0, 1, 2)
    ),
    "ti/RadCloud.cfg": profile(ramp=100, slope=35, loops=40, tx=(0,), lanes=4, interleaved=True),
}


def read(tmp_path, text, board=None):
    path = tmp_path / "a.cfg"
    path.write_bytes(text.encode() if isinstance(text, str) else text)
    return files.read_config(path, board)


def detect(tmp_path, capture, config, *flags):
    out = tmp_path / "out"
    command = ["detect", capture, "--config", config, "--out", out, "--pfa", "1e-7", *flags]
    with warnings.catch_warnings():
        warnings.simplefilter("default")
        assert main(list(map(str, command))) == 0
    with (out / "detections.csv").open() as file:
        return [as_numbers(row) for row in csv.DictReader(file)]


def as_numbers(row):
    return {column: float(text) for column, text in row.items()}


def assert_found(rows, target, frames=2):
    assert [row["frame"] for row in rows] == list(range(frames))
    limits = {"range_m": 0.01, "velocity_m_s": 0.01, "angle_deg": 0.5, "elevation_deg": 1.0}
    for row in rows:
        for name, limit in limits.items():
            assert row.get(name, 0.0) == pytest.approx(target[name], abs=limit), name


@pytest.mark.parametrize(
    "name",
    [name if "Cloud" in name else pytest.param(name, marks=pytest.mark.slow) for name in PUBLIC],
)
def test_public_configurations_alone_give_physical_units(tmp_path, data, capsys, name):
    settings = PUBLIC[name]
    target = TARGET | {"velocity_m_s": -0.62}
    samples = captures.simulate(settings, targets=[target], amplitude=40)
    if "ods" in name:
        samples = samples * np.array([1, -1, 1, -1])[:, None]  # as its calibration says
    (tmp_path / "run_Raw_0.bin").write_bytes(captures.words(settings, samples))
    assert_found(detect(tmp_path, tmp_path / "run_Raw_0.bin", data / name), target)
    said = capsys.readouterr()
    assert f"2 frames of {settings.loops} chirps x {4 * len(settings.tx)} channels" in said.out
    assert ("--board" in said.err) == ("ods" in name) == ("warning" in said.err)
    assert ("range resolution 0.0436 m" in said.out) == ("xwr18xx" in name)


@pytest.mark.parametrize(
    "board",
    [
        "6843aop",
        pytest.param("1843", marks=pytest.mark.slow),
        pytest.param("6843ods", marks=pytest.mark.slow),
    ],
)
def test_boards_give_azimuth_and_elevation(tmp_path, capsys, single_precision, board):
    settings = profile(**ODS | {"board": board, "tx": (0, 2, 1), "bits": 12})
    target = TARGET | {"elevation_deg": 14.0}
    capture, config, _ = captures.write(tmp_path, settings, targets=[target], amplitude=40)
    assert_found(detect(tmp_path, capture, config, "--board", board), target)
    assert "warning" not in capsys.readouterr().err


@pytest.mark.slow
def test_calibration_bias_and_a_flag_that_overrides(tmp_path, rng):
    errors = np.exp(1j * rng.uniform(-3, 3, (3, 4)))  # of each transmitter with each receiver
    gains = " ".join(f"{gain.real:.5f} {gain.imag:.5f}" for gain in 1 / errors.ravel())
    settings = profile(tx=(2, 0), extra=f"compRangeBiasAndRxChanPhase .07 {gains}")
    samples = captures.simulate(settings, targets=[TARGET | {"range_m": 1.97}], amplitude=40)
    samples = np.round(samples * errors[[2, 0], :, None])
    (tmp_path / "a.bin").write_bytes(captures.words(settings, samples))
    (tmp_path / "a.cfg").write_text(cfg(settings))
    assert_found(detect(tmp_path, tmp_path / "a.bin", tmp_path / "a.cfg"), TARGET)
    rows = detect(tmp_path, tmp_path / "a.bin", tmp_path / "a.cfg", "--slope", "30e12")
    assert_found(rows, TARGET | {"range_m": 2 * 1.97 - 0.07})


def test_no_board_is_never_assumed_in_silence_where_it_matters(tmp_path):
    with pytest.warns(UserWarning, match="1642's; on 1843, .* raised.*--board"):
        read(tmp_path, cfg(profile(tx=(0, 1), platform="")))
    with pytest.warns(UserWarning, match="1843's; on 1843aop.*--board"):
        assumed = read(tmp_path, cfg(profile(tx=(0, 1, 2), platform="")))
    assert assumed.radar == read(tmp_path, cfg(profile(tx=(0, 1, 2))), "AWR1843BOOST").radar
    positions = np.array(read(tmp_path, cfg(profile())).radar.positions)
    wavelength_mm = 1e3 * captures.LIGHT / 78.38e9  # 23 us into a ramp of 60 MHz/us
    assert positions[:, 0] == pytest.approx(1.9 * np.arange(8) / wavelength_mm)
    with pytest.raises(ValueError, match="no transmitter 3"):
        read(tmp_path, cfg(profile()), "1642")
    with pytest.raises(ValueError, match="unknown board"):
        read(tmp_path, cfg(profile()), "6843")


def test_stated_geometry_agrees_with_the_board(tmp_path):
    extra = "antGeometry0 0 0 -1 -1 -2 -2 -3 -3 -2 -2 -3 -3\n"
    extra += "antGeometry1 0 -1 -1 0 0 -1 -1 0 -2 -3 -3 -2\nantPhaseRot" + " 1 -1 -1 1" * 3
    board = read(tmp_path, cfg(profile(**ODS)), "IWR6843ISK-ODS")
    assert read(tmp_path, cfg(profile(**ODS, extra=extra))).radar == board.radar


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("channelCfg 15 5 0", "channelCfg 15 5"),
        ("channelCfg 15 5 0", "channelCfg 15 5 0 1 1"),
        ("32 0 100", "32 0 1 100"),  # SDK 4 puts the samples before the period
        ("sensorStart", "bpmCfg -1 0 1 1"),
        ("sensorStart", "bpmCfg 0 1 1"),
    ],
)
def test_each_sdks_form_of_a_line_means_the_same(tmp_path, old, new):
    text = cfg(profile())
    assert old in text
    assert read(tmp_path, text.replace(old, new)) == read(tmp_path, text)


def test_a_repeated_pattern_is_more_loops(tmp_path):
    twice = read(tmp_path, cfg(profile(tx=(0, 2, 0, 2), loops=16)))
    assert twice == read(tmp_path, cfg(profile()))


@pytest.mark.parametrize("write", [cfg, studio, functools.partial(studio, bare=True)])
@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("\n", "\r").encode("utf-8-sig"),
        lambda text: ("% réglé à 25 °C\n" + text.upper().replace(" ", "\t ")).encode("cp1252"),
        lambda text: text.lower().replace("\n", "\n\n  // a note\n  "),
    ],
)
def test_however_it_is_saved(tmp_path, write, save):
    saved = read(tmp_path, save(write(profile())), "1843")
    assert saved == read(tmp_path, cfg(profile()), "1843")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("Mode 1", "Mode 3", "sub-frames"),
        ("0 1 1 1\nprofile", "0 1 1 5\nprofile", "blocks of 5 chirps"),
        ("32 0 100 1 0", "32 0 100 1", "takes 7 or 8"),
        ("chirpCfg 1 1 0", "chirpCfg 1 1 1", "2 profiles"),
        ("profileCfg 0", "profileCfg 1", "no profileCfg defines"),
        ("frameCfg 0 1", "frameCfg 0 2", "chirp 2, which no chirpCfg"),
        ("channelCfg 15 5", "channelCfg 15 1", "enables only 1"),
        ("adcCfg 2 1", "adcCfg 2 0", "real and one complex"),
        ("64 2000", "640 2000", "after its ramp ends"),
        ("32 0 100", "32 0 5", "period is 5 ms"),
        ("64 2000", "64 2,000", "line 8.*'2,000'"),
        ("64 2000", "2000", "line 8.*14 numbers"),
        ("0 0 0 0 0 4", "0 0 0 0 0 5", "at once"),
        ("0 0 0 0 0 4", "0 9 0 0 0 4", "varies"),
        ("sensorStart", "bpmCfg -1 1 0 1", "BPM"),
        ("sensorStart", "compRangeBiasAndRxChanPhase 0 1 0 1 0", "lists 2 antennas"),
        ("frameCfg", "%frameCfg", "no frameCfg"),
    ],
)
def test_contradictions_are_named(tmp_path, old, new, cause):
    with pytest.raises(ValueError, match=f"a.cfg: .*{cause}"):
        read(tmp_path, cfg(profile()).replace(old, new))


@pytest.mark.parametrize("write", [cfg, studio, captures.log, captures.lua])
def test_mutations_give_frames_or_one_line(tmp_path, rng, write):
    settings = profile(loops=8, samples=16)
    capture, config, _ = captures.write(tmp_path, settings)
    compensation = "compRangeBiasAndRxChanPhase 0" + " 1 0" * 12
    text = write(dataclasses.replace(settings, extra=compensation if write is cfg else ""))
    odd = ["-1", "0", "1e9", "1e-320", "1e400", "nan", "3", "0x", "[]", "{}", "null", "2.5", "\n"]
    outcomes = set()
    warnings.simplefilter("ignore")
    for _ in range(600):
        tokens = text.replace(",", " , ").split(" ")
        for place in rng.choice([i for i, token in enumerate(tokens) if token], 2):
            tokens[place] = rng.choice([*odd, "", tokens[place], rng.choice(tokens)])
        config.write_text(" ".join(tokens)[: rng.integers(8 * len(text))])
        try:
            outcomes.add(np.isfinite(files.Recording(capture, config=config)[0]).all())
        except ValueError as error:
            assert "\n" not in str(error) and str(error).startswith(str(tmp_path))
            outcomes.add("refused")
    assert outcomes == {True, "refused"}
