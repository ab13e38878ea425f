"""Users' own estimators and metrics, precision, tables, plots, and the command line."""

import shutil
import warnings
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcov as jc
from jaxcov import plots
from jaxcov import simulation as sim
from jaxcov.files import Checkpoint
from jaxcov.simulation import paper
from tests.commands import jaxcov, table
from tests.simulation.closed_forms import is_within, scm_detection, scm_false_alarm

SCENE = sim.Scenario(sim.jammers(4, power_db=20), 2.0)


def run(estimators=None, scene=SCENE, **options):
    options = {"snapshots": [6], "trials": 400} | options
    return sim.sweep(scene, estimators or {"SCM": jc.SCM()}, np.ones(4), **options)


class Halting(Checkpoint):
    def save(self, settings, done, tally):
        super().save(settings, done, tally)
        raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("power_db", "k"), [(55, 16), (110, 16), pytest.param(30, 8, marks=pytest.mark.slow)]
)
def test_the_scms_loss_is_the_same_under_any_jammer(single_precision, power_db, k):
    scene = sim.Scenario(sim.jammers(8, power_db=power_db, bandwidth=0), 1.0)
    result = sim.sweep(scene, {"SCM": jc.SCM()}, np.ones(8), snapshots=[k], trials=10_000)
    assert is_within(result.loss, (k - 8 + 2) / (k + 1))
    assert jnp.zeros(1).dtype == np.float32


def test_a_scene_beyond_double_precision_is_refused():
    with pytest.raises(ValueError, match="span 141 dB, which double precision cannot resolve"):
        run(scene=sim.Scenario(sim.jammers(4, power_db=135, bandwidth=0), 1.0))


def test_overrides_known_covariances_and_careless_means():
    class Clairvoyant(jc.SCM):
        def __call__(self, x):
            return super().from_matrix(SCENE.covariance)

    def loaded(x, axis):
        load = jnp.mean(abs(x) ** 2, axis, keepdims=True)
        return jc.sample_covariance(x) + load * jnp.eye(4)

    estimators = {
        "override": Clairvoyant(),
        "known": lambda x: SCENE.covariance,
        "careful": lambda x: loaded(x, (-2, -1)),
        "over all axes": lambda x: loaded(x, None),
    }
    override, known, careful, careless = run(estimators).loss.mean.ravel()
    assert [override, known] == pytest.approx([1, 1], abs=1e-12)
    assert careless == pytest.approx(careful, rel=1e-12)


