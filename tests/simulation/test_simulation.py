"""Scenarios and sweeps, against closed forms; checkpoints; devices and processes."""

import json
import os
import socket
import subprocess
import sys
import time

import chex
import jax
import jax.extend
import numpy as np
import pytest
from scipy import stats

import jaxcov as jc
from jaxcov import simulation as sim
from jaxcov.files import Checkpoint
from jaxcov.simulation import paper, random
from jaxcov.simulation.calibration import Tail
from tests import reference as ref
from tests.commands import jaxcov, table, words
from tests.reference import error

SCENE = sim.Scenario(sim.jammers(4, power_db=20), 2.0)
STEERING = np.exp(1j * np.outer([0.0, 2.0], np.arange(4)))
# Two settings under which LAPACK rounds differently, as it would on two kinds of CPU.
UNLIKE = [{"OPENBLAS_CORETYPE": name} for name in ("Haswell", "Sandybridge")]


def test_scenes():
    steering = np.asarray(jc.line_steering(5, 20.0))
    assert error(sim.jammers(5, bandwidth=0), 1e3 * np.outer(steering, steering.conj())) < 1e-12
    phi = np.pi * np.sin(np.radians(20))
    assert abs(sim.jammers()[2, 0]) == pytest.approx(1e3 * np.sin(0.3 * phi) / (0.3 * phi))
    assert np.linalg.matrix_rank(sim.clutter_ridge(8, 4, slope=2)) == 4 + 2 * 7  # Brennan's rule
    for bad, message in ([[1, 2], [0, 1]], "not Hermitian"), ([[1, 2], [2, 1]], "negative"):
        with pytest.raises(ValueError, match=message):
            sim.Scenario(bad)


@pytest.mark.parametrize("texture", [None, 0.5])
def test_draws_have_the_stated_distribution(texture):
    scene = sim.Scenario(sim.jammers(4, power_db=20), 2.0, texture)
    drawn = np.asarray(scene.draw(jax.random.key(1), 20_000, 5))
    chex.assert_shape(drawn, (20_000, 5, 4))
    snapshots = drawn.reshape(-1, 4)
    assert error(ref.covariance(snapshots), scene.covariance) < 0.03
    assert abs(snapshots.T @ snapshots).max() < 3e5  # they are circular

    # A channel's power is 102, of which the texture multiplies the jammer's 100.
    channel = snapshots[:, 0]
    spread = 0 if texture is None else (100 / 102) ** 2 / texture
    assert np.mean(abs(channel) ** 4) == pytest.approx(2 * 102**2 * (1 + spread), rel=0.1)
    if texture is None:
        assert stats.kstest(channel.real / 51**0.5, "norm").pvalue > 0.01

    in_reverse = scene.draw(jax.random.key(1), np.arange(20_000)[::-1], 5)
    assert error(in_reverse[::-1], drawn) < 1e-14


def test_sweep_against_closed_forms():
    result = sim.sweep(
        SCENE,
        {"SCM": jc.SCM()},
        STEERING[:1],
        snapshots=[8],
        trials=20_001,
        error=True,
        target_sinr_db=[-99, 12],
        pfa=0.01,
    )
    chex.assert_shape([*result.sinr, *result.loss], (1, 1, 1))
    chex.assert_shape([result.converged, *result.error], (1, 1))
    chex.assert_shape(list(result.detection), (1, 1, 1, 2))

    loss = stats.beta(8 - 4 + 2, 4 - 1)  # Reed, Mallett and Brennan
    assert abs(result.loss.mean - loss.mean()) < 4 * result.loss.stderr
    assert result.loss.stderr == pytest.approx(loss.std() / 20_001**0.5, rel=0.03)
    squared = np.trace(SCENE.covariance).real ** 2 / 8 / np.sum(abs(SCENE.covariance) ** 2)
    assert abs(result.error.mean - squared) < 4 * result.error.stderr
    limit = jc.scm_threshold(0.01, n=4, k=8)
    found = loss.expect(lambda rho: stats.ncf.sf(5 * limit * rho / 8, 2, 10, 2 * 10**1.2 * rho))
    np.testing.assert_allclose(result.detection.mean.ravel(), [0.01, found], rtol=0.03, atol=0.003)


@pytest.mark.parametrize("rate", [1e-2, 1e-6], ids=["counted", "extrapolated"])
def test_the_tail_finds_a_known_quantile(rng, rate):
    law = stats.genpareto(0.1)
    values = rng.permutation(law.ppf((np.arange(100_000) + 0.5) / 100_000))
    tail = Tail(rate, len(values))
    for part in np.split(values, 200):
        tail.add(part)
    assert tail.threshold() == pytest.approx(law.isf(rate), rel=0.02)


def run(**options):
    options = {"snapshots": [3], "trials": 1003, "chunk": 50} | options
    return sim.sweep(
        SCENE, {"FML": jc.FML(1.0), "own": lambda x: jc.FML(1.0)(x)}, STEERING, **options
    )


