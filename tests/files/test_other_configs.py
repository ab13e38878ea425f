"""mmWave Studio's log and script, and Infineon's config.json."""

import dataclasses
import json

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxcov.files import Recording, read_config
from tests import captures
from tests.captures import cfg, log, lua, profile
from tests.files.test_config import read

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("write", [log, lua])
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"lanes": 4, "interleaved": True, "q_first": False, "bits": 12, "frames": 9},
        {"start": 60.25, "slope": 10, "tx": (2, 0, 1), "rx": (0, 3), "real": True},
        {"complex_2x": True},
    ],
    ids=str,
)
def test_each_says_what_the_cfg_does(tmp_path, write, changes):
    settings = profile(**changes)
    found = read(tmp_path, write(settings), "1843")
    wanted = read(tmp_path, cfg(settings), "1843")
    assert dataclasses.replace(found, radar=wanted.radar) == wanted
    for name in "slope", "sample_rate", "carrier", "prf", "positions", "transmitters":
        rounding = 2e-3 if name == "slope" else 2e-5  # a log counts the slope in 36 or 48 kHz/us
        np.testing.assert_allclose(
            getattr(found.radar, name), getattr(wanted.radar, name), rounding
        )


def test_a_real_capture_and_its_log(data):
    folder = data / "awr2243"
    recording = Recording(folder / "adc_data_1.bin", config=folder / "adc_data_1_LogFile.txt")
    assert (len(recording), recording.shape) == (100, (6, 4, 256))
    assert recording.radar.slope == pytest.approx(29.982e12, rel=1e-4)  # Studio's default
    assert recording.doubts(recording.radar) == []
    chirps = np.concatenate(list(recording))
    profile_db = 10 * np.log10((abs(np.fft.fft(chirps * np.hanning(256))) ** 2).sum((0, 1)))
    for peak in 2, 15, 22:
        assert (
            profile_db[peak] == profile_db[peak - 1 : peak + 2].max() > np.median(profile_db) + 10
        )


def test_a_logs_last_successful_settings_apply(tmp_path):
    failed = log(profile(loops=8)).replace(",0,\n", ",-2,\n")
    text = log(profile(loops=64, tx=(0, 1, 2))) + log(profile()) + failed
    assert read(tmp_path, text, "1843") == read(tmp_path, log(profile()), "1843")
    with pytest.raises(ValueError, match="sub-frames"):
        read(tmp_path, text + "10:00:01: API:AdvancedFrameConfig,2,0,0,0,\n")
    with pytest.raises(ValueError, match="no successful ChannelConfig"):
        read(tmp_path, failed)


FRAME = "ar1.FrameConfig(0, 1, 0, {}, 100, 0, 0, 1)"


@pytest.mark.parametrize(
    "lines",
    [
        FRAME.format("2 + 3 * 2^2 - -(8 / 4)"),
        "N = 8; N = N * 2 " + FRAME.format("N"),
        "local M, N = 'a', 0x10; " + FRAME.format("N"),
        f"if ({FRAME.format(16)} ~= 0) then return end",
        f"function f(a) return a end N = 16 {FRAME.format('N')}",
        f"{FRAME.format(16)} --[==[\n{FRAME.format(8)}\n]==] -- {FRAME.format(4)}",
        f"{FRAME.format(16)} print('{FRAME.format(8)}', [[\n{FRAME.format(4)}]])",
        f"FAST = false if FAST then N = 8 elseif true then N = 16 end {FRAME.format('N')}",
        f"if (partId == 1642) or partId == 0 then {FRAME.format(8)} else {FRAME.format(16)} end",
        f"t = {{N = 8, [2] = 3}} N = 16 for i = 1, #t do print(i .. '') end {FRAME.format('N')}",
    ],
)
def test_what_a_scripts_text_decides(tmp_path, lines):
    assert read(tmp_path, lua(profile(extra=lines)), "1843").shape == (16, 8, 64)


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (FRAME.format("io.read()"), "line 13.*only running.*_LogFile.txt"),
        (f"do return end {FRAME.format(64)}", "lines 12 and 13 .* differently"),
        (f"if failed() then return end {FRAME.format(64)}", "differently"),
        (f"t = {{}} t.N = 64 t = {{N = 32}} {FRAME.format('t.N')}", "only running"),
        (f"N = 8 N, t[1] = 16, 0 {FRAME.format('N')}", "only running"),
        (f"N = 8 for N = 1, 2 do {FRAME.format('N')} end", "only running"),
        (f"x = ready() and {FRAME.format(16)}", "differently"),
        (f"function f() {FRAME.format(8)} end {FRAME.format(16)} f()", "differently"),
        ("if x then ar1.ChirpConfig(0, 1, 0, 0, 0, 0, 0, 1, 0, 0) end", "the last to set"),
        ("dofile('site.lua')", "line 13 reaches code"),
        ("frame = ar1.FrameConfig frame(0, 1, 0, 8, 100, 0, 0, 1)", "line 13 reaches code"),
        (f"ar1.StartFrame() {FRAME.format(16)}", "after the radar has started"),
        (f"os.exit() {FRAME.format(16)}", "differently"),
        ("if x then ar1.CaptureCardConfig_Mode(1, 1, 1, 2, 3, 30) end", "may or may not call"),
        ("_G['N'] = 4", "line 13 reaches code"),
        (f"if ready() then {FRAME.format(16)} end", "lines 12 and 13 .* differently"),
        (f"N = 8 if ready() then N = 16 end {FRAME.format('N')}", "only running"),
        (f"function f() N = 8 end N = 16 f() {FRAME.format('N')}", "only running"),
        (f"N = 1 while true do N = N + 1 end {FRAME.format('N')}", "only running"),
        (f"N = 16 do local N = 8 end {FRAME.format('N')}", "only running"),
        (FRAME.format("9^9^9^9"), "only running"),
        ("ar1.FrameConfig(0, 1)", "has 2 arguments"),
        ("ar1.ProfileConfig_mult(1)", "cascade"),
        ("if x then", "ends inside 'if'"),
        ("end", "line 13: Lua does not allow 'end'"),
        ("x = " + "(" * 5000, "ends inside"),
    ],
    ids=lambda value: value[:30],
)
def test_what_only_running_would_decide_is_refused(tmp_path, lines, cause):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, lua(profile(extra=lines)), "1843")