def test_a_function_is_traced_again_when_its_variables_change():
    scene = None

    def known(x):
        return scene.covariance

    for angle in 10.0, 40.0:
        scene = sim.Scenario(sim.jammers(4, angle), 1.0)
        assert run({"known": known}, scene).loss.mean == pytest.approx(1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimators": {"FNE": jc.FNE(1.0, np.arange(2.0, 102))}}, "FNE .*one estimator for each"),
        ({"estimators": {"own": lambda x: jc.FML(jnp.ones(100))(x)}}, "one estimator for each"),
        ({"estimators": {"own": lambda x: x @ x.mT.conj()}}, "6 x 6 matrices for N = 4"),
        ({"estimators": {"own": lambda x: np.cov(x[0].T)}}, "own cannot be compiled"),
        ({"target_sinr_db": [3], "swerling": 2}, "swerling must be 0"),
        ({"target_sinr_db": [np.nan]}, "must be finite"),
        ({"target_sinr_db": [3], "pfa": [0.1, 2]}, "pfa must lie between"),
        ({"thresholds": 13.0, "detector": jc.ace}, "between 0 and 1, in linear units"),
        ({"thresholds": [3.0, 4.0]}, r"\(estimators, snapshot counts\) = \(1, 1\)"),
        ({"thresholds": {"FNE": 3.0}}, r"give those of \['SCM'\]"),
        ({"secondary": sim.Scenario(np.eye(3))}, "secondary has N = 3"),
        ({"secondary": np.eye(4)}, r"as Scenario\(M\)"),
        ({"target_steering": np.ones((2, 4))}, "target_steering has 2 rows"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        run(**options)


def test_a_job_of_days_says_so_before_it_starts():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(UserWarning, match="2,000,000,000 trials will take about"):
            sim.monte_carlo(jax.random.normal, trials=2 * 10**9, chunk=1)


def moments_of_a_uniform(key):
    u = jax.random.uniform(key, (2,), jnp.float32)
    return {"centred": u - 0.5, "more": (u[0] < 0.25, jnp.exp(1j * np.pi * u[1]), 7)}


def test_monte_carlo_against_known_moments():
    trials = 20_001
    found = sim.monte_carlo(moments_of_a_uniform, trials=trials, chunk=700)
    below, phasor, constant = found["more"]
    for average, mean, variance in [
        (found["centred"], np.zeros(2), 1 / 12),
        (below, 0.25, 3 / 16),
        (phasor, 2j / np.pi, 1 - 4 / np.pi**2),
    ]:
        chex.assert_shape(list(average), np.shape(mean))
        assert is_within(average, mean)
        np.testing.assert_allclose(average.stderr, (variance / trials) ** 0.5, rtol=0.02)
    assert constant == (7, 0)
    alone = sim.monte_carlo(moments_of_a_uniform, trials=trials, devices=jax.devices()[:1])
    chex.assert_trees_all_close(alone, found, rtol=1e-6, atol=1e-12)


def test_monte_carlo_keeps_the_error_of_a_mean_that_is_exactly_zero():
    def sign(key):
        return jax.random.rademacher(key, ())

    found = [sim.monte_carlo(sign, trials=2, seed=seed) for seed in range(4)]
    assert {(abs(float(mean)), float(stderr)) for mean, stderr in found} == {(0, 1), (1, 0)}


@pytest.mark.slow
def test_monte_carlo_runs_the_librarys_parts():
    def trial(key):
        cov = jc.SCM()(SCENE.draw(key, 1, 8)[0])
        return SCENE.sinr(cov, np.ones((1, 4))) / SCENE.best_sinr(np.ones((1, 4)))

    assert is_within(sim.monte_carlo(trial, trials=50_000), 6 / 9)


def test_monte_carlo_resumes_and_notices_an_edited_function(tmp_path):
    scale = 1.0

    def trial(key):
        return scale * jax.random.normal(key)

    options = {"trials": 1000, "chunk": 50}
    with pytest.raises(KeyboardInterrupt):
        sim.monte_carlo(trial, checkpoint=Halting(tmp_path / "state.json"), **options)
    options["checkpoint"] = Checkpoint(tmp_path / "state.json")
    resumed = sim.monte_carlo(trial, **options)
    np.testing.assert_allclose(resumed, sim.monte_carlo(trial, trials=1000, chunk=50), rtol=1e-12)
    scale = 1.1
    with pytest.raises(ValueError, match="from another function"):
        sim.monte_carlo(trial, **options)


def test_monte_carlo_names_a_mean_that_is_not_finite():
    with pytest.warns(UserWarning, match=r"result\['log'\] is NaN"):
        sim.monte_carlo(lambda key: {"log": jnp.log(jax.random.normal(key))}, trials=100)


@pytest.mark.slow
def test_a_detection_checkpoint_of_version_0_2_resumes_to_its_answer(tmp_path):
    path = shutil.copy(Path(__file__).with_name("detection-0.2.json"), tmp_path)
    options = {"chunk": 100, "devices": jax.devices()[:1], "target_sinr_db": [8, 12], "pfa": 0.1}
    with pytest.warns(UserWarning, match="from jaxcov 0.2 or before"):
        result = run({"LRE": jc.LRE(2.0, 2, max_iter=3)}, checkpoint=Checkpoint(path), **options)
    np.testing.assert_allclose(result.detection.mean.ravel(), [0.785, 0.995])  # as 0.2 gave
    flat = {"LRE": jc.LRE(2.0, 2, max_iter=3, spectrum="flat")}
    with pytest.raises(ValueError, match="other settings"):
        run(flat, checkpoint=Checkpoint(path), **options)


@pytest.mark.slow
def test_a_detection_checkpoint_knows_each_of_its_settings(tmp_path):
    options = {"target_sinr_db": [10], "pfa": 0.01, "chunk": 25}
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=Halting(tmp_path / "state.json"), **options)
    store = Checkpoint(tmp_path / "state.json")
    chex.assert_trees_all_close(run(checkpoint=store, **options)[2:], run(**options)[2:])
    for change in [
        {"swerling": 1},
        {"pfa": 0.02},
        {"thresholds": 9.0},
        {"secondary": SCENE},
        {"target_steering": np.arange(4)},
    ]:
        with pytest.raises(ValueError, match="other settings"):
            run(checkpoint=store, **options | change)


@pytest.mark.slow
def test_thresholds_handed_on_show_which_detector_is_cfar():
    estimators = {"SCM": jc.SCM(), "loaded": jc.DiagonalLoading(2.0)}
    options = {"snapshots": [12], "trials": 20_000}
    design = run(estimators, target_sinr_db=[10], pfa=1e-3, **options)
    results = {
        noise: run(
            estimators, sim.Scenario(np.eye(4), noise), thresholds=design.thresholds, **options
        )
        for noise in (0.0, 100.0)
    }
    scm, loaded = np.transpose([result.false_alarm.mean.ravel() for result in results.values()])
    np.testing.assert_allclose(scm, 1e-3, rtol=0.15)
    assert loaded[1] > 100 * loaded[0]
    (panel,) = plots.false_alarm_curves(results, "Noise $").axes
    np.testing.assert_array_equal(panel.containers[1].lines[0].get_ydata(), loaded)


@pytest.mark.slow
def test_a_repeated_count_keeps_each_of_its_thresholds():
    result = run(snapshots=[6, 6], thresholds=[[3.0, 9.0]], trials=4000)
    assert is_within(result.false_alarm, [scm_false_alarm(jc.amf, t, 4, 6) for t in (3, 9)])


def test_records_and_curves_hold_the_results():
    thresholds = {"a": [[4.0, 9.0]], "b$": [[5.0, 20.0]]}
    estimators = {"a": jc.SCM(), "b$": jc.SCM()}
    result = run(estimators, target_sinr_db=[12, 3, 6], thresholds=thresholds, trials=4000)
    assert is_within(
        result.detection,
        [
            [
                [
                    [
                        [scm_detection(jc.amf, t, 10 ** (db / 10), 4, 6) for t in own[0]]
                        for db in (12, 3, 6)
                    ]
                ]
            ]
            for own in thresholds.values()
        ],
    )
    rows = result.to_records()
    assert len(rows) == 2 * 3 * 2
    (row,) = (row for row in rows if (row["threshold"], row["target_sinr_db"]) == (20, 3))
    assert row["estimator"] == "b$"
    assert row["detection"] == result.detection.mean[1, 0, 0, 1, 1]
    assert row["false_alarm_stderr"] == result.false_alarm.stderr[1, 0, 1]
    assert {type(value) for value in row.values()} == {str, int, float}

    by_sinr = plots.detection_curves(result).axes[0].containers[1].lines[0]
    np.testing.assert_array_equal(by_sinr.get_xdata(), [3, 6, 12])
    np.testing.assert_array_equal(by_sinr.get_ydata(), result.detection.mean[1, 0, 0, [1, 2, 0], 1])
    roc = plots.roc_curves(result, target_sinr_db=3).axes[0].containers[0].lines[0]
    np.testing.assert_array_equal(roc.get_xdata(), result.false_alarm.mean[0, 0, ::-1])
    np.testing.assert_array_equal(roc.get_ydata(), result.detection.mean[0, 0, 0, 1, ::-1])
    with pytest.raises(ValueError, match=r"choose from \[12.0, 3.0, 6.0\]"):
        plots.roc_curves(result, target_sinr_db=4)


@pytest.mark.slow
def test_the_command_line_gives_rocs_and_mismatched_rates(tmp_path):
    job = "sweep --estimators SCM --channels 4 --snapshots 12 --steer -15"
    roc = "--target-sinr-db 12 --swerling 1 --pfa 1e-2,1e-4 --out"
    assert jaxcov(job, roc, tmp_path / "roc") == 0
    assert (tmp_path / "roc/roc.png").exists()
    rows = table(tmp_path / "roc/detection.csv")
    assert [float(row["angle_deg"]) for row in rows] == [-15, -15]
    for row in rows:
        threshold = jc.scm_threshold(float(row["pfa"]), n=4, k=12)
        wanted = scm_detection(jc.amf, threshold, 10**1.2, 4, 12, swerling=1)
        assert abs(float(row["detection"]) - wanted) < 4 * float(row["detection_stderr"])

    # Training data 10 dB too weak make the AMF 10 dB too large.
    assert jaxcov(job, "--threshold 100 --secondary-db -10 --out", tmp_path / "weak") == 0
    (row,) = table(tmp_path / "weak/detection.csv")
    assert float(row["false_alarm"]) == pytest.approx(scm_false_alarm(jc.amf, 10, 4, 12), rel=0.1)


@pytest.mark.slow
def test_the_papers_six_gains_over_the_lre():
    case = paper.cases()[2]
    gains = list(case.gains(case.run(2000, names=["LRE-6", "LRE-7"])))
    assert len(gains) == 6
    assert max(abs(gain.paper_db - gain.measured_db) for gain in gains) < 0.45
