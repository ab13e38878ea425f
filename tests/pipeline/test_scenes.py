"""Ordinary scenes, each with one right row for each target: 32 x 8 x 128 samples in unit noise."""

import dataclasses
import functools

import numpy as np
import pytest

from jaxcov.pipeline import Pipeline, Radar, Receiver
from jaxcov.pipeline.chain import run_batch
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.radar import LIGHT
from tests import reference as ref
from tests import scenes
from tests.scenes import SHAPE, frame

pytestmark = pytest.mark.usefixtures("single_precision")
UNITS = {"sample_rate": 5e6, "slope": 30e12, "prf": 3200.0, "carrier": 77e9}
BIN_M = LIGHT * 5e6 / (2 * 30e12 * 128)
MODES = ["channels", *(pytest.param(mode, marks=pytest.mark.slow) for mode in ("pulses", "both"))]


@functools.cache
def fitted_to_noise(adapt):
    return Pipeline(adapt=adapt, pfa=1e-6).fit(ref.normal(np.random.default_rng(0), SHAPE))


@pytest.fixture(params=["fitted to noise", pytest.param("to itself", marks=pytest.mark.slow)])
def find(request):
    """The rows of a frame. Quick tests share one fit, and one program where the radar allows."""

    def find(x, adapt="channels", remove_static=False, **radar):
        settings = {"radar": Radar(**radar), "remove_static": remove_static}
        if request.param == "to itself":
            receiver = Pipeline(adapt=adapt, pfa=1e-6, **settings).fit(x)
        else:
            receiver = fitted_to_noise(adapt)
            design = dataclasses.replace(receiver.design, shape=x.shape, **settings)
            receiver = dataclasses.replace(receiver, design=design)
        return rows_of(receiver, x)

    return find


def rows_of(receiver, x):
    """Units do not enter the maps, so they are left out of the program."""
    radar = receiver.design.radar
    unitless = dict.fromkeys(UNITS) if (radar.slope or 1) > 0 and not radar.chirp_duration else {}
    design = dataclasses.replace(receiver.design, radar=dataclasses.replace(radar, **unitless))
    return receiver.rows(run_batch(receiver.tuning, design, x[None].astype("c8"))[0])


def column(rows, name):
    return sorted(row[name] for row in rows)


@pytest.mark.parametrize("adapt", MODES)
def test_one_strong_target_gives_one_row_between_the_bins(find, rng, adapt):
    (row,) = find(frame(rng, [(40.4, 5.3, 17, 35)]), adapt, **UNITS)
    distance, turn = 40.4 * BIN_M, np.radians(17)
    wanted = {"range_bin": 40, "doppler_bin": 5, "angle_deg": 17, "range_m": distance}
    wanted |= {"doppler_hz": 530, "velocity_m_s": 530 * LIGHT / (2 * 77e9), "power_db": 35}
    wanted |= {"x_m": distance * np.sin(turn), "y_m": distance * np.cos(turn)}
    assert [name for name in row if name in wanted] == list(wanted)
    assert {name: row[name] for name in wanted} == pytest.approx(wanted, rel=2e-3)


@pytest.mark.parametrize("adapt", MODES)
def test_a_room_of_static_reflectors(find, rng, adapt):
    room = [(8.3 + 13.1 * i, 0, 12 * i - 50, 12 + 3 * (4 * i % 9)) for i in range(9)]
    rows = find(frame(rng, room), adapt)
    assert column(rows, "doppler_bin") == [0] * 9 and not scenes.tally(rows, room).any()


@pytest.mark.parametrize("adapt", MODES)
def test_removing_static_clutter_leaves_the_movers(find, rng, adapt):
    movers = [(30.2, 1.2, 10, 20), (77.7, -9.5, -40, 35)]
    x = frame(rng, [(30.5, 0, -20, 40), (90, 0, 5, 30), *movers])
    assert not scenes.tally(find(x, adapt, remove_static=True), movers).any()


@pytest.mark.parametrize("adapt", MODES)
def test_an_offset_on_the_adc(find, rng, adapt):
    targets = [(40.4, 5.3, 17, -10), (9.5, 0, -8, 30)]
    offsets = (300 - 200j) * np.arange(1, 9)[:, None]
    assert not scenes.tally(find(frame(rng, targets) + offsets, adapt), targets).any()


@pytest.mark.parametrize("adapt", MODES)
@pytest.mark.parametrize("angles", [(-22, 27), (5, 17), (-40, 0, 33)])
def test_several_targets_in_one_cell(find, rng, adapt, angles):
    rows = find(frame(rng, [(40.4, 5.3, a, 10 - 3 * i) for i, a in enumerate(angles)]), adapt)
    assert [row["angle_deg"] for row in rows] == pytest.approx(angles, abs=0.5)
    assert [row["power_db"] for row in rows] == pytest.approx([10, 7, 4][: len(angles)], abs=0.3)


