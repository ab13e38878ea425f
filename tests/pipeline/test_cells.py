"""Range cells and cubes as radars hand them out: blanked, quantised, padded and cropped."""

import dataclasses

import numpy as np
import pytest
from scipy.signal import windows

from jaxcov import files
from jaxcov.pipeline import Pipeline, Radar
from jaxcov.pipeline.fitting import choosing
from jaxcov.pipeline.radar import LIGHT
from tests import reference as ref
from tests import scenes

pytestmark = pytest.mark.usefixtures("single_precision")
slow = pytest.mark.slow
SHAPE = 16, 4, 64
TARGETS = [(12.3, 3.2, -20, 25), (31.6, -5.4, 35, -12), (49.4, 0, 5, 0)]
# With these, range_m and doppler_hz count the bins of unpadded FFTs.
SCALES = {"slope": 1.0, "sample_rate": 2 * SHAPE[2] / LIGHT, "prf": float(SHAPE[0])}


def hann(length):
    return np.hanning(length + 2)[1:-1]


def cube_of(frames, sizes, doppler_taper=hann, range_taper=hann):
    pulses, _, samples = frames.shape[-3:]
    tapered = frames * np.outer(doppler_taper(pulses), range_taper(samples))[:, None]
    return np.fft.fftshift(np.fft.fft2(tapered, sizes, axes=(-3, -1)), -3).astype("c8")


def frames_of(rng, targets=TARGETS, count=4):
    return np.stack([scenes.frame(rng, targets, SHAPE) for _ in range(count)])


def design_for(frames, window=Pipeline.window, **radar):
    return choosing.choose(Pipeline(radar=Radar(**radar), window=window), frames).default.design


def assert_finds(receiver, frames, targets=TARGETS, power_error_db=1.0):
    rows = sorted(receiver.rows(receiver(frames)), key=lambda row: (row["frame"], row["range_m"]))
    names = "range_m", "doppler_hz", "angle_deg", "power_db"
    found = np.reshape([[row[name] for name in names] for row in rows], (len(frames), -1, 4))
    assert (abs(found.mean(0) - targets) < [0.2, 0.2, 2, power_error_db]).all(), found


def rate_of(receiver, frames):
    return (receiver(frames).level_db > receiver.threshold_db).mean((0, 1)) / receiver.pfa


@pytest.mark.parametrize("sizes", [(16, 64), (24, 150), (64, 128)])
@pytest.mark.parametrize(
    ("taper", "words"),
    [
        (hann, "a Hann taper"),
        (np.hanning, "like Hann's"),
        (lambda n: windows.hann(n, sym=False), "like Hann's"),
        (lambda n: np.blackman(n + 2)[1:-1], "a Blackman taper"),
        (np.ones, "no taper"),
    ],
)
def test_the_taper_and_the_padding_are_measured(rng, sizes, taper, words):
    design = design_for(cube_of(frames_of(rng), sizes, taper, taper), range_doppler=True)
    assert (design.pulses, design.range_transform.length) == SHAPE[::2]
    assert words in design.range_transform.in_words()
    np.testing.assert_allclose(
        design.doppler_taper, taper(16) / np.linalg.norm(taper(16)), atol=0.02
    )


def test_gates_are_independent_unless_they_show_otherwise(rng):
    white = ref.normal(rng, (8, 1, 4, 256))
    wide_echo = 100 * np.exp(-(((np.arange(256) - 90) / 4) ** 2)) * ref.normal(rng, (8, 1, 1, 1))
    for gates in white, white + 100, white + wide_echo, white[:1, :, :1], np.round(white):
        assert design_for(gates, compressed=True).has_independent_cells
    for padding, stretch, stride in (1, 1, 2), (2.5, 3, 4), (5, 5, 7):
        gates = np.fft.fft(white * hann(256), int(256 * padding))[..., 30:250]
        design = design_for(np.round(3 * gates), compressed=True)
        assert design.radar.range_padding == pytest.approx(padding, rel=0.15)
        assert abs(design.range_stretch - stretch) <= (padding == 2.5)
        assert abs(design.decorrelation - stride) <= 1


