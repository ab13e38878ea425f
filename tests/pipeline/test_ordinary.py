"""Ordinary FMCW recordings, fitted to themselves with no flags: 16 frames of 32 x 8 x 128.

At a rate of 1e-4, 6.6 false rows are expected in each, and three times that are allowed.
"""

import dataclasses
import warnings

import numpy as np
import pytest

from jaxcov.pipeline import Pipeline
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.fitting import faults, sampling
from jaxcov.pipeline.report.flood import describe_flood
from tests import reference as ref
from tests import scenes
from tests.scenes import SHAPE, echo

pytestmark = pytest.mark.usefixtures("single_precision")
FRAMES, PFA, MAX_FALSE = 16, 1e-4, 20
WEAK = [(24.4, 7.3, -25, -21), (61.7, -10.4, 30, -21), (97.2, 4.2, 8, -12)]
LOUD = [(33.3, -5.4, 15, 20), (78.6, 12.3, -35, 10)]
slow = pytest.mark.slow


def recording(rng, targets, shape=SHAPE):
    return np.stack([scenes.frame(rng, targets, shape) for _ in range(FRAMES)])


def outcome(frames, targets, others=(), fitted_to=None, conventional=False):
    """The share of the targets that have a row, and the rows that are near no real echo."""
    frames = frames.astype("c8")
    receiver = Pipeline(pfa=PFA).fit(frames if fitted_to is None else fitted_to.astype("c8"))
    assert receiver.clutter == "gaussian"
    found, false = set(), 0
    for row in receiver.rows(receiver(frames), conventional=conventional):
        cell = row["range_bin"], row["doppler_bin"]
        apart = {echo: scenes.apart(cell, echo, frames.shape[1:]) for echo in [*targets, *others]}
        false += min(apart.values()) > 1.5
        for target in targets:
            if apart[target] <= 1 and abs(row["angle_deg"] - target[2]) < 4:
                found.add((row["frame"], target))
    return len(found) / (len(frames) * len(targets)), false


def check(frames, targets, others=(), least=0.9, **options):
    found, false = outcome(frames, targets, others, **options)
    assert found >= least and false <= MAX_FALSE, (found, false)


def spaced(rng, count=22):
    """Ranges that are 3 to 7.5 bins apart."""
    return 3 + np.cumsum(rng.uniform(3, 7.5, count))


@pytest.mark.parametrize("ranges", ["irregular", pytest.param("regular", marks=slow)])
def test_a_room_full_of_reflectors_at_rest(rng, ranges):
    cells = spaced(rng) if ranges == "irregular" else np.arange(6, 124, 5) + rng.uniform(size=24)
    room = [(r, 0, rng.uniform(-55, 55), rng.uniform(-15, 0)) for r in cells if r < 122]
    check(recording(rng, room), room)


@slow
def test_posts_passed_by_a_moving_radar(rng):
    angles = rng.uniform(-25, 25, 22)
    dopplers = -11 * np.cos(np.radians(angles))
    posts = list(zip(spaced(rng), dopplers, angles, rng.uniform(-15, 0, 22), strict=True))
    check(recording(rng, posts), posts)


@slow
def test_a_cyclist_beside_a_long_lorry(rng):
    lorry = [(r, -6.3, -12, -5) for r in np.arange(70, 84, 0.7)]
    cyclist = [(76.6, -6.3, 28, -15)]
    check(recording(rng, lorry + cyclist), cyclist, lorry)


def test_weak_targets_under_a_strong_ones_sidelobes(rng):
    strong = [(25.3, 6.2, -10, 10), (62.4, -8.2, -10, 20), (98.3, 12.2, -10, 30)]
    weak = [(27.4, 6.2, 30, -15), (65.5, -8.2, 30, -15), (103.4, 12.2, 30, -15)]
    check(recording(rng, strong + weak), strong + weak)


@pytest.mark.parametrize("db", [40, pytest.param(30, marks=slow), pytest.param(50, marks=slow)])
def test_a_walls_phase_noise(rng, db):
    wall, beside = (45.4, 0, 12, db), (48.3, -6.8, -28, -15)
    low_pass = 1 / (1 + 1j * np.fft.fftfreq(512, 1 / 128) / 4)
    phase = np.fft.ifft(ref.normal(rng, (FRAMES, 32, 1, 512)) * low_pass).real[..., :128]
    noisy_wall = echo(*wall) * np.exp(1j * np.radians(phase / phase.std()))
    check(recording(rng, [beside, *WEAK]) + noisy_wall, [wall, beside, *WEAK])


@pytest.mark.parametrize("cell", [1.3, -1.6], ids=["near", "at a negative beat frequency"])
def test_transmit_leakage_with_jitter(rng, cell):
    leak = cell, 0, 0, 45
    jitter = 1 + 0.01 * ref.normal(rng, (FRAMES, 32, 1, 1))
    check(recording(rng, WEAK) + echo(*leak) * jitter, WEAK, [leak] if cell > 0 else [])


