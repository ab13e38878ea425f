"""The whole `jaxcov detect`, from a file to its written results, on copies of the `road` frame.

The rate is what further frames add to a process, so it leaves out starting, fitting and drawing.
"""

import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.harness import row, table
from benchmarks.recordings import rooms_and_roads
from benchmarks.start_up import seconds
from jaxcov.pipeline import Pipeline

FEW, MANY = 30, 330  # frames: one second of the radar's, and eleven
ROUNDS = 3
PART_ROUNDS = 15
STACK = 16  # frames whose rows are timed
FLAGS = {"with maps": [], "--detections-only": ["--detections-only"]}


def whole_command(case):
    table("`jaxcov detect` on `road`", "", f"{FEW} frames, s", f"{MANY}, s", "frames a second")
    with tempfile.TemporaryDirectory() as folder:
        for count in FEW, MANY:
            np.save(f"{folder}/{count}.npy", np.concatenate([case.frames] * count))

        def run(count, flags):
            job = ["-m", "jaxcov", "detect", f"{folder}/{count}.npy", "--out", f"{folder}/{count}"]
            job += [
                "--axes",
                "frame,pulse,channel,sample",
                "--transmitters",
                case.radar.transmitters,
            ]
            return seconds(job + flags, cache=folder)

        run(FEW, [])  # fills the cache
        for name, flags in FLAGS.items():
            turns = [[run(count, flags) for count in (FEW, MANY)] for _ in range(ROUNDS)]
            few, many = np.median(turns, 0)
            lines = [Path(folder, str(n), "detections.csv").read_text() for n in (FEW, MANY)]
            few_rows, many_rows = (text.count("\n") - 1 for text in lines)
            if not few_rows or few_rows * MANY != many_rows * FEW:
                raise SystemExit("copies of a frame did not give the same number of rows")
            row(name, few, many, (MANY - FEW) / (many - few))


def parts(case):
    receiver = Pipeline(radar=case.radar).fit(case.frames)
    stack = np.concatenate([case.frames] * STACK)
    maps = jax.device_get(receiver(stack))
    jobs = {
        "receiver": lambda: jax.block_until_ready(receiver(stack)),
        "rows": lambda: receiver.rows(maps),
    }
    seconds_taken = np.empty((PART_ROUNDS, len(jobs)))
    for turn in range(PART_ROUNDS):
        for i, job in enumerate(jobs.values()):
            time.sleep(0.1)  # lets idle threads stop spinning
            start = time.process_time()
            job()
            seconds_taken[turn, i] = time.process_time() - start
    table("Processor time a frame, on all cores", "receiver, ms", "rows, ms", "the rows' share")
    in_receiver, in_rows = 1e3 * np.median(seconds_taken, 0) / STACK
    row(in_receiver, in_rows, f"{in_rows / (in_receiver + in_rows):.0%}")


def main():
    case = rooms_and_roads().get("road")
    if case is None:
        print("JAXCOV_TEST_DATA is not set, so `detect` is not timed on `road`")
        return
    whole_command(case)
    with threadpool_limits(1, user_api="blas"):  # as in the command
        parts(case)
