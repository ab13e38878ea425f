"""What a configuration leaves open about a capture's words, or says in passing."""

import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxcov.files import Recording, read_array, read_config
from tests import captures
from tests.captures import TARGET, card_settings, cfg, profile
from tests.files.test_config import assert_found, detect

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FOUR = {"lanes": 4, "interleaved": True}
LONG = {"samples": 256, "rate": 5000, "loops": 16}
KINDS = [{}, FOUR, FOUR | {"rx": (0, 1)}, {"real": True}, {"bits": 12, "samples": 63}]


@pytest.mark.parametrize(
    "changes",
    [
        LONG | {"chirp_threshold": 0, "chirps_per_block": 8},
        LONG | {"chirp_threshold": 0, "chirps_per_block": 6, "loops": 9},  # 8 does not divide 18
        LONG | {"chirp_threshold": 0, "chirps_per_block": 8, "rx": (0, 1)},  # SDK 2's limit
        {"chirp_threshold": 4, "chirps_per_block": 4, "tx": (0, 1, 2)},
        FOUR | {"chirp_threshold": 0},
    ],
    ids=str,
)
def test_a_buffer_of_several_chirps(tmp_path, changes):
    scene = {"targets": [TARGET | {"angle_deg": 7.0}]}
    capture, config, frames = captures.write(tmp_path, profile(**changes), **scene)
    recording = Recording(capture, config=config)
    assert_array_equal(list(recording), frames)
    assert recording.doubts(recording.radar) == []


def test_a_buffer_that_only_some_sdks_fill_and_a_packet_lost_from_it(tmp_path):
    settings = profile(samples=128, rate=4000, chirp_threshold=0, chirps_per_block=16)
    capture, config, frames = captures.write(tmp_path, settings)
    raw = bytearray(capture.read_bytes())
    raw[-20_000 : -20_000 + captures.PACKET_BYTES] = bytes(captures.PACKET_BYTES)
    capture.write_bytes(raw)
    with pytest.warns(UserWarning, match="blocks of 16 chirps"):
        recording = Recording(capture, config=config)
    assert_array_equal(recording[0], frames[0])
    with pytest.warns(UserWarning, match="frame 1 lost .* filled in"):
        assert abs((recording[1] - frames[1]) * np.hanning(128)).max() < 100  # the echo is 300


@pytest.mark.parametrize("changes", KINDS, ids=str)
def test_the_cards_reordering(tmp_path, changes):
    capture, config, frames = captures.write(tmp_path, profile(reordered=True, **changes))
    assert_array_equal(list(Recording(capture, config=config, reordered=True)), frames)
    with pytest.warns(UserWarning, match="reorderEnable 1; it is read as with --reordered"):
        assert_array_equal(list(Recording(capture, config=config)), frames)

    (tmp_path / "cf.json").write_text(card_settings(reordered=True))
    (tmp_path / "other.json").write_text(card_settings(reordered=False, prefix="other"))
    recording = Recording(capture, config=config)
    assert_array_equal(list(recording), frames)
    assert "reordered by the card" in recording.describe()
    assert recording.doubts(recording.radar) == []


def test_the_cards_settings_decide_for_noise_and_yield_to_echoes(tmp_path):
    (tmp_path / "cf.json").write_text(card_settings(reordered=True, toggled=True))
    capture, config, frames = captures.write(tmp_path, profile(reordered=True), amplitude=0)
    (np.fromfile(capture, "<u2") ^ 0x8000).tofile(capture)
    assert_array_equal(list(Recording(capture, config=config)), frames)

    (tmp_path / "cf.json").write_text(card_settings(reordered=True))
    capture, config, frames = captures.write(tmp_path, profile())
    with pytest.warns(UserWarning, match=r"than cf\.json states.* --no-reordered"):
        assert_array_equal(list(Recording(capture, config=config)), frames)


def test_noise_and_offsets_choose_no_other_layout(tmp_path):
    for seed, changes in enumerate(2 * KINDS):
        settings = profile(**changes)
        samples = captures.simulate(settings, amplitude=seed % 2, seed=seed)
        samples += 200 if settings.real else 200 - 200j
        (tmp_path / "a.bin").write_bytes(captures.words(settings, samples))
        (tmp_path / "a.cfg").write_text(cfg(settings))
        recording = Recording(tmp_path / "a.bin", config=tmp_path / "a.cfg")
        assert_array_equal(list(recording), captures.as_frames(samples))


