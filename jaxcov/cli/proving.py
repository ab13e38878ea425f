"""Proves the CUDA kernel in a child process, as a faulty launch ruins a GPU context."""

import json
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path

import jaxcov
from jaxcov.linalg.cuda import compiler, proofs
from jaxcov.linalg.cuda.proofs import Proof

CHILD = [sys.executable, "-P", "-m", "jaxcov.cli.trial"]  # -P keeps the user's folder off its path
# The child's own lines, among whatever its libraries print. From the first to the second, a crash
# or a hang is the kernel's fault. At any other time it is the machine's, and may pass.
LAUNCH_MARK = "launching"
RESULT_MARK = "proof: "
MAX_SILENT_SECONDS = 120  # far more than any step of a trial takes


def prove_one(dimension: int) -> Proof:
    """For a command that meets an N with no proof."""
    print(f"jaxcov: testing the GPU kernel for N = {dimension}, once", file=sys.stderr)
    ((_, proof),) = prove([dimension])
    return proof


def prove(dimensions: Sequence[int]) -> Iterator[tuple[int, Proof]]:
    """Records and yields each N's proof. After a crash, a new child takes up the next N."""
    left = list(dimensions)
    while left:
        for proof in _run_child(list(left)):
            # What kept one trial from starting would stop the others too.
            count = 1 if proof.is_verdict else len(left)
            for dimension in left[:count]:
                proofs.record(dimension, proof)
                yield dimension, proof
            del left[:count]


def _run_child(dimensions: Sequence[int]) -> Iterator[Proof]:
    """The proofs as they come. If the child ends early, the last one says how."""
    checkout = str(Path(jaxcov.__file__).parent.parent)  # in case jaxcov is not installed
    variables = os.environ | {
        "PYTHONPATH": os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), checkout])),
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
    }
    command = [*CHILD, *map(str, dimensions)]
    finished = 0
    has_launched = False
    with (
        tempfile.TemporaryFile("w+", errors="replace") as errors,
        subprocess.Popen(
            command, env=variables, stdout=subprocess.PIPE, stderr=errors, errors="replace"
        ) as child,
    ):
        try:
            while line := _next_line(child):
                has_launched |= line.startswith(LAUNCH_MARK)
                if line.startswith(RESULT_MARK):
                    finished += 1
                    has_launched = False
                    yield Proof(*json.loads(line.removeprefix(RESULT_MARK)))
        finally:
            child.kill()
        errors.seek(0)
        last_words = errors.read().strip().rpartition("\n")[-1] or f"status {child.wait()}"
    if has_launched:
        yield Proof(f"its trial crashed or hung ({last_words})", {})
    elif finished < len(dimensions):
        yield Proof(f"its trial could not start ({last_words})", {}, is_verdict=False)


def _next_line(child: subprocess.Popen[str]) -> str:
    """Empty once the child has ended. One that stays silent is killed."""
    assert child.stdout is not None
    timer = threading.Timer(MAX_SILENT_SECONDS, child.kill)
    timer.start()
    try:
        return child.stdout.readline()
    finally:
        timer.cancel()


def table(dimensions: Sequence[int]) -> Iterator[tuple[str, bool]]:
    """Proves these sizes, as the lines of a Markdown table, each with whether it is right."""
    yield "| N | The GPU kernel | eigh, times XLA's speed | project | CFAR |", True
    yield "|---|---|---|---|---|", True
    for dimension, proof in prove(dimensions):
        speed_ups = [
            f"{proof.speed_ups[name]:.2f}" if proof.speed_ups else "" for name in compiler.KERNELS
        ]
        yield (
            f"| {dimension} | {proof.fault or 'right'} | {' | '.join(speed_ups)} |",
            not (proof.fault and proof.is_verdict),
        )