def test_what_is_given_is_not_measured(rng):
    cube = cube_of(frames_of(rng), (32, 128))
    design = design_for(cube, "hamming", range_doppler=True, range_padding=1, doppler_padding=4)
    assert (design.window, design.range_stretch, design.pulses) == ("hamming", 1, 8)
    design = design_for(cube, ("none", np.kaiser(60, 6)), range_doppler=True)
    assert design.range_transform.length == 60 and design.doppler_transform.shape == "none"


@pytest.mark.parametrize(
    ("sizes", "tapers", "settings"),
    [
        ((32, 128), (), {}),
        pytest.param((24, 150), (np.hanning, np.blackman), {}, marks=slow),
        pytest.param((16, 320), (windows.taylor, np.hamming), {}, marks=slow),
        pytest.param((40, 64), (), {"adapt": "pulses"}, marks=slow),
        pytest.param((32, 128), (), {"adapt": "both"}, marks=slow),
    ],
)
def test_a_padded_cube_gives_one_true_row_for_each_target(rng, sizes, tapers, settings, tmp_path):
    cubes = cube_of(frames_of(rng), sizes, *tapers)
    radar = Radar(range_doppler=True, **SCALES)
    fitted = Pipeline(radar=radar, pfa=1e-6, **settings).fit(cubes)
    files.save_receiver(tmp_path / "r.json", fitted)
    receiver = files.load_receiver(tmp_path / "r.json")
    assert receiver.design == fitted.design and "padded" in receiver.describe()
    assert_finds(receiver, cubes, power_error_db=1.5 if settings else 1)


@slow
@pytest.mark.parametrize(("size", "first", "stop"), [(64, 5, 58), (192, 20, 170)])
def test_a_cropped_cube_counts_its_bins_and_metres_from_zero_range(rng, size, first, stop):
    cubes = cube_of(frames_of(rng), (16, size))[..., first:stop]
    radar = Radar(range_doppler=True, range_fft=size, first_range_bin=first, **SCALES)
    receiver = Pipeline(radar=radar, pfa=1e-6).fit(cubes)
    assert_finds(receiver, cubes)
    assert receiver.rows(receiver(cubes[0]))[0]["range_bin"] == round(12.3 * size / 64)
    near = Pipeline(radar=radar, pfa=1e-6, range_limits=(10, 20)).fit(cubes)
    assert_finds(near, cubes, TARGETS[:1])


@slow
@pytest.mark.parametrize(
    ("shape", "padding", "taper"),
    [((1, 16, 256), 5, hann), ((1, 1, 128), 2.5, np.ones), ((16, 4, 64), 3, np.blackman)],
)
def test_the_rate_holds_in_oversampled_cells(rng, shape, padding, taper):
    count = 400_000 // (shape[0] * shape[2] * int(padding))
    noise = ref.normal(rng, (2, count, *shape)) * taper(shape[2])
    fitted, later = np.fft.fft(noise, int(padding * shape[2])).astype("c8")
    receiver = Pipeline(radar=Radar(compressed=True), pfa=1e-3).fit(fitted)
    assert 0.5 < rate_of(receiver, later).mean() < 2