def measured(data, name):
    """Real scenes, as (frame, loop, transmitter, receiver, sample)."""
    if name == "room":
        return np.load(data / "openradar/two_movers.npy").reshape(1, 128, 2, 4, 128)
    if name == "road":
        return read_array(data / "road/000012.mat").transpose(1, 3, 2, 0)[None]
    if name == "bench":
        words = read_array(data / "awr2243/adc_data_1.bin", lanes=4, shape=(-1, 6, 1, 256, 4))
        return words[:2].mT
    return np.load(data / "infineon/walker/radar.npy")[:2, 0, :, None, None].astype(float) - 2048


@pytest.mark.parametrize("reordered", [False, True])
@pytest.mark.parametrize("name", ["room", "road", "bench", "walker"])
def test_measured_scenes_show_their_order(tmp_path, data, recwarn, name, reordered):
    samples = measured(data, name)
    _, loops, transmitters, receivers, count = samples.shape
    settings = profile(
        loops=loops,
        tx=(0, 2)[:transmitters],
        rx=tuple(range(receivers)),
        samples=count,
        rate=5000,
        real=not np.iscomplexobj(samples),
        reordered=reordered,
    )
    (tmp_path / "a.bin").write_bytes(captures.words(settings, samples))
    (tmp_path / "a.cfg").write_text(cfg(settings))
    recording = Recording(tmp_path / "a.bin", config=tmp_path / "a.cfg")
    assert_array_equal(list(recording), captures.as_frames(samples))
    assert len(recwarn) == reordered


@pytest.mark.slow
def test_a_reordered_capture_gives_one_row(tmp_path, capsys):
    capture, config, _ = captures.write(tmp_path, profile(reordered=True), amplitude=40)
    assert_found(detect(tmp_path, capture, config), TARGET)
    assert "--reordered" in capsys.readouterr().err
    assert_found(detect(tmp_path, capture, config, "--reordered"), TARGET)
    assert "warning" not in capsys.readouterr().err


def test_stated_lanes_are_kept_and_doubted(tmp_path):
    capture, config, _ = captures.write(tmp_path, profile(reordered=True))
    recording = Recording(capture, config=config, lanes=2)
    (doubt,) = recording.doubts(recording.radar)
    assert "more sense with --lanes 2 --reordered" in doubt


@pytest.mark.parametrize("q_first", [False, True])
@pytest.mark.parametrize("changes", [{}, FOUR, {"reordered": True}], ids=str)
def test_with_no_adcbufcfg_the_echoes_choose(tmp_path, changes, q_first):
    settings = profile(q_first=q_first, **changes)
    capture, config, frames = captures.write(tmp_path, settings)
    config.write_text(re.sub("adcbufCfg.*", "", cfg(settings)))
    flags = f"--lanes {settings.lanes} --{'' if q_first else 'no-'}q-first"
    with pytest.warns(UserWarning, match=f"no adcbufCfg.*{flags}"):
        assert_array_equal(list(Recording(capture, config=config)), frames)
    stated = {"lanes": settings.lanes, "q_first": q_first, "reordered": settings.reordered}
    assert_array_equal(list(Recording(capture, config=config, **stated)), frames)


def test_the_stream_firmwares_commands(tmp_path, data):
    capture, config, frames = captures.write(tmp_path, profile(q_first=False, **FOUR))
    text = re.sub("adcbufCfg.*", "testFmkCfg 0 0 0 1", config.read_text())
    config.write_text(text + "setProfileCfg disable ADC disable")
    assert_array_equal(list(Recording(capture, config=config)), frames)
    config.write_text(text + "setProfileCfg enable CP_ADC disable")
    with pytest.raises(ValueError, match="a header on each chirp and chirp parameters"):
        Recording(capture, config=config)
    public = read_config(data / "ti/apache/indoor_human_rcs.cfg")
    assert (public.shape, public.lanes, public.interleaved) == ((32, 8, 304), 4, True)


def test_the_image_band_is_no_range(tmp_path):
    capture, config, _ = captures.write(tmp_path, profile(complex_2x=True))
    recording = Recording(capture, config=config)
    step_m = captures.LIGHT * 2e6 / (2 * 60e12 * 64)
    assert recording.range_limits() == pytest.approx((0, 31.5 * step_m))
    assert "up to 2.50 m, where the image band begins" in recording.describe()
    config.write_text(cfg(profile()))
    assert Recording(capture, config=config).range_limits() is None


@pytest.mark.slow
def test_a_tone_in_the_image_band_gets_no_row(tmp_path):
    far = TARGET | {"range_m": 3.7}  # past the 2.5 m at which that band begins
    capture, config, _ = captures.write(tmp_path, profile(complex_2x=True), targets=[TARGET, far])
    assert_found(detect(tmp_path, capture, config), TARGET)
    config.write_text(cfg(profile()))
    ranges = sorted(row["range_m"] for row in detect(tmp_path, capture, config))
    assert ranges == pytest.approx([1.9, 1.9, 3.7, 3.7], abs=0.01)
