"""`make gpu-report`: all that a first GPU should show, from a plain checkout, in ten minutes.

Each part runs in a process of its own, one after another, so that this one holds none of the GPU's
memory and outlives a crash. Each line goes to out/gpu-report.md as soon as it is known.
"""

import argparse
import contextlib
import importlib.util
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

ROOT = Path(__file__).parent.parent
SPARES = Path(__file__).parent / "spares"
# The most valuable come first, in case the time runs out.
PARTS = "proof", "project", "hard_matrices", "jobs", "pytorch", "other_proofs"


def environment(rehearse):
    missing = [each for each in SPARES.iterdir() if not importlib.util.find_spec(each.name)]
    folders = [str(ROOT), os.environ.get("PYTHONPATH"), *map(str, missing)]
    has_home = os.access(Path.home(), os.W_OK)  # the parts pass on the proofs through the cache
    cache = {} if has_home else {"JAXCOV_CACHE": str(ROOT / "out" / "cache")}
    return (
        cache
        | dict(os.environ)
        | {
            "PYTHONPATH": os.pathsep.join(filter(None, folders)),
            "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
            "JAXCOV_AS_GPU": "1" if rehearse else "0",
        }
    )


def stop(child):
    """With any trial that it has started."""
    with contextlib.suppress(ProcessLookupError):
        os.killpg(child.pid, signal.SIGKILL)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rehearse", action="store_true", help="on a CPU, with small batches")
    parser.add_argument("--seconds", type=float, default=570, help="the time for all of it")
    args = parser.parse_args()
    deadline = time.monotonic() + args.seconds
    path = Path(os.environ.get("OUT", ROOT / "out"), "gpu-report.md")
    path.parent.mkdir(parents=True, exist_ok=True)

    failed = []
    with path.open("w", encoding="utf-8", buffering=1) as report:
        for part in PARTS:
            command = [sys.executable, "-u", "-m", "benchmarks.gpu_parts", part]
            with subprocess.Popen(
                command,
                env=environment(args.rehearse),
                stdout=subprocess.PIPE,
                text=True,
                start_new_session=True,
            ) as child:
                timer = threading.Timer(max(deadline - time.monotonic(), 0), stop, [child])
                timer.start()
                try:
                    for line in child.stdout:
                        report.write(line)
                        print(line, end="", flush=True)
                    child.wait()
                finally:
                    timer.cancel()
                    stop(child)
            if child.returncode:
                cause = (
                    "the time ran out"
                    if time.monotonic() >= deadline
                    else f"status {child.returncode}"
                )
                failed.append(f"{part} ({cause})")
                report.write(f"\nThe part {failed[-1]} did not finish.\n")
                if part == "proof" or time.monotonic() >= deadline:
                    break
    print(f"\nThe report is in {path}")
    if failed:
        raise SystemExit(f"these parts did not finish: {', '.join(failed)}")


if __name__ == "__main__":
    main()
