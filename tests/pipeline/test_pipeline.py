"""The frame pipeline on simulated data with known contents."""

import numpy as np
import pytest

from jaxcov import simulation
from jaxcov.pipeline import Pipeline, Radar
from tests import reference as ref
from tests.scenes import frame_with_target

pytestmark = pytest.mark.usefixtures("single_precision")


@pytest.mark.parametrize("adapt", ["channels", "pulses", "both"])
def test_each_mode_places_a_target_in_bins_and_units(rng, adapt):
    radar = Radar(sample_rate=2e6, slope=30e12, prf=8e3, carrier=77e9)
    for view in Pipeline(adapt=adapt, radar=radar, pfa=1e-2)(frame_with_target(rng)):
        found = view.detections[0]
        assert (found["range_bin"], found["doppler_bin"]) == (20, -3)
        assert found["angle_deg"] == pytest.approx(30, abs=5)
        assert [step for _, step in radar.units(8, 64).values()] == pytest.approx(
            [3.123 / 20, 1e3, 5.840 / 3], rel=2e-4
        )
        assert found["range_m"] == pytest.approx(3.123, abs=0.015)  # a 625 kHz beat
        assert found["velocity_m_s"] == pytest.approx(-5.840, abs=0.2)  # -3 kHz at 3.893 mm


@pytest.mark.slow
def test_the_thresholds_of_one_frame_serve_another(rng):
    pipeline, frame = Pipeline(pfa=1e-2), frame_with_target(rng, cell=31)
    limits = pipeline.thresholds(frame_with_target(rng))
    for given in limits, tuple(limits):
        maps = pipeline(frame, given)
        assert tuple(view.threshold_db for view in maps) == limits
        assert maps.adaptive.detections[0]["range_bin"] == 31
    fitted = pipeline.fit(frame)(frame)
    np.testing.assert_allclose(pipeline(frame).adaptive.level_db, fitted.level_db, atol=1e-3)


def test_real_samples_keep_the_positive_ranges(rng):
    view = Pipeline(pfa=1e-2)(2 * frame_with_target(rng, shape=(8, 4, 128)).real).adaptive
    assert view.level_db.shape == (8, 64) and view.detections[0]["range_bin"] == 20


def test_the_matched_filter_is_a_correlation(rng):
    x, chirp = ref.normal(rng, 50), np.exp(1j * np.pi * 0.05 * (np.arange(10) - 4.5) ** 2)
    cells = Radar(chirp_duration=10.0, slope=0.05, sample_rate=1.0).compress(x, "hann")
    assert ref.error(cells, np.correlate(x, chirp / 10**0.5)) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("clutter", [0, 1])
def test_realised_false_alarm_rate_with_the_angle_search(rng, clutter):
    jammer = np.kron(np.eye(32), simulation.jammers(4))
    m = clutter * (simulation.clutter_ridge(32, 4, slope=0.5) + jammer) + np.eye(128)
    frames = (np.linalg.cholesky(m) @ ref.normal(rng, (80, 128, 256))).reshape(80, 32, 4, 256)
    for pfa in 1e-3, 1e-4:
        limits = Pipeline(pfa=pfa).thresholds(frames[0])
        levels = np.array([Pipeline()(frame, limits).adaptive.level_db for frame in frames])
        assert 0.5 < (levels > limits[1]).mean() / pfa < 2
    given = Pipeline(pfa=pfa)(frames[0], (99, 98))
    assert [view.threshold_db for view in given] == [99, 98] and not given.adaptive.detections
    np.testing.assert_allclose(given.adaptive.level_db, levels[0], atol=0.5)


def test_single_precision_warns_or_refuses_and_zeros_find_nothing(rng):
    frame, pipeline = frame_with_target(rng), Pipeline(pfa=1e-2)
    with pytest.warns(UserWarning, match="span over .* double precision"):
        pipeline(frame + 1e4 * ref.normal(rng, (8, 1, 64)))
    with pytest.raises(ValueError, match="double precision"):
        pipeline(1e20 * frame)
    assert pipeline(0 * frame).adaptive.detections == []
