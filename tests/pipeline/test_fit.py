"""What `fit` chooses, how weak a target that finds, and whether its thresholds hold."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import sensitivity
from benchmarks.recordings import simulated
from jaxcov import Estimator
from jaxcov.estimators.structured import floored
from jaxcov.pipeline import Pipeline, Radar
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.fitting import threshold, training_cells

pytestmark = pytest.mark.usefixtures("single_precision")


class LikeliestFloor(Estimator):
    """The fixed yardstick of these tests: the likeliest floor, raised by 1 + sqrt(N / K)."""

    def from_spectrum(self, spectrum):
        k, n = (np.full((1, 1), size, "f4") for size in spectrum.snapshots.shape[-2:])
        d = spectrum.values[..., -spectrum.vectors.shape[-2] :]
        lowest, trace = -25 if spectrum.is_low_rank else -16, d.sum(-1, keepdims=True)
        x = (d / trace)[..., None] / np.exp(np.arange(lowest, 2, dtype="f4"))
        soft = 1 / (1 + x * x)
        bump = x * soft
        real, imaginary = k - np.minimum(k, n) + soft.sum(-2), bump.sum(-2)
        size = jnp.hypot(real, imaginary)
        rate = real * (2 * bump**2).sum(-2) + imaginary * (bump * (1 - 2 * soft)).sum(-2)
        number = n - np.minimum(k, n) + soft.sum(-2) + rate / size / size
        power = k * k * imaginary / size / size

        # The score is least where its slope, number - power, crosses zero.
        gain = jnp.cumsum((number - power)[..., ::-1], -1)[..., ::-1]
        below = jnp.maximum(gain.argmax(-1, keepdims=True), 1) - 1
        balance = jnp.log(jnp.maximum(number, 1e-15) / jnp.maximum(power, 1e-15))
        left, right = (jnp.take_along_axis(balance, below + i, -1) for i in (0, 1))
        step = lowest + below + jnp.where(left < 0, jnp.clip(left / (left - right), 0, 1), 0)
        step = step.astype(d.dtype)
        return floored(spectrum, (trace * jnp.exp(step) * (1 + np.sqrt(n / k)))[..., 0])


def fit(case, frames=None, **options):
    frames = case.frames if frames is None else frames
    return Pipeline(radar=case.radar, adapt=case.adapt, **options).fit(frames)


def realised(receiver, frames):
    maps = receiver(frames)
    return float((maps.level_db > maps.threshold_db).mean()) / receiver.pfa


def gain_db(case, receiver, count=100, is_monotonic=True):
    """Over the plain scan; and if `is_monotonic`, no target is lost again at a greater strength."""
    plain = {"train": training_cells.default_train(receiver.design), **sensitivity.PLAIN}
    plain["scale_free"] = False
    design = dataclasses.replace(receiver.design, block=1, stride=1, censor=False, steps=1, **plain)
    needed = []
    for each in (
        dataclasses.replace(receiver, design=design, estimator=LikeliestFloor(), local=1.0),
        receiver,
    ):
        threshold, at = sensitivity.level_of_targets(case, each, sensitivity.adaptive_db, count)
        needed.append(sensitivity.needed_db(threshold, at, count))
    for db in needed[1] + 6, needed[1] + 20, needed[1] + 40, 30.0:
        assert not is_monotonic or (at(db) > threshold).all()
    return np.median(needed[0] - needed[1])


def with_targets(case, rng, count, db):
    frames = case.frames.copy()
    for frame in frames:
        for place in rng.uniform([3, -8, -0.8], [124, 8, 0.8], (count, 3)):
            frame += case.echo(*place) * 10 ** (rng.uniform(*db) / 20)
    return frames


@pytest.mark.parametrize(
    ("name", "clutter"),
    [
        *((name, None) for name in ("sea, spiky", "sea, calm", "jammers", "ridge", "spiky ridge")),
        ("drifting ridge", "spiky"),  # its alarms gather at a shore, so unasked they are reported
    ],
)
@pytest.mark.slow
def test_the_rate_holds_on_frames_that_were_not_fitted(name, clutter):
    case, later = simulated(name, 192), simulated(name, 192, seed=1).frames
    for pfa in 1e-3, 1e-4:
        assert 0.5 < realised(fit(case, pfa=pfa, clutter=clutter), later) < 2


@pytest.mark.parametrize(
    ("name", "db"),
    [("sea, spiky", (15, 45)), ("noise", (-20, 40))],
)
@pytest.mark.slow
def test_targets_in_the_fitted_frames_do_not_drag_the_threshold_up(rng, name, db):
    case = simulated(name, 192)
    receiver = fit(case, with_targets(case, rng, 3, db), pfa=1e-3)
    assert 0.5 < realised(receiver, simulated(name, 192, seed=1).frames) < 2


@pytest.mark.slow
def test_a_rate_that_the_data_cannot_show_is_called_extrapolated():
    with pytest.warns(UserWarning, match="not Gaussian.*extrapolated"):
        receiver = fit(simulated("sea, spiky", 192), pfa=1e-7)
    assert "extrapolated" in receiver.describe() and receiver.blend > 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "least"),
    [
        ("noise", -0.3),
        ("jammers", 1),
        ("drifting ridge", -0.3),
        ("spiky ridge", 3),
        ("sea, calm", 0.5),
        ("sea, spiky", 6),
    ],
)
def test_sensitivity_on_simulated_scenes(name, least):
    case = simulated(name, 32)
    clutter = "spiky" if name == "drifting ridge" else None  # as for its rate, above
    assert gain_db(case, fit(case, pfa=3e-3, clutter=clutter)) > least


@pytest.mark.parametrize(("name", "short"), [("ridge", False), ("drifting ridge", True)])
def test_the_window_is_short_only_where_the_clutter_changes(name, short):
    cube = np.fft.fft(simulated(name, 8).frames * np.hanning(16)[:, None, None], axis=1)
    cube = cube.swapaxes(-1, -2).reshape(-1, 128, 8)
    design = training_cells.choose_window(
        cube, Design(shape=(16, 8, 128), radar=Radar(compressed=True)), True
    )
    assert (design.block <= 4 and design.train == 16) if short else design.train >= 48


@pytest.mark.parametrize("power", [1.0, 1.5], ids=["the same tail", "a heavier one"])
@pytest.mark.parametrize("targets", [0, 1], ids=["clean", "with targets"])
def test_tails_against_a_closed_form(rng, power, targets):
    """An exponential variate to a power passes (-log rate) ** power."""
    simulated_db, measured_db = 10 * np.log10(rng.exponential(size=(2, 64, 32, 128)))
    measured_db *= power
    measured_db[::4, 3:30:9, 50] += targets * rng.uniform(30, 60, (16, 3))
    line = threshold.fitted_line(measured_db.ravel(), simulated_db.ravel(), threshold.CROWDED_RATE)
    for rate in 1e-3, 1e-4:
        level_db = line(threshold.level_at(simulated_db.ravel(), rate))
        assert 0.5 < np.exp(-(10 ** (level_db / 10 / power))) / rate < 2


def test_confirming_allows_for_a_jammer_by_the_closed_form_of_an_order_statistic(rng):
    cells = rng.exponential(size=(200_000, 21))  # 15 on each side count as 20 independent ones
    level_db = 10 * np.log10(cells[:, 0] / np.sort(cells[:, 1:])[:, 11])
    design = Design(shape=(8, 4, 37))
    assert (level_db > threshold.jammed_db(design, 1e-3)).mean() == pytest.approx(1e-3, rel=0.2)
