"""Which calls go to the CUDA kernel. Unless it is forced, only where it has been proved."""

import functools
import os
import warnings
from collections.abc import Callable

from jaxcov.linalg import backends
from jaxcov.linalg.backends import Call
from jaxcov.linalg.cuda import compiler, launch, proofs

SETTINGS = "auto", "on", "off"

# The library starts no process. A command puts a function here that proves one N when it is needed.
prove: Callable[[int], proofs.Proof] | None = None


def setting() -> str:
    """The value of JAXCOV_CUDA."""
    given = os.environ.get("JAXCOV_CUDA", "").lower() or "auto"
    if given not in SETTINGS:
        raise ValueError(f"JAXCOV_CUDA={given}: use auto, on or off, or unset it")
    return given


def accepts(call: Call) -> bool:
    dimension = launch.dimension_of(call)
    if dimension is None or setting() == "off":
        return False
    is_forced = call.is_forced or setting() == "on"
    if not is_forced and not proofs.gpus():  # the program is for some other machine
        return False
    try:
        check_gpus()
        if not is_forced and not _is_proved_faster(call.operation.name, dimension):
            return False
        compiler.ptx(call.operation.name, dimension)
    except compiler.KernelError as error:
        _say_once(str(error))
        return False
    return True


def check_gpus() -> None:
    """Raises KernelError if one of this process's GPUs is too old."""
    for gpu in proofs.gpus():
        if gpu.capability < compiler.MIN_CAPABILITY:
            raise compiler.KernelError(
                f"it needs compute capability 8.0, which the {gpu.kind} lacks"
            )


def _is_proved_faster(kernel: str, dimension: int) -> bool:
    proof = proofs.find(dimension)
    if proof is None and prove is not None:
        proof = prove(dimension)
    if proof is None:
        raise compiler.KernelError(
            "it has not been proved on this GPU, driver and JAX; run `jaxcov info --check` once"
        )
    if proof.fault:
        raise compiler.KernelError(
            f"at N = {dimension} {proof.fault}; `jaxcov info --check` tries again"
        )
    return proof.speed_ups[kernel] > 1


@functools.cache
def _say_once(reason: str) -> None:
    warnings.warn(f"jaxcov uses cuSOLVER, and not its own GPU kernel: {reason}", stacklevel=2)


def describe() -> str:
    """For the user: where "auto" takes the kernel on this machine's GPUs."""
    if setting() != "auto":
        return f"JAXCOV_CUDA={setting()} is set"
    try:
        check_gpus()
        found = {dimension: proofs.find(dimension) for dimension in compiler.DIMENSIONS}
    except compiler.KernelError as error:
        return f"not in use, as {error}"
    faster = [
        str(dimension)
        for dimension, proof in found.items()
        if proof and not proof.fault and max(proof.speed_ups.values()) > 1
    ]
    if not faster:
        return "not in use, as no N has been proved right and faster; run `jaxcov info --check`"
    return f"proved right and faster for N = {', '.join(faster)}"


def register(platform: str) -> None:
    for kernel in compiler.KERNELS:
        backends.implement(
            kernel, backends.Implementation("cuda", platform, accepts, launch.launch)
        )


backends.OBSTACLES["cuda"] = lambda: "JAXCOV_CUDA=off is set" if setting() == "off" else None
register("cuda")