@pytest.mark.parametrize(
    ("shape", "gain", "blanked"),
    [
        ((16, 4, 64), 0.03, slice(0, 12)),
        pytest.param((16, 4, 64), 0, slice(20, 50), marks=slow),
        pytest.param((1, 1, 128), 0.03, slice(0, 40), marks=slow),
        pytest.param((4, 2, 128), 0, slice(0, 80), marks=slow),
    ],
)
def test_a_blanked_stretch_makes_no_targets_and_hides_none(rng, shape, gain, blanked):
    frames = ref.normal(rng, (2000 // shape[0], *shape), "c8")
    frames[..., blanked] *= gain
    receiver = Pipeline(radar=Radar(compressed=True), pfa=1e-3).fit(frames)
    assert "blanked" in receiver.describe()
    rates = rate_of(receiver, frames)
    assert rates.max() < 8 and 0.4 < rates[blanked.stop :].mean() < 2
    frames[..., blanked.stop] += 10 / (shape[0] * shape[1]) ** 0.5
    assert receiver(frames).detected[:, shape[0] // 2, blanked.stop].mean() > 0.95


@slow
def test_a_target_in_a_quiet_stretch_is_found_though_that_is_taken_for_blanked(rng):
    frames = ref.normal(rng, (64, 1, 1, 256), "c8")
    frames[..., 150:] *= 0.01
    receiver = Pipeline(radar=Radar(compressed=True)).fit(frames)
    frames[..., 200] += 0.2
    assert receiver.design.blanked == ((150, 256),) and receiver(frames).detected[..., 200].all()


@pytest.mark.parametrize("rms", [2.1, pytest.param(0.8, marks=slow), pytest.param(5, marks=slow)])
def test_zeros_in_integer_samples_make_no_targets(rng, rms):
    frames = np.round(rms * ref.normal(rng, (200, 1, 1, 263), "c8"))
    frames[..., 100] += round(12 * rms)
    receiver = Pipeline(radar=Radar(compressed=True)).fit(frames)
    cells = [row["range_bin"] for row in receiver.rows(receiver(frames))]
    assert cells.count(100) >= 197 and len(cells) <= 203


def test_a_pulsed_radars_first_and_last_gates_are_not_neighbours(rng):
    frame = ref.normal(rng, SHAPE, "c8")
    frame[..., [0, 63]] += 1j ** np.arange(16)[:, None, None] * np.array([2, 80])
    receiver = Pipeline(radar=Radar(compressed=True)).fit(frame)
    assert [row["range_bin"] for row in receiver.rows(receiver(frame))] == [63, 0]


@slow
def test_raw_frames_take_a_taper_for_each_axis(rng):
    frames = frames_of(rng).astype("c8")
    settings = Pipeline(radar=Radar(**SCALES), window=("hamming", np.kaiser(64, 7)), pfa=1e-6)
    receiver = settings.fit(frames)
    assert_finds(receiver, frames)
    tapers = (lambda n: np.hamming(n + 2)[1:-1]), lambda n: np.kaiser(n, 7)
    wanted = abs(cube_of(frames, (16, 64), *tapers)[0, 11, 0, 12]) / np.linalg.norm(
        np.outer(tapers[0](16), tapers[1](64))
    )
    assert abs(receiver(frames).spectra[0, 11, 12, 0]) == pytest.approx(wanted, rel=1e-3)
    assert_finds(dataclasses.replace(settings, window=np.kaiser(64, 7)).fit(frames), frames)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda x: Radar(range_padding=2), "frames that hold range cells"),
        (lambda x: Radar(compressed=True, doppler_padding=2), "for range-Doppler cubes"),
        (lambda x: Radar(compressed=True, range_padding=0.5), "1 or more"),
        (lambda x: Radar(range_doppler=True, first_range_bin=3), "--range-fft"),
        (lambda x: Pipeline(radar=Radar(range_doppler=True, range_fft=32)).fit(x), "do not fit"),
        (lambda x: Pipeline(radar=Radar(compressed=True, range_padding=40)).fit(x), "too few"),
        (lambda x: Pipeline(window=(hann(64), hann(16))).fit(x), "Doppler taper and then"),
        (lambda x: Pipeline(window=np.ones((3, 3))), "a row of real weights"),
        (lambda x: Pipeline(window=("hann", "kaiser")), "must be one of"),
    ],
)
def test_errors(rng, call, words):
    with pytest.raises(ValueError, match=words):
        call(ref.normal(rng, SHAPE))
