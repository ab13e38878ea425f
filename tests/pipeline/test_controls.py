"""What the user can decide in place of `fit`: the threshold, the clutter and the ranges."""

import numpy as np
import pytest

from jaxcov import AutoFNE, files
from jaxcov.pipeline import Pipeline, Radar
from tests import reference as ref
from tests import scenes
from tests.commands import jaxcov, table

pytestmark = pytest.mark.usefixtures("single_precision", "unoptimised")
SHAPE = 8, 4, 64
TARGETS = [(12.2, 2, 10, 5), (40.3, -3, -20, -8)]


@pytest.fixture
def frames(rng):
    return np.stack([scenes.frame(rng, TARGETS, SHAPE) for _ in range(24)]).astype("c8")


def cells(receiver, frames):
    return {row["range_bin"] for row in receiver.rows(receiver(frames))}


def test_a_given_threshold_is_exact_and_claims_no_rate(frames):
    maps = (receiver := Pipeline(threshold_db=28.0).fit(frames))(frames)
    assert (maps.threshold_db == 28).all() and (maps.level_db[maps.detected] > 28).all()
    assert receiver.describe().endswith("threshold: 28.0 dB, given by the caller")
    assert cells(Pipeline(threshold_db=22.0).fit(frames), frames) == {12}
    assert cells(Pipeline(threshold_db=9.0).fit(frames), frames) == {12, 40}


@pytest.mark.slow
def test_range_limits_are_in_metres_if_the_radar_gives_them(frames):
    assert cells(Pipeline(range_limits=(30, 50)).fit(frames), frames) == {40}
    radar = Radar(sample_rate=2e6, slope=30e12)  # 0.156 m to a cell
    receiver = Pipeline(radar=radar, range_limits=(1, 3)).fit(frames)
    assert cells(receiver, frames) == {12} and "ranges 1.093 to 2.967 m" in receiver.describe()


@pytest.mark.slow
def test_a_heavy_tail_is_targets_unless_the_user_says_that_it_is_interference(rng):
    def spiky():
        texture = rng.gamma(1, 1, (192, 8, 1, 64))
        return np.fft.ifft(ref.normal(rng, (192, *SHAPE)) * texture**0.5, axis=1).astype("c8")

    fitted, later = spiky(), spiky()
    settings = {"radar": Radar(compressed=True), "pfa": 1e-3}
    receivers = {
        "open": Pipeline(**settings).fit(fitted),
        "told": Pipeline(clutter="spiky", **settings).fit(fitted),
        "shown": Pipeline(**settings).fit(1e3 * later, background=fitted),
    }
    rates = {k: (r(later).level_db > r.threshold_db).mean() / 1e-3 for k, r in receivers.items()}
    assert rates["open"] > 5 and 0.5 < rates["told"] < 2 and 0.5 < rates["shown"] < 2
    assert (
        "no moving clutter" in (text := receivers["open"].describe()) and "--clutter spiky" in text
    )
    assert "in the background" in receivers["shown"].describe()


@pytest.mark.slow
def test_the_flags_and_a_saved_receiver(frames, rng, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", frames)
    np.save("empty.npy", ref.normal(rng, frames.shape))
    detect = "detect x.npy --axes frame,pulse,channel,sample --out out"
    flags = "--range-limits 30,50 --clutter gaussian"
    assert jaxcov(detect, flags, "--background empty.npy --save-receiver r.json") == 0
    assert {row["range_bin"] for row in table(tmp_path / "out/detections.csv")} == {"40"}
    assert files.load_receiver("r.json").describe() in capsys.readouterr().out
    assert jaxcov(detect, flags, "--receiver r.json --threshold-db 40") == 0
    assert "0 detections over 40.0 dB\n" in capsys.readouterr().out
    for other in "--range-limits 0,50", "--clutter spiky", "--background empty.npy":
        assert jaxcov(detect, other, "--receiver r.json") == 1
        assert f"{other.split()[0]} differs" in capsys.readouterr().err
    assert jaxcov(detect, "--background empty.npy --save-receiver empty.npy") == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: Pipeline(threshold_db=np.nan), "finite number of dB"),
        (lambda x: Pipeline(clutter="sea"), "gaussian, spiky"),
        (lambda x: Pipeline(range_limits=(3,)), "two numbers"),
        (lambda x: Pipeline().fit(np.ma.masked_greater(x.real, 1)), "masked array"),
        (lambda x: AutoFNE()(np.ma.masked_greater(x.real[0, 0].T, 1)), "masked array.*weights"),
        (lambda x: Pipeline().fit(x, background=0 * x), "all zeros"),
        (lambda x: Pipeline(angles=10**6), "over the limit"),
        (lambda x: Pipeline(range_limits=(70, 90)).fit(x), "span 0 to 63 bins"),
        (lambda x: Pipeline().fit(x, background=x[..., :32]), "the same settings"),
    ],
)
def test_errors(frames, call, message):
    with pytest.raises(ValueError, match=message):
        call(frames)
