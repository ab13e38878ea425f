"""`detect` on several devices and processes, over loopback, and on a part of a recording."""

import argparse
import os
import socket
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

from jaxcov.cli import hosts
from jaxcov.results import running
from tests import scenes
from tests.commands import jaxcov, table, words

pytestmark = pytest.mark.slow
FLAGS = "--axes frame,pulse,channel,sample --pfa 1e-3"
SHAPE = 32, 8, 128


@pytest.fixture
def recording(tmp_path, rng):
    frames = [scenes.frame(rng, [(20.3 + i, 3.2, -20, i / 9)], SHAPE) for i in range(37)]
    np.save(path := tmp_path / "x.npy", np.array(frames, "c8"))
    return path


def start(*arguments, devices=1):
    settings = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()}
    settings["JAX_NUM_CPU_DEVICES"] = str(devices)
    command = [sys.executable, "-m", "jaxcov", *words("detect", *arguments)]
    return subprocess.Popen(command, env=settings, stderr=subprocess.PIPE, text=True)


def start_two(*arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        joined = f"--coordinator 127.0.0.1:{probe.getsockname()[1]} --processes 2 --process-id"
    return [start(*arguments, f"{joined} {i}") for i in range(2)]


def finish(workers, seconds=240):
    try:
        errors = [worker.communicate(timeout=seconds)[1] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    return [worker.returncode for worker in workers], errors


def wait_until_writing(worker, folder):
    deadline = time.monotonic() + 240
    while not any(folder.glob(".jaxcov-*/*/adaptive_db.npy")) and time.monotonic() < deadline:
        assert worker.poll() is None
        time.sleep(0.01)


def test_one_device_four_devices_and_two_processes_write_the_same(recording, tmp_path):
    assert finish([start(recording, FLAGS, "--out", tmp_path / "one")])[0] == [0]
    assert finish([start(recording, FLAGS, "--out", tmp_path / "four", devices=4)])[0] == [0]
    assert finish(start_two(recording, FLAGS, "--out", tmp_path / "two"))[0] == [0, 0]
    assert len(table(tmp_path / "one/detections.csv")) > 37
    for other in tmp_path / "four", tmp_path / "two":
        for name in "detections.csv", "maps.png":
            assert (other / name).read_bytes() == (tmp_path / "one" / name).read_bytes()
        with np.load(other / "maps.npz") as got, np.load(tmp_path / "one/maps.npz") as wanted:
            np.testing.assert_equal(dict(got), dict(wanted))


def test_when_a_process_is_killed_the_other_says_so_and_writes_nothing(recording, tmp_path):
    np.save(recording, np.tile(np.load(recording), (20, 1, 1, 1)))
    first, second = start_two(recording, FLAGS, "--out", tmp_path / "out")
    wait_until_writing(first, tmp_path)
    second.kill()
    codes, errors = finish([first, second], 60)
    assert codes[0] == 1 and "jaxcov: error: another process of this job has stopped" in errors[0]
    assert [path.name for path in tmp_path.iterdir()] == ["x.npy"]


def test_a_job_stops_on_sigterm_and_writes_nothing(recording, tmp_path):
    np.save(recording, np.tile(np.load(recording), (20, 1, 1, 1)))
    first, second = start_two(recording, FLAGS, "--out", tmp_path / "out")
    wait_until_writing(first, tmp_path)
    first.terminate()
    codes, errors = finish([first, second], 60)
    assert codes[0] == 143 and codes[1] != 0 and "jaxcov: error: terminated" in errors[0]
    assert [path.name for path in tmp_path.iterdir()] == ["x.npy"]


@pytest.mark.parametrize(
    ("host", "variable", "bound", "gpus"),
    [
        ("127.0.0.1", None, "127.0.0.1:1", [1]),
        ("localhost", "JAX_COORDINATOR_BIND_ADDRESS", None, [1]),
        ("[::1]", "CUDA_VISIBLE_DEVICES", "[::1]:1", None),
        ("own-name", None, None, None),
    ],
)
def test_what_jax_is_told_on_joining(monkeypatch, host, variable, bound, gpus):
    told = {}
    monkeypatch.setattr(jax.distributed, "initialize", lambda **options: told.update(options))
    monkeypatch.setattr(socket, "gethostbyname", lambda name: "127.0.1.1")
    for name in *hosts.DEVICE_VARIABLES, "JAX_COORDINATOR_BIND_ADDRESS":
        monkeypatch.setenv(name, "0") if name == variable else monkeypatch.delenv(name, False)
    hosts.join(
        argparse.Namespace(distributed=False, coordinator=f"{host}:1", processes=2, process_id=1)
    )
    assert (told["coordinator_bind_address"], told["local_device_ids"]) == (bound, gpus)


def test_every_device_is_used_and_a_part_keeps_its_numbers(recording, tmp_path, monkeypatch):
    used, run_batch = set(), running.run_batch

    def watched(*arguments):
        maps, evidence = run_batch(*arguments)
        used.update(maps.level_db.devices())
        return maps, evidence

    monkeypatch.setattr(running, "run_batch", watched)
    monkeypatch.setattr(running, "batch_length", lambda design: 2)
    saved = tmp_path / "receiver.json"
    assert jaxcov("detect", recording, FLAGS, "--save-receiver", saved, "--out", tmp_path) == 0
    assert len(used) == 4
    part = tmp_path / "part"
    assert jaxcov("detect", recording, FLAGS, "--frames 4:8 --receiver", saved, "--out", part) == 0
    wanted = [row for row in table(tmp_path / "detections.csv") if 4 <= int(row["frame"]) < 8]
    assert table(part / "detections.csv") == wanted
    with np.load(part / "maps.npz") as maps:
        assert maps["frame"].tolist() == [4, 5, 6, 7] and len(maps["adaptive_db"]) == 4
    assert jaxcov("detect", recording, FLAGS, "--frames 40:50 --out", part) == 1