def test_errors_of_the_array_do_not_split_a_target(find, rng):
    for _ in range(10):
        errors = 1 + 0.3 * ref.normal(rng, (8, 1))
        assert len(find(scenes.echo(60.2, 3.6, 12, 25) * errors + ref.normal(rng, SHAPE))) == 1


def test_elements_a_wavelength_apart(find, rng):
    x = frame(rng, [(40, 5, 0, 10), (80, -7, 25, 10)], positions=np.arange(8)[:, None])
    assert column(find(x, spacing=1.0), "angle_deg") == pytest.approx([0, 25], abs=0.2)
    design = Design(shape=SHAPE, radar=Radar(spacing=1.0))
    assert "±30° (the unambiguous" in Receiver(estimator=None, design=design, pfa=0.1).describe()


def test_a_falling_chirp(find, rng):
    beat = -30e12 * 2 * 7.9 / LIGHT  # the slope times the delay
    (row,) = find(frame(rng, [(128 * beat / 5e6, 5.3, 17, 10)]), **UNITS | {"slope": -30e12})
    found = [row[name] for name in ("range_m", "doppler_hz", "angle_deg")]
    assert found == pytest.approx([7.9, 530, 17], rel=5e-3)


def test_fmcw_data_that_is_compressed_already(find, rng):
    cells = np.fft.fft(frame(rng, [(40.4, 5.3, 17, 10)]) * np.hanning(128))
    (row,) = find(cells, compressed=True, **UNITS)
    assert row["range_m"] == pytest.approx(40.4 * BIN_M, rel=2e-3)
    assert Radar(compressed=True, sample_rate=1e6).units(8, 8)["range_m"][1] == LIGHT / 2e6


@pytest.mark.parametrize("adapt", MODES)
def test_transmitters_that_take_turns(find, rng, adapt):
    """The second target is nearest to bin -16, which has the opposite lag."""
    x = frame(rng, [(40.4, 13, -25, 10), (80, 15.8, 30, 5)], transmitters=2)
    rows = find(x, adapt, transmitters=2, prf=32.0)
    assert column(rows, "angle_deg") == pytest.approx([-25, 30], abs=0.3)
    assert column(rows, "doppler_hz") == pytest.approx([13, 15.8], abs=0.05)


PLANE = [(x / 2, 0, z / 2) for z in range(3) for x in range(4)]
RING = [(0.8 * np.cos(turn), 0.8 * np.sin(turn)) for turn in np.arange(12) * np.pi / 6]


@pytest.mark.parametrize(
    ("positions", "azimuth", "elevation"),
    [(PLANE, 28, -14), pytest.param(RING, -140, 0, marks=pytest.mark.slow)],
    ids=["plane", "ring"],
)
def test_arrays_of_any_shape(find, rng, positions, azimuth, elevation):
    x = frame(
        rng, [(40.4, 3, azimuth, 10)], (32, 12, 128), positions=positions, elevation=elevation
    )
    (row,) = find(x, positions=positions, **UNITS)
    assert row["angle_deg"] == pytest.approx(azimuth, abs=0.3)
    assert row.get("elevation_deg", 0) == pytest.approx(elevation, abs=0.3)
    height = 40.4 * BIN_M * np.sin(np.radians(elevation))
    assert row.get("z_m", 0) == pytest.approx(height, abs=0.05)
    assert np.hypot(row["x_m"], row["y_m"]) ** 2 + height**2 == pytest.approx(62.2, abs=0.3)


def test_calibration(find, rng):
    errors = rng.uniform(0.5, 2, 8) * np.exp(2j * np.pi * rng.uniform(size=8))
    (row,) = find(frame(rng, [(40.4, 5.3, 17, 10)]) * errors[:, None], calibration=1 / errors)
    assert (row["angle_deg"], row["power_db"]) == pytest.approx((17, 10), abs=0.2)


def random_scene_faults(adapt, count):
    """The number of targets, and of misses, duplicates and ghosts."""
    rng, totals = np.random.default_rng(1), np.zeros(4, int)
    for _ in range(count):
        targets = scenes.random_targets(rng)
        rows = rows_of(fitted_to_noise(adapt), frame(rng, targets))
        totals += [len(targets), *scenes.tally(rows, targets)]
    return totals


@pytest.mark.parametrize("adapt", MODES)
def test_random_scenes(adapt):
    targets, misses, duplicates, ghosts = random_scene_faults(adapt, 60)
    assert misses <= 0.02 * targets and duplicates == 0 and ghosts <= 0.01 * targets
