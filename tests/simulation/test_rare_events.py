"""False-alarm rates, thresholds and detections, against closed forms and plain counting."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxcov as jc
from jaxcov import simulation as sim
from jaxcov.simulation import conditional
from jaxcov.simulation.tail import Tail, _pareto_excess
from tests import reference as ref
from tests.simulation.closed_forms import is_within, scm_detection, scm_false_alarm

SMALL = sim.Scenario(sim.jammers(4, power_db=20), 2.0)
PAPER = sim.Scenario(sim.jammers(8), 1.0)
DETECTORS = [jc.amf, jc.kelly, jc.ace]
SLOW_BUT_AMF = [jc.amf, *(pytest.param(each, marks=pytest.mark.slow) for each in DETECTORS[1:])]


def test_marcums_function():
    threshold, mean_power = np.meshgrid(np.geomspace(1e-3, 1e4, 60), np.geomspace(1e-3, 1e4, 60))
    wanted = stats.ncx2.sf(2 * threshold, 2, 2 * mean_power)
    got = conditional.rician_exceeds(jnp.asarray(3 * threshold), jnp.asarray(3.0), 3 * mean_power)
    np.testing.assert_allclose(got, wanted, rtol=1e-5, atol=1e-16)


@pytest.mark.parametrize(("dtype", "span", "rtol"), [("c16", 1e3, 1e-6), ("c8", 10, 1e-3)])
def test_the_quadratic_form_against_its_own_eigenvalues(rng, dtype, span, rtol):
    root = ref.normal(rng, (50, 7, 5)) * np.geomspace(1, span, 5)
    direction = ref.normal(rng, (50, 5))
    odds = np.array([1e-3, 0.5, 30.0])
    unit = direction / np.linalg.norm(direction, axis=-1, keepdims=True)
    along = unit[:, None, :, None] * unit[:, None, None, :].conj()
    form = along - odds[:, None, None] * (np.eye(5) - along)
    values = np.linalg.eigvalsh(root[:, None].conj() @ form @ root[:, None].mT)
    top = values[..., -1]
    wanted = np.exp(-2 * odds / top) / np.prod(1 - values[..., :-1] / top[..., None], -1)
    real = np.finfo(dtype).dtype
    got = conditional.normalised_exceeds(
        root.astype(dtype), direction.astype(dtype), odds.astype(real), np.array(2, real)
    )
    # Far out, the error is that of the exponent, so past a rate of 1e-12 it may grow with that.
    growth = np.maximum(np.log10(wanted + 1e-300) / -12, 1)
    np.testing.assert_array_less(abs(got - wanted), rtol * growth * wanted + 1e-30)


@pytest.mark.parametrize("detector", SLOW_BUT_AMF)
def test_the_scms_rate_at_its_closed_form_thresholds(detector):
    rates = np.array([1e-2, 1e-4, 1e-6])
    thresholds = [jc.scm_threshold(rate, n=4, k=24, detector=detector) for rate in rates]
    found = sim.false_alarm_rate(
        SMALL, jc.SCM(), np.ones(4), k=24, threshold=thresholds, detector=detector
    )
    assert is_within(found, rates)
    assert (found.stderr < 0.1 * rates).all()


@pytest.mark.slow
@pytest.mark.parametrize("detector", DETECTORS)
def test_fne_reaches_one_in_a_million_to_five_percent(single_precision, detector):
    study = {"k": 16, "detector": detector}
    arguments = PAPER, jc.FNE(1.0, PAPER.kappa), np.ones(8)
    threshold = sim.calibrate(*arguments, pfa=1e-6, **study)
    found = np.array(
        [sim.false_alarm_rate(*arguments, threshold=threshold, seed=s, **study) for s in range(5)]
    )
    assert np.median(found[:, 1]) < 0.05e-6
    assert found[:, 0].mean() == pytest.approx(1e-6, rel=0.1)


@pytest.mark.slow
def test_aces_detection_at_a_rare_rate_has_the_thresholds_error(single_precision):
    options = {"target_sinr_db": [18], "pfa": 1e-6, "detector": jc.ace}
    result = sim.sweep(
        PAPER, {"SCM": jc.SCM()}, np.ones(8), snapshots=[16], trials=20_000, **options
    )
    exact = jc.scm_threshold(1e-6, n=8, k=16, detector=jc.ace)
    assert scm_detection(jc.ace, exact, 10**1.8, 8, 16) == pytest.approx(0.295, abs=5e-4)
    assert is_within(result.thresholds, exact)
    assert is_within(result.detection, 0.295, errors=3)
    assert (0.295 * 0.705 / 20_000) ** 0.5 < result.detection.stderr < 0.006


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*rests on a few")
@pytest.mark.parametrize("swerling", [0, 1])
@pytest.mark.parametrize("detector", DETECTORS)
def test_the_scms_roc(detector, swerling):
    rates = [1e-2, 1e-4]
    thresholds = [jc.scm_threshold(rate, n=4, k=8, detector=detector) for rate in rates]
    options = {"target_sinr_db": [10, 20], "swerling": swerling, "detector": detector}
    result = sim.sweep(
        SMALL,
        {"SCM": jc.SCM()},
        np.ones(4),
        snapshots=[8],
        trials=20_000,
        thresholds=[[thresholds]],
        **options,
    )
    wanted = [
        [scm_detection(detector, t, sinr, 4, 8, swerling) for t in thresholds] for sinr in (10, 100)
    ]
    assert is_within(result.detection, wanted)
    assert is_within(result.false_alarm, [scm_false_alarm(detector, t, 4, 8) for t in thresholds])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("detector", "threshold", "swerling"), [(jc.amf, 9.0, 0), (jc.kelly, 0.4, 1), (jc.ace, 0.8, 1)]
)
def test_every_mismatch_at_once_against_counting_in_numpy(rng, detector, threshold, swerling):
    """Spiky clutter, other training data, a target off the beam, and K < N."""
    scene = sim.Scenario(sim.jammers(4, power_db=10), 2.0, texture=0.7)
    secondary = sim.Scenario(sim.jammers(4, 25.0, 8.0), 1.0)
    steering, target = np.exp(1j * np.outer([0.0, -0.4], np.arange(4)))
    result = sim.sweep(
        scene,
        {"loaded": lambda x: jc.sample_covariance(x) + jnp.eye(4)},
        steering,
        snapshots=[3],
        trials=50_000,
        target_sinr_db=[10],
        swerling=swerling,
        target_steering=target,
        secondary=secondary,
        thresholds=threshold,
        detector=detector,
    )

    trials = 200_000

    def gaussian(covariance, *shape):
        values, vectors = np.linalg.eigh(covariance)
        parts = rng.standard_normal((*shape, len(covariance), 2)).view(complex)[..., 0]
        return (parts * np.sqrt(abs(values) / 2)) @ vectors.T

    training = gaussian(secondary.covariance, trials, 3)
    inverse = np.linalg.inv(training.mT @ training.conj() / 3 + np.eye(4))
    weights = inverse @ steering
    clutter = gaussian(sim.jammers(4, power_db=10), trials)
    cell = clutter * rng.gamma(0.7, 1 / 0.7, (trials, 1)) ** 0.5 + gaussian(2 * np.eye(4), trials)
    bound = (target.conj() @ np.linalg.solve(scene.covariance, target)).real
    amplitude = (10 / bound) ** 0.5 * (gaussian(np.eye(1), trials) if swerling else 1)

    def passes(x):
        amf = abs((weights.conj() * x).sum(-1)) ** 2 / (weights @ steering.conj()).real
        energy = np.einsum("ti,tij,tj->t", x.conj(), inverse, x).real
        return amf / {jc.amf: 1, jc.kelly: 3 + energy, jc.ace: energy}[detector] > threshold

    leak = np.einsum("ti,ij,tj->t", weights.conj(), scene.covariance, weights).real
    for found, samples in [
        (result.false_alarm, passes(cell)),
        (result.detection, passes(cell + amplitude * target)),
        (result.loss, abs(weights.conj() @ target) ** 2 / leak / bound),
    ]:
        stderr = np.hypot(found.stderr, samples.std() / trials**0.5)
        assert abs(found.mean - samples.mean()) < 4 * stderr < 0.2 * samples.mean()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*rests on a few")  # one large weight widens a bar now and then
@pytest.mark.parametrize(("detector", "k"), [(jc.amf, 6), (jc.kelly, 32), (jc.ace, 4)])
def test_the_error_bar_of_one_in_a_trillion_covers_the_scms_closed_form(detector, k):
    rate = 1e-8 if k == 4 else 1e-12  # at K = N, ACE's threshold for the lower one rounds to 1
    study = {"k": k, "detector": detector}
    study["threshold"] = jc.scm_threshold(rate, n=4, **study)
    found = [
        sim.false_alarm_rate(SMALL, jc.SCM(), np.ones(4), trials=50_000, seed=seed, **study)
        for seed in range(24)
    ]
    means, stderrs = np.transpose(found)
    errors = (means - rate) / stderrs
    assert abs(means / rate - 1).max() < 0.1 and np.median(stderrs) < 0.06 * rate
    assert abs(errors).max() < 3.5
    assert abs(errors.mean()) < 0.7 and 0.55 < errors.std() < 1.4


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_sweep_calibrates_and_measures_one_in_a_trillion():
    study = {"snapshots": [8], "target_sinr_db": [20], "pfa": 1e-12, "detector": jc.kelly}
    result = sim.sweep(SMALL, {"SCM": jc.SCM()}, np.ones(4), trials=20_000, **study)
    assert is_within(result.thresholds, jc.scm_threshold(1e-12, n=4, k=8, detector=jc.kelly))
    assert is_within(
        result.false_alarm, scm_false_alarm(jc.kelly, result.thresholds.mean.item(), 4, 8)
    )
    assert result.false_alarm.stderr < 1e-13


def test_a_rare_rate_in_spiky_clutter_against_its_integral():
    scene = sim.Scenario(np.eye(2), texture=0.5)
    found = sim.false_alarm_rate(scene, lambda x: np.eye(2), np.ones(2), k=1, threshold=100.0)
    texture = stats.gamma(0.5, scale=2)
    wanted, _ = integrate.quad(lambda tau: texture.pdf(tau) * np.exp(-100 / tau), 0, 200, epsabs=0)
    assert wanted < 1e-6
    assert is_within(found, wanted)
    assert found.stderr < 0.02 * wanted


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*rests on a few")
@pytest.mark.parametrize(
    ("detector", "directions", "swerling", "pfa"),
    [(jc.amf, 1, 0, 1e-3), (jc.kelly, 1, 1, 1e-2), (jc.ace, 1, 0, 1e-3), (jc.amf, 2, 0, 1e-2)],
)
def test_every_error_bar_against_the_scatter_over_seeds(detector, directions, swerling, pfa):
    steering = np.exp(1j * np.outer([0.0, 2.0][:directions], np.arange(4)))
    options = {"snapshots": [12], "trials": 2000, "error": True, "target_sinr_db": [12]}
    options |= {"detector": detector, "swerling": swerling, "devices": jax.devices()[:1]}
    estimators = {"FML": jc.FML(2.0)}
    results = [
        sim.sweep(SMALL, estimators, steering, seed=seed, pfa=pfa, **options) for seed in range(60)
    ]
    averages = {
        name: [getattr(result, name) for result in results]
        for name in ("sinr", "loss", "error", "thresholds", "detection")
    }
    # This one is the rate of exactly the thresholds used, so they must be the same each time.
    options["thresholds"] = results[0].thresholds
    averages["false_alarm"] = [
        sim.sweep(SMALL, estimators, steering, seed=seed, **options).false_alarm
        for seed in range(60)
    ]
    for name, by_seed in averages.items():
        means, stderrs = np.moveaxis(by_seed, 1, 0)
        ratio = means.std(0, ddof=1) / np.sqrt((stderrs**2).mean(0))
        assert (abs(ratio - 1) < 0.3).all(), (name, ratio)  # 60 seeds give it to 9%


@pytest.mark.parametrize("rate", [1e-2, 1e-5], ids=["counted", "extrapolated"])
def test_the_tails_error_against_its_scatter(rng, rate):
    found = []
    for _ in range(60):
        tail = Tail(rate, 10_000)
        tail.add(rng.exponential(size=10_000))
        found.append((tail.threshold(), tail.stderr()))
    thresholds, stderrs = np.transpose(found)
    assert tail.is_extrapolated == (rate < 1e-3)
    assert thresholds.std() == pytest.approx(np.sqrt((stderrs**2).mean()), rel=0.3)


def test_a_tail_whose_fitted_shape_is_exactly_zero():
    # The mean is 4 and the weighted mean is 1, as for an exponential law of mean 4.
    assert _pareto_excess(np.array([7.0, 4.0, 1.0]), 0.03) == pytest.approx(4 * np.log(100))


def test_what_cannot_be_trusted_says_so():
    search = np.exp(1j * np.outer([0.0, 2.0], np.arange(4)))
    arguments = SMALL, jc.FML(2.0), search
    with pytest.warns(UserWarning, match="is extrapolated.*trials=200_000_000"):
        sim.calibrate(*arguments, k=8, pfa=1e-6, trials=2000)
    with pytest.warns(UserWarning, match="rests on a few of its 2,000 trials"):
        unseen = sim.false_alarm_rate(*arguments, k=8, threshold=1e3, trials=2000)
    assert unseen == (0, 1 / 2000)


@pytest.mark.slow
def test_a_sweeps_own_trials_lift_the_limit_on_its_calibration(monkeypatch):
    monkeypatch.setattr("jaxcov.simulation.calibration.MAX_DEFAULT_TRIALS", 1000)
    study = {"snapshots": [6], "target_sinr_db": [10], "pfa": 1e-12}
    for trials, used in (100, "1,000"), (3000, "3,000"):
        with pytest.warns(UserWarning, match=f"rests on a few of its {used} trials"):
            sim.sweep(SMALL, {"SCM": jc.SCM()}, np.ones(4), trials=trials, **study)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-18, 1e12])
def test_a_threshold_in_any_unit(single_precision, unit):
    scene = sim.Scenario(unit * np.eye(2))
    threshold = sim.calibrate(scene, lambda x: np.eye(2), np.ones(2), k=1, pfa=1e-9)
    assert threshold == pytest.approx(unit * np.log(1e9), rel=1e-4, abs=0)


@pytest.mark.slow
def test_kellys_threshold_for_a_shape_and_data_in_watts(single_precision):
    scene = sim.Scenario(1e-18 * np.eye(2))
    options = {"k": 4, "pfa": 1e-9, "detector": jc.kelly}
    threshold = sim.calibrate(scene, lambda x: np.eye(2), np.ones(2), **options)
    assert threshold == pytest.approx(1e-18 * np.log(1e9) / 4, rel=1e-4, abs=0)


@pytest.mark.slow
def test_a_constant_statistic_has_no_threshold():
    with pytest.raises(ValueError, match="does not exist"):
        sim.calibrate(sim.Scenario([[1.0]]), jc.SCM(), [1.0], k=4, pfa=1e-3, detector=jc.ace)