def test_chunks_devices_and_precision_change_only_rounding():
    four = run()
    one = run(chunk=170, devices=jax.devices()[:1])
    assert error(four.sinr, one.sinr) < 1e-12
    by_estimator, by_function = one.sinr.mean
    assert error(by_estimator, by_function) < 1e-12
    with jax.enable_x64(False):
        assert error(run().sinr, one.sinr) < 1e-5
    assert error(run(seed=1).sinr, one.sinr) > 1e-4


def test_other_or_damaged_checkpoints_are_refused_and_untouched(tmp_path):
    path = tmp_path / "state.json"
    store = Checkpoint(path)
    first = run(checkpoint=store)
    chex.assert_trees_all_equal(run(checkpoint=store).sinr, first.sinr)
    good = path.read_text()
    for text, options, message in [
        (good, {"seed": 1}, r"other settings \(seed\)"),
        (good[:90], {}, "damaged"),
        (good.replace('"done": 1003', '"done": 1002'), {}, "checksum"),
        (good.replace('"version": 1', '"version": 2'), {}, "version 2"),
    ]:
        path.write_text(text)
        with pytest.raises(ValueError, match=f"state.json.*{message}"):
            run(checkpoint=store, **options)
        assert path.read_text() == text


@pytest.mark.slow
def test_two_unlike_hosts_killed_and_resumed_give_the_same_answer(tmp_path):
    job = "sweep --estimators FML --snapshots 9 --directions 2 --trials 20000 --chunk 25 --out"

    def launch():
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            joined = f"--coordinator 127.0.0.1:{probe.getsockname()[1]} --processes 2 --process-id"
        direct = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()}
        commands = (words(job, tmp_path, f"{joined} {i}") for i in range(2))
        return [
            subprocess.Popen([sys.executable, "-m", "jaxcov", *c], env=direct | cpu)
            for c, cpu in zip(commands, UNLIKE, strict=True)
        ]

    state = tmp_path / "checkpoint.json"
    workers = launch()
    try:
        deadline = time.monotonic() + 120
        while not state.exists() and workers[0].poll() is None and time.monotonic() < deadline:
            time.sleep(0.002)
        for worker in workers:
            worker.kill()
        assert 0 < json.loads(state.read_text())["content"]["done"] < 20000
        workers = launch()
        assert [worker.wait(120) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    assert jaxcov(job, tmp_path / "alone") == 0
    assert table(tmp_path / "sweep.csv") == table(tmp_path / "alone/sweep.csv")


@pytest.mark.slow
def test_unlike_cpus_draw_the_same_snapshots(tmp_path):
    program = (
        "import sys, jax, numpy as np; from jaxcov.simulation import *\n"
        "jammer = jammers(16, 20.0, 30.0, 0.0)\n"
        "scenes = Scenario(jammer, 1), Scenario(jammer, 1, 0.5), Scenario(jammer + np.eye(16))\n"
        "np.save(sys.argv[1], [scene.draw(jax.random.key(0), 4, 8) for scene in scenes])"
    )
    paths = tmp_path / "a.npy", tmp_path / "b.npy"
    for path, cpu in zip(paths, UNLIKE, strict=True):
        subprocess.run([sys.executable, "-c", program, path], check=True, env=os.environ | cpu)
    np.testing.assert_allclose(*map(np.load, paths), atol=1e-4)


@pytest.mark.slow
def test_the_papers_gains_over_scm_nscm_and_fpe():
    case = paper.cases()[2]
    gains = list(case.gains(case.run(2000, names=["SCM", "NSCM", "FPE"])))
    assert len(gains) == 9
    assert max(abs(gain.paper_db - gain.measured_db) for gain in gains) < 0.6


@pytest.mark.slow
def test_auto_fne_beats_the_true_kappa_in_the_twelve_gaussian_cases():
    gaps = []
    for case in (case for case in paper.cases() if case.name != "compound"):
        fne, auto = np.log10(case.run(1000, names=["AutoFNE"]).loss.mean).mean(-1)
        gaps += list(10 * (auto - fne))
    assert len(gaps) == 12
    assert min(gaps) > -0.05
    assert np.mean(gaps) > 0.35


def test_the_generator_is_threefry_and_its_gamma_is_gamma():
    key = np.array([5, 2**32 - 1], "u4")
    counters = np.arange(40, dtype="u4").reshape(2, -1)
    wanted = jax.extend.random.threefry_2x32(key, counters)
    np.testing.assert_array_equal(random.threefry(key, *counters), wanted)
    for shape in 0.2, 3.0:
        draws = random.gamma(key, np.arange(5000, dtype="u4"), 4, shape).ravel()
        assert stats.kstest(draws, stats.gamma(shape, scale=1 / shape).cdf).pvalue > 0.01
