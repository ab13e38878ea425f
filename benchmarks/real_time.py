"""The default receiver beside two fixed chains in JAX, its growth with frames, and its faults."""

import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.harness import compiled, peak_mib, race, row, table
from jaxcov.pipeline import Pipeline, Radar
from tests import scenes

TARGET = 40, 5, 17, -10


def ours(receiver, frames):
    maps = receiver(frames)
    return maps.level_db, maps.angle_deg, maps.detected


def transformed(frame):
    pulses, _, samples = frame.shape
    taper = np.outer(np.hanning(pulses + 2)[1:-1], np.hanning(samples + 2)[1:-1])
    return jnp.fft.fft2(frame * taper.astype("f4")[:, None], axes=(0, 2))


def tight(frame):
    """Tapered range and Doppler FFTs, 64 beams, and a cell-averaging CFAR along range."""
    return tight_on_cube(transformed(frame))


def tight_on_cube(cube):
    channels = cube.shape[1]
    beams = np.exp(-1j * np.pi * np.outer(np.arange(channels), np.arange(-32, 32) / 32))
    output = cube.mT @ beams.astype("c8")
    power = jnp.fft.fftshift((output.real**2 + output.imag**2).max(-1), 0)
    window = np.r_[np.ones(16), np.zeros(7), np.ones(16)].astype("f4") / 32
    level = power / jax.vmap(lambda cells: jnp.convolve(cells, window, "same"))(power)
    return level, level > 5


def with_xwr(frame):
    """Its range, Doppler and angle spectrum at 64 azimuths, and its cell-averaging CFAR."""
    from xwr.rsp import jax as rsp

    pulses, channels, samples = frame.shape
    board = {8: rsp.AWR1642Boost, 12: rsp.AWR1843Boost}[channels]
    spectrum = board(window=True, size={"azimuth": 64})(frame.reshape(1, pulses, -1, 4, samples))
    found = rsp.CACFAR()(abs(spectrum))
    return found.signal[0].T, found.snr, found.mask


def speed():
    columns = "receiver", "tight chain", "xwr", "/ tight", "/ xwr", "frames a second", "compile s"
    table("ms per frame, complex64", "frame", *columns)
    for shape in (128, 8, 128), (128, 12, 256):
        frame = scenes.frame(np.random.default_rng(0), [TARGET], shape).astype("c8")
        runs = {
            "ours": compiled(ours, Pipeline().fit(frame), frame),
            "tight": compiled(tight, frame),
        }
        try:
            runs["xwr"] = compiled(with_xwr, frame)
        except ImportError:
            print("xwr is not installed: its columns are empty")
        for name, run in runs.items():
            if np.unravel_index(run()[0].argmax(), (128, shape[2])) != (64 + 5, 40):
                raise SystemExit(f"{name} does not find the target")
        ms = {"xwr": np.nan} | {name: 1e3 * t for name, t in race(runs, 9).items()}
        ratios = ms["ours"] / ms["tight"], ms["ours"] / ms["xwr"], 1e3 / ms["ours"]
        times = ms["ours"], ms["tight"], ms["xwr"]
        row(" x ".join(map(str, shape)), *times, *ratios, runs["ours"].compile_seconds)


def cubes():
    table("Range-Doppler cubes of 128 x 8 x 128, a second", "receiver", "tight chain")
    cube = transformed(scenes.frame(np.random.default_rng(0), [TARGET], (128, 8, 128)).astype("c8"))
    receiver = Pipeline(radar=Radar(range_doppler=True, doppler_order="fft")).fit(cube)
    runs = {"ours": compiled(ours, receiver, cube), "tight": compiled(tight_on_cube, cube)}
    if any(run()[0].argmax() != (64 + 5) * 128 + 40 for run in runs.values()):
        raise SystemExit("a contender does not find the target in the cube")
    row(*(1 / seconds for seconds in race(runs, 9).values()))


def growth():
    frame = scenes.frame(np.random.default_rng(0), [TARGET], (128, 8, 128)).astype("c8")
    receiver, counts = Pipeline().fit(frame), (16, 160)
    runs = {count: compiled(ours, receiver, np.stack([frame] * count)) for count in counts}
    table("Frames of 128 x 8 x 128", "frames", "ms per frame", "workspace MiB", "detect's peak MiB")
    for count, seconds in race(runs, 3).items():
        whole = detect_mib(frame, 4 * count)
        row(count, 1e3 * seconds / count, runs[count].workspace / 2**20, whole)


def detect_mib(frame, count):
    """Of the whole command, on four times as many frames, so that `fit` reads its fill of both."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "frames.npy"), np.stack([frame] * count))
        return peak_mib("detect", path, "--axes", "frame,pulse,channel,sample", "--out", folder)


def faults():
    table(
        "200 random scenes, at a rate of 1e-6", "adapt", "targets", "missed", "duplicates", "ghosts"
    )
    for adapt in "channels", "pulses", "both":
        rng, totals = np.random.default_rng(2), np.zeros(4, int)
        receiver = Pipeline(adapt=adapt, pfa=1e-6).fit(scenes.frame(rng, []))
        for _ in range(200):
            targets = scenes.random_targets(rng)
            rows = receiver.rows(receiver(scenes.frame(rng, targets)))
            totals += [len(targets), *scenes.tally(rows, targets)]
        row(adapt, *totals)


def main():
    speed()
    cubes()
    growth()
    faults()
