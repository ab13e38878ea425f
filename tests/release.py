"""The release that users have, from git."""

import io
import runpy
import subprocess
import tarfile
from pathlib import Path

COMMIT = "30bb4c1"


def unpack(folder):
    """Writes its package, with its kernel built, and nothing else."""
    command = ["git", "-C", Path(__file__).parent.parent, "archive", COMMIT, "jaxcov"]
    with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(command))) as archive:
        archive.extractall(folder, filter="data")
    kernel = folder / "jaxcov/linalg/kernel"
    runpy.run_path(kernel / "build.py")["compile_kernel"](kernel / "libjaxcov.so")
