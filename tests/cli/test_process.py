"""The command as a process: its limits, its signals and its cache."""

import os
import signal
import subprocess
import sys
import time

import h5py
import numpy as np
import pytest

from jaxcov.cli import main, start_up
from jaxcov.files import Recording
from tests import scenes
from tests.commands import words

AXES = "frame,pulse,channel,sample"
PROJECT = "project s.npy --sigma2 1 --kappa 9 --out m.npy"
pytestmark = pytest.mark.skipif(
    sys.platform != "linux", reason="it uses Linux's limits and signals"
)


def launched(folder, command, prelude=""):
    variables = {name: text for name, text in os.environ.items() if "COMPILATION_CACHE" not in name}
    variables |= {"JAXCOV_CACHE": str(folder / "cache"), "PYTHONIOENCODING": "utf-8:strict"}
    program = f"import sys\nfrom jaxcov.cli import main\n{prelude}\nsys.exit(main())"
    return subprocess.Popen(
        [sys.executable, "-c", program, *words(command)],
        cwd=folder,
        env=variables,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finished(folder, command, prelude=""):
    """The exit status, and standard error."""
    process = launched(folder, command, prelude)
    _, errors = process.communicate()
    return process.returncode, errors


def sparse_npy(path, shape):
    np.lib.format.open_memmap(path, "w+", np.complex64, shape).flush()


def oversized(folder):
    """Small on disk, with the flags that read each and the cause of its refusal."""
    with h5py.File(folder / "declared.h5", "w") as file:
        file.create_dataset("x", (10**7, 32, 4, 64), "c8", chunks=(1, 32, 4, 64))[0] = 1
    sparse_npy(folder / "many.npy", (10**7, 2, 1, 2))
    sparse_npy(folder / "huge.npy", (1, 4096, 16, 4096))
    np.save(folder / "wide.npy", np.ones((2, 10**5), "c8"))
    return {
        f"detect declared.h5 --axes {AXES} --out out": "under 1% of that was ever written",
        f"detect many.npy --axes {AXES} --out out": "10,000,000 frames, over the limit",
        f"detect huge.npy --axes {AXES} --out out": "one frame has 268,435,456 samples",
        "project wide.npy --snapshots --sigma2 1 --kappa 9 --out m.npy": "100,000 channels",
    }


def test_the_limits_of_a_recording(tmp_path):
    oversized(tmp_path)
    for name, cause in ("declared.h5", "written"), ("many.npy", "frames"), ("huge.npy", "gib 16 "):
        with pytest.raises(ValueError, match=cause):
            Recording(tmp_path / name, AXES)
    assert Recording(tmp_path / "huge.npy", AXES, max_gib=16).shape == (4096, 16, 4096)
    sparse_npy(tmp_path / "cascade.npy", (1, 255, 192, 512))
    assert len(Recording(tmp_path / "cascade.npy", AXES)) == 1


@pytest.mark.slow
def test_refusals_come_within_1_gib_and_a_minute_of_cpu(tmp_path):
    caps = (
        "import resource\n"
        "resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))\n"
        "resource.setrlimit(resource.RLIMIT_CPU, (60, 60))"
    )
    for command, cause in oversized(tmp_path).items():
        status, errors = finished(tmp_path, command, caps)
        assert status == 1 and cause in errors and errors.count("\n") == 1
    for name in "many.npy", "huge.npy":
        assert finished(tmp_path, f"inspect {name}", caps) == (0, "")


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_signal_leaves_no_scratch_files(tmp_path, number):
    np.save(tmp_path / "s.npy", np.eye(2))
    slow_disk = (
        "import numpy, signal, time\n"
        "signal.signal(signal.SIGHUP, signal.SIG_DFL)\n"
        "numpy.save = lambda *_: time.sleep(600)"
    )
    process = launched(tmp_path, PROJECT, slow_disk)
    while not any(tmp_path.glob(".jaxcov-*/m.npy")):
        assert process.poll() is None
        time.sleep(0.05)
    process.send_signal(number)
    _, errors = process.communicate()
    assert (process.returncode, errors) == (128 + number, "jaxcov: error: terminated\n")
    assert {path.name for path in tmp_path.iterdir()} == {"s.npy", "cache"}


@pytest.mark.slow
def test_a_truncated_cache_entry_heals(tmp_path):
    np.save(tmp_path / "s.npy", np.diag([4.0, 100.0]))
    assert finished(tmp_path, PROJECT) == (0, "")
    wanted = np.load(tmp_path / "m.npy")
    entries = list(tmp_path.glob("cache/jaxcov/cpu-*/jit_*-cache"))
    assert entries
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:100])
    assert finished(tmp_path, PROJECT) == (0, "")
    assert (np.load(tmp_path / "m.npy") == wanted).all()
    assert all(entry.stat().st_size > 100 for entry in entries)


def test_each_kind_of_cpu_has_its_own_cache(tmp_path, monkeypatch):
    def folder(flags, speed):
        (tmp_path / "cpuinfo").write_text(f"cpu MHz\t\t: {speed}\nflags\t\t: {flags}\n")
        return start_up._folder_for_this_cpu()

    monkeypatch.setattr(start_up, "CPU_DESCRIPTION", tmp_path / "cpuinfo")
    assert folder("avx2", 2000) == folder("avx2", 3000) != folder("avx2 avx512f", 2000)


@pytest.mark.slow
def test_a_name_in_no_encoding_can_be_printed(tmp_path):
    name = os.fsdecode(b"m\xe9.npy")
    np.save(tmp_path / "s.npy", np.eye(2))
    assert finished(tmp_path, PROJECT.replace("m.npy", name)) == (0, "")
    assert (tmp_path / name).exists()


def test_inspect_suggests_a_name_in_no_encoding_as_a_shell_takes_it(
    rng, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    name = os.fsdecode(b"it's caf\xe9.npy")
    np.save(name, scenes.frame(rng, [(20, 3, 10, 20)], (16, 4, 64)))
    assert main(["inspect", name]) == 0
    (line,) = (each for each in capsys.readouterr().out.splitlines() if "jaxcov detect" in each)
    third_word = subprocess.check_output(["bash", "-c", f'set -- {line}; printf %s "$3"'])
    assert third_word == os.fsencode(name)
