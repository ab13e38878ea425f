"""Each board's antennas and each device's timing, against echoes simulated from path lengths."""

import numpy as np
import pytest

from jaxcov import files
from tests import captures
from tests.captures import TARGET, cfg, profile
from tests.files.test_config import assert_found, detect, read

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
GEOMETRY_2944 = (
    "antGeometryCfg 1 0 1 1 1 2 1 3 0 2 0 3 0 4 0 5 1 4 1 5 1 6 1 7 1 8 1 9 1 10 1 11 0.5 0.8"
)
ODS_SIGNS = "antPhaseRot" + " 1 -1 -1 1" * 3
ODS_GEOMETRY = (
    "antGeometry0 0 0 -1 -1 -2 -2 -3 -3 -2 -2 -3 -3\nantGeometry1 0 -1 -1 0 0 -1 -1 0 -2 -3 -3 -2"
)


def strongest(frame, radar):
    """The range, speed and angles of the strongest echo, by padded FFTs and a fine beamformer."""
    pulses, channels, samples = frame.shape
    tapered = frame * np.hanning(pulses)[:, None, None] * np.hanning(samples)
    cells = np.fft.fft2(tapered, (16 * pulses, 16 * samples), axes=(0, 2))
    if not np.iscomplexobj(frame):
        cells = cells[..., : 8 * samples]
    power = (abs(cells) ** 2).sum(axis=1)
    doppler_index, range_index = np.unravel_index(power.argmax(), power.shape)
    doppler = np.fft.fftfreq(16 * pulses)[doppler_index]
    slots = np.arange(channels) // (channels // radar.transmitters) / radar.transmitters
    snapshot = cells[doppler_index, :, range_index] * np.exp(-2j * np.pi * doppler * slots)
    snapshot = snapshot * np.array(radar.calibration or 1)

    x, _, z = np.array(radar.positions).T
    elevations = np.arange(-30, 30, 0.2) if np.ptp(z) else [0.0]
    azimuth, elevation = np.radians(np.meshgrid(np.arange(-70, 70, 0.2), elevations))
    path = (np.sin(azimuth) * np.cos(elevation))[..., None] * x + np.sin(elevation)[..., None] * z
    best = abs(np.exp(-2j * np.pi * path) @ snapshot).argmax()
    beat_hz = range_index / (16 * samples) * radar.sample_rate
    return {
        "frame": 0,
        "range_m": beat_hz * captures.LIGHT / (2 * radar.slope),
        "velocity_m_s": doppler * radar.prf * captures.LIGHT / (2 * radar.carrier),
        "angle_deg": np.degrees(azimuth.ravel()[best]),
        "elevation_deg": np.degrees(elevation.ravel()[best]),
    }


def assert_located(capture, config, target):
    recording = files.Recording(capture, config=config)
    assert_found([strongest(recording[0], recording.radar)], target, frames=1)


@pytest.mark.parametrize(
    ("board", "changes"),
    [
        ("IWR6843ISK", {"board": "6843isk", "start": 60}),
        ("6843ods", {"board": "6843ods", "start": 61}),
        ("6843aop", {"board": "6843aop", "start": 60}),
        ("AWR1843BOOST", {"start": 76, "slope": 30}),
        ("AWR1642BOOST", {"board": "1642", "tx": (0, 1)}),
        ("AWR1843AOPEVM", {"board": "1843aop"}),
        (None, {"board": "1843aop", "platform": "xWR18xx_AOP"}),
        ("AWR2944EVM", {"board": "2944", "tx": (0, 2, 3, 1), "real": True}),
        (None, {"board": "2944", "tx": (0, 1, 2, 3), "real": True, "extra": GEOMETRY_2944}),
    ],
    ids=str,
)
def test_a_wide_angle_is_true_at_any_carrier(tmp_path, board, changes):
    settings = profile(**{"tx": (0, 1, 2)} | changes)
    elevation = 0.0 if settings.board == "1642" else 10.0
    target = TARGET | {"angle_deg": 55.0, "elevation_deg": elevation, "velocity_m_s": 0.7}
    capture, config, _ = captures.write(tmp_path, settings, targets=[target])
    assert_located(capture, files.read_config(config, board), target)


