"""Memory and time against a recording's length: a DCA1000 capture, and chunked HDF5."""

import contextlib
import itertools
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

from benchmarks.harness import peak_mib, row, table
from jaxcov import files
from jaxcov.files import Recording
from tests import captures


def capture(folder):
    table("jaxcov detect --config, 128 x 8 x 256", "MB", "frames", "peak MiB", "seconds")
    p = captures.profile(loops=128, samples=256, rate=5000)
    path, config, _ = captures.write(folder, p, frames=16, amplitude=40)
    block = path.read_bytes()
    for repeats in 6, 60:
        with path.open("wb") as file:
            file.writelines([block] * repeats)
        start = time.perf_counter()
        peak = peak_mib("detect", path, "--config", config, "--out", folder)
        seconds = time.perf_counter() - start
        rows = np.genfromtxt(folder / "detections.csv", delimiter=",", names=True)
        if len(set(rows["frame"][abs(rows["range_m"] - 1.9) < 0.01])) != 16 * repeats:
            raise SystemExit("the target is not found in every frame")
        row(len(block) * repeats / 1e6, 16 * repeats, peak, seconds)


def chunked(folder):
    table("Compressed HDF5 whose chunks span all frames", "frames", "by frames / all at once")
    for count in 40, 400:
        x = np.random.default_rng(0).integers(-99, 99, (count, 32, 4, 128), "i2")
        with h5py.File(path := folder / f"{count}.h5", "w") as file:
            file.create_dataset("x", data=x, chunks=(count, 8, 1, 128), compression="gzip")
        start = time.perf_counter()
        with h5py.File(path) as file:
            file["x"][()]
        middle = time.perf_counter()
        frames = list(Recording(path, "frame,pulse,channel,sample"))
        row(count, (time.perf_counter() - middle) / (middle - start))
        np.testing.assert_array_equal(frames, x)


def texts():
    """Long runs of one character or phrase, in every text reader: time must be linear."""
    runs = (
        "\n",
        " ",
        "\t",
        "1,",
        "1.",
        "(",
        "# ",
        '\\"',
        "\u0301\u0323",
        "a=",
        "ar1.F(",
        "API:",
        "x ",
    )
    starts = "", "1", "x,z\n1", "ar1.F()\n"
    table("Text readers, on 100 kB and 400 kB", "reader", "slowest, s", "the most growth")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "text")

        def seconds(read, start, run, size):
            path.write_text(start + run * (size // len(run)) + "? ?", "utf-8")
            started = time.perf_counter()
            with contextlib.suppress(ValueError):
                read(path)
            return time.perf_counter() - started

        for read in files.read_config, files.read_positions:
            cases = itertools.product(starts, runs)
            times = np.array(
                [[seconds(read, *case, n) for n in (10**5, 4 * 10**5)] for case in cases]
            )
            row(read.__name__, times.max(), (times[:, 1] / np.maximum(times[:, 0], 0.02)).max())


def main():
    with tempfile.TemporaryDirectory() as folder:
        chunked(Path(folder))
        capture(Path(folder))
    texts()