def test_an_offset_that_changes_from_chirp_to_chirp(rng):
    check(recording(rng, WEAK) + 100 + 10 * ref.normal(rng, (FRAMES, 32, 8, 1)), WEAK)


def test_a_jammer_that_starts_after_the_fit(rng):
    quiet = recording(rng, WEAK + LOUD)
    jammer = 30 * ref.normal(rng, (FRAMES, 32, 1, 128)) * echo(0, 0, -55, 0)
    check(quiet + jammer, WEAK + LOUD, fitted_to=quiet)


@slow
def test_another_radars_crossing_chirps(rng):
    t = np.arange(128) - rng.uniform(0, 128, (FRAMES, 32, 1, 1))
    is_hit = (rng.uniform(size=(FRAMES, 32, 1, 1)) < 0.15) & (abs(t) < 6)
    frames = recording(rng, WEAK) + np.exp(1j * np.pi * t**2 / 12) * is_hit * echo(0, 0, -50, 35)
    check(frames, WEAK)
    assert outcome(frames, WEAK, conventional=True)[0] < 0.4


@slow
def test_the_images_of_an_imbalance_between_i_and_q(rng):
    x = recording(rng, LOUD + WEAK[::2])
    check(x.real + 1.04j * (x * np.exp(0.035j)).imag, LOUD + WEAK[::2])


@slow
def test_a_deaf_channel_costs_no_more_than_it_does_the_conventional_beams(rng):
    """To within one target of the 80, which may lie at either threshold by chance."""
    faint = [(18.3 + 19 * i, 9.2 - 5 * i, 14 * i - 30, -27) for i in (0, 2, 3, 4, 5)]
    noise = recording(rng, [])
    frames = noise + sum(echo(*t) for t in faint + LOUD) * (np.arange(8) != 5)[:, None]
    with pytest.warns(faults.RecordingWarning, match="deaf.*channel 5"):
        found, false = outcome(frames, faint, LOUD)
        conventional, _ = outcome(frames, faint, LOUD, conventional=True)
    assert found >= max(0.8, conventional - 1.5 / 80) and false <= MAX_FALSE


@slow
@pytest.mark.filterwarnings("ignore:the data span")
@pytest.mark.parametrize("targets", [WEAK + LOUD, [(20, 5, 10, 0)]], ids=["between", "on bins"])
def test_one_frame_with_no_noise(targets):
    assert outcome(sum(echo(*t) for t in targets)[None], targets) == (1, 0)


@slow
def test_sixteen_samples(rng):
    targets = [(4.6, 5.2, 20, -10), (10.3, -8.4, -30, 10)]
    check(recording(rng, targets, (32, 8, 16)), targets)


def test_copies_of_a_frame_are_no_new_evidence(rng):
    frames = recording(rng, WEAK + LOUD).astype("c8")
    assert sampling.sample(frames[[0, 0, 3, 0, 3]], 9).numbers == [0, 2]
    copies, distinct = (Pipeline(pfa=PFA).fit(x) for x in (frames[[0] * FRAMES], frames))
    for name in "threshold_db", "conventional_db":
        assert getattr(copies, name) == pytest.approx(getattr(distinct, name), abs=0.3)


def warnings_of(frames, **fields):
    design = Design(shape=frames.shape[1:], real=not np.iscomplexobj(frames), **fields)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        faults.warn_of_sample(sampling.sample(frames, 99), design)
    return [str(each.message) for each in caught]


def test_faults_are_named_with_their_channels_and_frames(rng):
    frames = recording(rng, LOUD)
    counts = np.rint(16 * frames.view(float))
    for healthy in frames, counts.view(complex), np.rint(frames.real), echo(32, 8, 0, 0)[None]:
        assert warnings_of(healthy) == []
    counts[5:9, :, 2] = counts[5:9, :, 2].clip(-170, 169)
    (message,) = warnings_of(counts.view(complex))
    assert "clips on channel 2, in frames 5 to 8 (4 of the 16 checked)" in message
    frames[:, :, 3] = 0
    (message,) = warnings_of(frames)
    assert "dead channel" in message and "channel 3, in frames 0 to 15" in message
    radar = dataclasses.replace(Design(shape=SHAPE).radar, calibration=1.0 * (np.arange(8) != 3))
    assert warnings_of(frames, radar=radar) == []


def test_a_flood_is_named_by_the_frame_where_it_starts(rng):
    counts = rng.poisson(6, 1000)
    assert describe_flood(counts, 4096, 1e-4, range(1000)) is None
    counts[970:] += 40
    assert describe_flood(counts, 4096, 1e-4, range(1000)).startswith(
        "from frame 970 to frame 999, 1.1%"
    )