@pytest.mark.parametrize(
    ("board", "lines"),
    [("6843ods", ""), ("6843ods", ODS_SIGNS), (None, f"{ODS_SIGNS}\n{ODS_GEOMETRY}")],
    ids=["board", "board and signs", "geometry and signs"],
)
def test_a_measured_calibration_holds_the_signs_already(tmp_path, rng, board, lines):
    errors = rng.uniform(0.8, 1.2, (3, 4)) * np.exp(1j * rng.uniform(-0.6, 0.6, (3, 4)))
    measured = (np.array([1, -1, -1, 1]) / errors).ravel()  # as a reflector dead ahead gives it
    gains = " ".join(f"{gain.real:.5f} {gain.imag:.5f}" for gain in measured)
    extra = f"compRangeBiasAndRxChanPhase 0 {gains}\n{lines}"
    settings = profile(start=60, tx=(0, 1, 2), board="6843ods", extra=extra)
    target = TARGET | {"angle_deg": 20.0, "elevation_deg": 10.0}
    samples = np.round(captures.simulate(settings, targets=[target]) * errors[..., None])
    (tmp_path / "a.bin").write_bytes(captures.words(settings, samples))
    assert_located(tmp_path / "a.bin", read(tmp_path, cfg(settings), board), target)


def test_a_calibration_that_only_holds_the_place_keeps_the_signs(tmp_path):
    def calibration(line):
        extra = f"compRangeBiasAndRxChanPhase 0 {line}"
        text = cfg(profile(start=60, tx=(0,), extra=extra))
        return read(tmp_path, text, "6843ods").radar.calibration

    assert calibration("1 0 " * 12) == calibration("-1 0 " * 12) == (1, -1, -1, 1)
    with pytest.warns(UserWarning, match="inverts other receivers"):
        calibration("0.9 0.1 1 0 " * 6)


def test_the_2944_needs_no_board_and_refuses_ddm(tmp_path, data):
    config = files.read_config(data / "ti/apache/2944_v0.cfg")
    assert config.shape == (32, 12, 256) and config.real
    x, _, z = np.array(config.radar.positions).T
    assert x == pytest.approx(np.arange(12) * x[1]) and np.ptp(z) == 0
    text = (data / "ti/apache/2944_v0.cfg").read_text()
    for mask in "148":
        text = text.replace(f"0 0 0 0 0 {mask}\n", "0 0 0 0 0 13\n")
    with pytest.raises(ValueError, match="DDM"):
        read(tmp_path, text)


@pytest.mark.slow
def test_flags_alone_place_the_antennas_in_metres(tmp_path, capsys):
    settings = profile(board="6843isk", start=60)
    target = TARGET | {"angle_deg": 55.0}
    capture, config, _ = captures.write(tmp_path, settings, targets=[target], amplitude=40)
    config.write_text(cfg(profile(start=63)))  # which --carrier then overrides
    flags = ["--board", "6843isk", "--carrier", "61.38e9"]
    assert_found(detect(tmp_path, capture, config, *flags), target)

    layout = ["--lanes", "2", "--q-first", "--shape", "-1,32,8,64"]
    layout += ["--axes", "frame,pulse,channel,sample"]
    units = ["--slope", "60e12", "--sample-rate", "2e6", "--prf", "3125"]
    assert_found(detect(tmp_path, capture, "", *flags, *layout, *units), target)
    assert "warning" not in capsys.readouterr().err