def test_another_file_may_change_any_variable(tmp_path):
    script = lua(profile()).replace("gain()", "30")
    assert read(tmp_path, "dofile('site.lua')\n" + script, "1843").shape == (32, 8, 64)
    for line in "dofile('site.lua')", "require 'site' SLOPE = 60 adjust()":
        with pytest.raises(ValueError, match="ProfileConfig has an argument that only running"):
            read(tmp_path, script.replace("local SAMPLES", f"{line} local SAMPLES"), "1843")


def test_studio_3s_profile_for_four_transmitters_and_a_single_lane(tmp_path):
    script = """ar1.ChanNAdcConfig(1, 1, 1, 1, 1, 1, 1, 1, 2, 0, 0)
    ar1.LVDSLaneConfig(0, 1, {}, 0, 0, 1, 0, 0)
    ar1.ProfileConfig(0, 77, 90, 5, 50, 1, 2, 3, 4, 5, 6, 7, 8, 40, 0, 128, 8000, 0, 0, 30, 0, 0, 0)
    ar1.ChirpConfig(0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1)
    ar1.FrameConfig(0, 0, 8, 16, 40, 0, 1)
    ar1.CaptureCardConfig_Mode(1, 2, 1, 2, 3, 30)"""
    config = read(tmp_path, script.format(1), "2944")
    assert (config.shape, config.lanes, config.real) == ((16, 4, 128), 2, True)
    assert (config.radar.slope, config.radar.sample_rate) == (40e12, 8e6)
    for text in script.format(0), log(profile(lanes=1)):
        with pytest.raises(ValueError, match="enables 1 of the LVDS lanes"):
            read(tmp_path, text, "2944")


def test_a_script_is_never_run(tmp_path):
    trace = tmp_path / "trace"
    lines = f"io.open('{trace}', 'w') os.execute('touch {trace}')"
    assert read(tmp_path, lua(profile(extra=lines)), "1843").shape == (32, 8, 64)
    assert not trace.exists()


def infineon(**changes):
    chirp = {
        "rx_antennas": [1],
        "start_frequency_Hz": 60e9,
        "end_frequency_Hz": 61.92e9,
        "num_chirps_per_frame": 64,
        "num_samples_per_chirp": 64,
        "chirp_repetition_time_s": 160e-6,
        "sample_rate_Hz": 2e6,
        "mimo_mode": "off",
    }
    return json.dumps({"device_config": {"fmcw_single_shape": chirp | changes}}, indent=2)


def test_infineons_axes_and_units(tmp_path):
    """As many chirps as samples, so the lengths could not tell them apart."""
    settings = profile(start=60, adc_start=0, loops=64, tx=(0,), rx=(0,), real=True)
    frames = captures.as_frames(captures.simulate(settings)) + 2048
    np.save(tmp_path / "radar.npy", frames.swapaxes(1, 2).astype(np.uint16))
    config = read(tmp_path, infineon())
    assert_array_equal(list(Recording(tmp_path / "radar.npy", config=config)), frames)
    same_chirp = read(tmp_path, cfg(settings)).radar
    assert config.radar.units(64, 64).keys() == same_chirp.units(64, 64).keys()
    for name in "slope", "sample_rate", "carrier", "prf":
        assert getattr(config.radar, name) == pytest.approx(getattr(same_chirp, name))


def test_infineons_recordings(data):
    walker = Recording(
        data / "infineon/walker/radar.npy", config=data / "infineon/walker/config.json"
    )
    assert_array_equal(walker[5], np.load(data / "infineon/walker/radar.npy")[5].swapaxes(0, 1))
    assert "range resolution 0.15 m, up to 9.59 m" in walker.describe()  # c / 2 GHz, 64 times
    with pytest.warns(UserWarning, match="does not place the receivers"):
        assert read_config(data / "infineon/still/config.json").shape == (64, 3, 128)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (infineon(mimo_mode="tdm"), "mimo_mode is tdm"),
        (infineon(start_frequency_Hz=60), "write it in Hz"),
        (infineon(sample_rate_Hz=2000), "are no chirp"),
        (infineon(rx_antennas=[]), "rx_antennas is empty"),
        (captures.card_settings(reordered=True), "the DCA1000's settings"),
        ('{"name": "something else"}', "no radar's configuration"),
    ],
    ids=lambda value: value[-20:],
)
def test_other_json_is_named(tmp_path, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, text)
