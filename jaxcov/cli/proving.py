"""Proves the CUDA kernel in a child process, as a faulty launch ruins a GPU context."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import jaxcov
from jaxcov.linalg.cuda import compiler, proofs
from jaxcov.linalg.cuda.proofs import Proof

CHILD = [sys.executable, "-m", "jaxcov.cli.trial"]
RESULT_MARK = "proof: "  # starts the child's lines of results, among whatever its libraries print
# Far more than a trial takes, so that only a kernel that hangs meets them.
START_SECONDS = 120
SECONDS_PER_DIMENSION = 60


def prove_one(dimension: int) -> Proof:
    """For a command that meets an N with no proof."""
    print(f"jaxcov: testing the GPU kernel for N = {dimension}, once", file=sys.stderr)
    ((_, proof),) = prove([dimension])
    return proof


def prove(dimensions: Sequence[int]) -> Iterator[tuple[int, Proof]]:
    """Records and yields each N's proof. After a crash, a new child takes up the next N."""
    left = list(dimensions)
    while left:
        found, ending = _run_child(left)
        if len(found) < len(left):
            found.append(Proof(ending, {}))
        for proof in found:
            dimension = left.pop(0)
            proofs.record(dimension, proof)
            yield dimension, proof


def _run_child(dimensions: Sequence[int]) -> tuple[list[Proof], str]:
    """The proofs that it gave, in order, and how it ended."""
    checkout = str(Path(jaxcov.__file__).parent.parent)  # in case jaxcov is not installed
    variables = os.environ | {
        "PYTHONPATH": os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), checkout])),
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
    }
    limit = START_SECONDS + SECONDS_PER_DIMENSION * len(dimensions)
    command = [*CHILD, *map(str, dimensions)]
    try:
        child = subprocess.run(
            command, env=variables, capture_output=True, timeout=limit, check=False
        )
        output = child.stdout
        last_words = child.stderr.decode(errors="replace").strip().rpartition("\n")[-1]
        ending = f"its trial crashed ({last_words or f'status {child.returncode}'})"
    except subprocess.TimeoutExpired as expired:
        output = expired.stdout or b""
        ending = f"its trial did not end in {limit} s"
    lines = output.decode(errors="replace").splitlines()
    results = [line.removeprefix(RESULT_MARK) for line in lines if line.startswith(RESULT_MARK)]
    return [Proof(*json.loads(result)) for result in results], ending


def table(dimensions: Sequence[int]) -> Iterator[tuple[str, bool]]:
    """Proves these sizes, as the lines of a Markdown table, each with whether it is right."""
    yield "| N | The GPU kernel | eigh, times cuSOLVER's speed | project, the same |", True
    yield "|---|---|---|---|", True
    for dimension, proof in prove(dimensions):
        speed_ups = [
            f"{proof.speed_ups[name]:.2f}" if proof.speed_ups else "" for name in compiler.KERNELS
        ]
        yield (
            f"| {dimension} | {proof.fault or 'right'} | {' | '.join(speed_ups)} |",
            not proof.fault,
        )
