"""Studies beside other jobs, other settings and other people's JAX."""

import errno
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxcov as jc
from jaxcov import files
from jaxcov import simulation as sim
from jaxcov.files.store.writing import locked, replacing
from jaxcov.linalg import simd
from jaxcov.simulation.resuming import digests, exact_digests, load
from tests.commands import jaxcov

WHITE = sim.Scenario(np.eye(2))


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (np.array([1e-2, 1e-12]), np.array([1e-2, 1e-14])),
        (sim.Scenario(np.diag([1e12, 1])), sim.Scenario(np.diag([1e12, 2]))),
        (np.array([[1e12j], [1]]), np.array([[1e12j], [2]])),
        (np.arange(2000), np.where(np.arange(2000) == 999, 0, np.arange(2000))),
    ],
)
def test_small_numbers_count_beside_large_ones(tmp_path, one, other):
    assert digests(rates=one) == digests(rates=other)
    new, old = files.Checkpoint(tmp_path / "new"), files.Checkpoint(tmp_path / "old")
    new.save(exact_digests(rates=one), 3, np.zeros(1))
    old.save(digests(rates=one), 4, np.zeros(1))
    assert [load(each, rates=one)[1][0] for each in (new, old)] == [3, 4]
    with pytest.raises(ValueError, match=r"other settings \(rates\)"):
        load(new, rates=other)


def test_a_sweeps_checkpoint_is_for_its_own_rates(tmp_path):
    def sweep(lowest):
        study = {"snapshots": [2], "trials": 8, "target_sinr_db": [9], "pfa": [1e-2, lowest]}
        known = {"known": lambda x: np.eye(2)}
        sim.sweep(WHITE, known, np.ones(2), checkpoint=files.Checkpoint(tmp_path / "c"), **study)

    sweep(1e-12)
    with pytest.raises(ValueError, match=r"other settings \(detection\)"):
        sweep(1e-14)


def test_a_second_sweep_is_refused_until_the_first_is_gone(tmp_path, capsys):
    program = (
        "import fcntl, os, sys; fcntl.flock(os.open(sys.argv[1], 0), 2); print(flush=1); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program, tmp_path], **pipes) as first:
        first.stdout.readline()
        assert jaxcov("sweep --out", tmp_path) == 1
        assert "another job is writing" in capsys.readouterr().err
        first.kill()
    with locked(tmp_path), pytest.raises(ValueError, match="another job"), locked(tmp_path):
        pass
    assert jaxcov("sweep --directions 30000000 --out", tmp_path / "a/b") == 1
    assert "at most 16,384" in capsys.readouterr().err and not any(tmp_path.iterdir())


def test_a_full_disk_names_the_file(tmp_path):
    with pytest.raises(OSError) as caught, replacing(tmp_path / "a.json"):
        raise OSError(errno.ENOSPC, "No space left on device")
    assert caught.value.filename == str(tmp_path / "a.json")


@pytest.mark.parametrize("kind", ["Explicit", "Auto"])
def test_a_global_mesh_changes_nothing(kind):
    def studies():
        steering = jc.line_steering(2, [10.0])
        return [
            sim.monte_carlo(jax.random.uniform, trials=64).mean,
            sim.sweep(
                WHITE, {"FML": jc.FML(1.0)}, steering, snapshots=[3], trials=64
            ).loss.mean.item(),
            sim.false_alarm_rate(WHITE, jc.FML(1.0), steering, k=3, threshold=1.0, trials=64).mean,
        ]

    wanted = studies()
    with jax.set_mesh(jax.make_mesh((2,), ("data",), (getattr(jax.sharding.AxisType, kind),))):
        np.testing.assert_allclose(studies(), wanted)


def test_an_old_style_finder_is_left_alone(monkeypatch):
    from jaxcov._interop import _ImportWatcher

    class Old:
        def find_module(self, name, path=None):
            return None

    monkeypatch.setattr(sys, "meta_path", [Old(), *sys.meta_path])
    watcher = _ImportWatcher()
    watcher.after("no_such_module", print)
    assert watcher.find_spec("no_such_module", None) is None


@pytest.mark.parametrize(
    ("built_on", "advice"), [("99.0.1", "upgrade JAX"), ("0.8.0", "reinstall or")]
)
def test_the_advice_for_a_kernel_that_does_not_load(tmp_path, monkeypatch, built_on, advice):
    monkeypatch.setattr(simd, "FOLDER", tmp_path)
    (tmp_path / "built-on.txt").write_text(built_on)
    assert advice in simd._remedy()