def low_power(tmp_path, pattern, chirps, bursts, accumulated=0, speed=1.3, packing="rdif"):
    """An xWRL6432's capture and configuration, and the target in it."""
    chirp_us = 34 * max(accumulated, 1)
    loop_us = 400 if bursts > 1 else 2 * chirp_us
    loops = chirps * bursts // 2
    settings = profile(
        board="6432", start=60, idle=6, adc_start=2.56, ramp=28, slope=75, samples=64, rate=3125,
        tx=(0, 1), rx=(0, 1, 2), loops=loops, real=True,
    )  # fmt: skip
    target = {"range_m": 1.5, "velocity_m_s": speed, "angle_deg": 30.0, "elevation_deg": -12.0}
    starts = loop_us * np.arange(loops)[:, None]

    def echoes(delays_us):
        """Of both transmitters; the simulation counts time from the middle of what it is given."""
        moved = target | {"range_m": 1.5 + speed * np.mean(delays_us) * 1e-6}
        times = starts + delays_us
        return captures.simulate(settings, targets=[moved], noise=2, chirp_times_us=times)

    if pattern == 4:
        early = echoes([0, 0])
        late = echoes([chirp_us, chirp_us])
        samples = np.stack([early.sum(axis=2), late[:, :, 0] - late[:, :, 1]], axis=2)
    else:
        samples = echoes([0, chirp_us])
    words = samples.astype("<i2") if packing == "plain" else captures.rdif_words(samples.mT)
    if packing == "reordered":
        words = captures.reordered(words, 4)
    words.tofile(tmp_path / "a.bin")
    text = f"""
        sensorStop 0
        channelCfg 7 3 0
        chirpComnCfg 32 0 0 64 {pattern} 28 0
        chirpTimingCfg 6 8 0 75 60
        frameCfg {chirps} {accumulated} 400 {bursts} 100 0
        antGeometryCfg 0 0 1 1 0 2 0 1 1 2 0 3 2.418 2.418
        compRangeBiasAndRxChanPhase 0.0 1 0 -1 0 1 0 -1 0 1 0 -1 0
        sensorStart 0 0 0 0
    """
    (tmp_path / "a.cfg").write_text(text)
    return tmp_path / "a.bin", tmp_path / "a.cfg", target


@pytest.mark.parametrize("pattern", [1, 4], ids=["TDM", "BPM"])
@pytest.mark.parametrize(
    ("chirps", "bursts", "accumulated", "speed"),
    [(2, 32, 0, 2.4), (2, 32, 4, -2.0), (128, 1, 4, 3.0)],
)
def test_the_xwrl6432(tmp_path, pattern, chirps, bursts, accumulated, speed):
    capture, config, target = low_power(tmp_path, pattern, chirps, bursts, accumulated, speed)
    assert_located(capture, config, target)
    assert files.read_config(config, "IWRL6432BOOST").radar == files.read_config(config).radar


@pytest.mark.parametrize(
    ("packing", "flag"), [("plain", "--no-rdif"), ("reordered", "--reordered")]
)
def test_the_xwrl6432s_other_packings_are_told_apart(tmp_path, packing, flag):
    capture, config, target = low_power(tmp_path, 4, 2, 32, packing=packing)
    with pytest.warns(UserWarning, match=f"read as with {flag}$"):
        assert_located(capture, config, target)


@pytest.mark.slow
def test_bpm_leaves_one_row_for_a_strong_mover(tmp_path):
    capture, config, target = low_power(tmp_path, 4, 2, 32, accumulated=4, speed=2.07)
    assert_found(detect(tmp_path, capture, config), target)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("frameCfg 2 0 400 32", "frameCfg 8 0 400 32", "not evenly spaced"),
        ("frameCfg 2 0 400", "frameCfg 2 0 40", "burst period is 40"),
        ("channelCfg 7 3", "channelCfg 153 255", "more than the xWRL6432's"),
        ("64 4 28", "64 3 28", "MIMO pattern 3"),
        ("chirpTimingCfg", "%", "no chirpTimingCfg"),
    ],
)
def test_what_the_xwrl6432_cannot_be_read_with(tmp_path, old, new, cause):
    _, config, _ = low_power(tmp_path, 4, 2, 32)
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, config.read_text().replace(old, new))
