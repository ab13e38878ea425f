"""Tells the user which back end is in use. Importing it registers them all."""

import jax

from jaxcov.linalg import cpu, platforms, simd
from jaxcov.linalg.cuda import backend as cuda
from jaxcov.linalg.cuda import proofs


def describe_backends() -> list[str]:
    """A line on the CPU kernel, one on the back end that "auto" takes, and one on a GPU."""
    instruction_set, reason = simd.status()
    platform = jax.default_backend()
    if platform != "cpu":
        path = f"xla, as the default device is a {platform.upper()}"
        path += ", apart from any GPU kernel below" if proofs.gpus() else ""
    elif platforms.runs_as_gpu():
        path = "xla, with a GPU's branches and chunk sizes, as JAXCOV_AS_GPU=1 is set"
    else:
        path = cpu.describe()
    lines = [f"kernel: {instruction_set or 'none'}: {reason}", f"backend: {path}"]
    return [*lines, f"GPU kernel: {cuda.describe()}"] if proofs.gpus() else lines
