"""Range-Doppler cubes give their raw frames' rows, and fast targets under TDM-MIMO their angles."""

import dataclasses

import jax
import numpy as np
import pytest

from jaxcov.pipeline import Pipeline, Radar
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.fitting import domain
from jaxcov.pipeline.fitting.echoes import Echoes, added
from tests import reference as ref
from tests import scenes

pytestmark = pytest.mark.usefixtures("single_precision", "unoptimised")
SHAPE = 16, 8, 64
TARGETS = [(20.3, 3.2, -20, 5), (41.6, -5.4, 35, -12), (9.4, 0, 5, 20)]
slow = pytest.mark.slow


def cube_of(frames, order="centred", window=np.hanning):
    pulses, _, samples = frames.shape[-3:]
    taper = np.outer(window(pulses + 2)[1:-1], window(samples + 2)[1:-1])[:, None]
    cube = np.fft.fft2(frames * taper, axes=(-3, -1))
    return (np.fft.fftshift(cube, -3) if order == "centred" else cube).astype("c8")


def assert_same_rows(got, wanted):
    assert len(got) == len(wanted) > 0
    for ours, theirs in zip(got, wanted, strict=True):
        assert ours == pytest.approx(theirs, abs=0.1, nan_ok=True)


@pytest.mark.parametrize(
    ("order", "settings"),
    [
        ("fft", {}),
        pytest.param("centred", {"window": "blackman", "remove_static": True}, marks=slow),
        pytest.param("centred", {"adapt": "pulses"}, marks=slow),
        pytest.param("fft", {"adapt": "both"}, marks=slow),
    ],
)
def test_a_cube_gives_the_threshold_and_rows_of_its_frames(rng, order, settings):
    errors = np.exp(1j * np.arange(8) ** 2)
    frames = np.stack([scenes.frame(rng, TARGETS, SHAPE, transmitters=2) for _ in range(2)])
    frames = (frames * errors[:, None] + 30).astype("c8")
    radar = Radar(transmitters=2, calibration=1 / errors, slope=3e13, sample_rate=2e6, prf=16.0)
    raw = Pipeline(radar=radar, pfa=1e-3, **settings).fit(frames)
    cubes = cube_of(frames, order, np.blackman if "window" in settings else np.hanning)
    radar = dataclasses.replace(radar, range_doppler=True, doppler_order=order)
    receiver = Pipeline(radar=radar, pfa=1e-3, **settings).fit(cubes)
    assert receiver.threshold_db == pytest.approx(raw.threshold_db, abs=0.01)
    assert_same_rows(receiver.rows(receiver(cubes)), raw.rows(raw(frames)))


def test_targets_for_training_are_added_to_a_cube_as_to_its_frame():
    def one_frame(radar):
        design = Design(shape=SHAPE, radar=radar)
        echoes = Echoes.draw(np.random.default_rng(0), np.array([9, 30]), design)
        blank = np.zeros((1, *SHAPE), complex)
        return added(blank, jax.tree.map(lambda a: a[None], echoes), np.ones((1, 2)))

    assert ref.error(one_frame(Radar(range_doppler=True)), cube_of(one_frame(Radar()))) < 1e-5


def test_cubes_and_their_order_are_told_from_raw_frames(rng):
    noise = ref.normal(rng, (3, *SHAPE))
    room = noise + scenes.echo(*TARGETS[2], SHAPE)
    at_both_limits = noise + scenes.echo(32, 8, 0, 20, SHAPE)
    burst = noise.copy()
    burst[0, 0, :, 20:26] += 100
    for raw in noise, room, at_both_limits, burst, room.real:
        assert not domain.looks_transformed(raw)
    assert domain.looks_transformed(cube_of(noise)) and not domain.doppler_order(cube_of(noise))
    for order in "centred", "fft":
        for cube in cube_of(room, order), cube_of(room, order, np.ones):
            assert domain.looks_transformed(cube) and domain.doppler_order(cube) == order

    with pytest.warns(UserWarning, match="look like range-Doppler cubes"):
        domain.check(cube_of(room), Design(shape=SHAPE))
    with pytest.warns(UserWarning, match="--doppler-order fft"):
        domain.check(cube_of(room, "fft"), Design(shape=SHAPE, radar=Radar(range_doppler=True)))
    for magnitudes in abs(cube_of(room)), abs(cube_of(room)) + 0j:
        with pytest.raises(ValueError, match="needs the phase"):
            Pipeline(radar=Radar(range_doppler=True)).fit(magnitudes)


@pytest.mark.parametrize("transmitters", [2, pytest.param(4, marks=slow)])
def test_targets_past_the_velocity_limit_get_their_true_angle_and_doppler(rng, transmitters):
    radar = Radar(transmitters=transmitters, prf=16.0)
    receiver = Pipeline(radar=radar).fit(ref.normal(rng, SHAPE))
    limit = 8 * transmitters - 0.5
    for _ in range(12):
        places = np.array([12, 30, 48]) + rng.uniform(size=3), rng.uniform(-limit, limit, 3)
        targets = list(zip(*places, rng.uniform(-50, 50, 3), [20, 5, -8], strict=True))
        frame = scenes.frame(rng, targets, SHAPE, transmitters=transmitters)
        rows = sorted(receiver.rows(receiver(frame)), key=lambda row: row["range_bin"])
        assert [row["angle_deg"] for row in rows] == pytest.approx([t[2] for t in targets], abs=1)
        assert [row["doppler_hz"] for row in rows] == pytest.approx(places[1], abs=0.15)
        assert all(-8 <= row["doppler_bin"] < 8 for row in rows)


def test_weak_slow_targets_and_pairs_in_one_cell_are_not_unfolded(rng):
    receiver = Pipeline(radar=Radar(transmitters=2, prf=16.0)).fit(ref.normal(rng, SHAPE))
    for apart in range(10, 50, 2):
        pair = [(20.3, 3.2, angle, 5) for angle in (-apart / 2, apart / 2)]
        frame = scenes.frame(rng, [*pair, (45.2, -4.3, 10, -22)], SHAPE, transmitters=2)
        assert all(abs(row["doppler_hz"]) < 8.2 for row in receiver.rows(receiver(frame)))
