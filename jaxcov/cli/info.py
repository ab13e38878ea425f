"""Say which back end is in use, and why; with --check, test and time it."""

import argparse
import platform
from collections.abc import Sequence

import jax

from jaxcov._version import VERSION
from jaxcov.cli import proving, selfcheck
from jaxcov.linalg import describe_backends
from jaxcov.linalg.cuda import backend as cuda
from jaxcov.linalg.cuda import compiler, proofs

COLUMNS = "Job", "Error", "Allowed", "Verdict", "ms", "Plain JAX, ms"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--check",
        action="store_true",
        help="compare the main jobs and their gradients on the default device with "
        "double-precision NumPy, and time them beside plain JAX; on an NVIDIA GPU, first prove "
        "jaxcov's own kernel for each N; exits with 1 on a wrong answer",
    )


def run(args: argparse.Namespace) -> None:
    print(f"jaxcov {VERSION}, JAX {jax.__version__}")
    print(f"devices: {jax.device_count()} x {jax.devices()[0].device_kind}")
    print(*describe_backends(), sep="\n")
    if args.check:
        _check()


def _check() -> None:
    """Prints the self-check as a Markdown table, to paste into a report."""
    runtime = " ".join(jax.devices()[0].client.platform_version.split())
    print(f"system: {platform.platform()}, Python {platform.python_version()}, {runtime}\n")
    kernel_faults = _prove_gpu_kernel()
    wrong_count = 0
    _print_row(COLUMNS)
    print("|---" * len(COLUMNS) + "|")
    for result in selfcheck.run():
        _print_row(_cells(result))
        if not result.is_right:
            wrong_count += 1
    if wrong_count:
        raise ValueError(
            f"{wrong_count} answers are wrong on this device; please report the table above, "
            "and set JAX_PLATFORMS=cpu or JAXCOV_SIMD=off meanwhile"
        )
    if kernel_faults:
        raise ValueError(
            f"the GPU kernel failed at {kernel_faults} sizes, where cuSOLVER will be used; "
            "please report the first table"
        )


def _prove_gpu_kernel() -> int:
    """Prints each N's proof, and returns how many found a fault."""
    if not proofs.gpus() or cuda.setting() == "off":
        return 0
    try:
        cuda.check_gpus()
        compiler.identity()
    except compiler.KernelError:  # `describe_backends` has said why
        return 0
    faults = 0
    for line, is_right in proving.table(compiler.DIMENSIONS):
        print(line, flush=True)
        faults += not is_right
    print()
    return faults


def _cells(result: selfcheck.Result) -> list[str]:
    return [
        result.job,
        f"{result.error:.1e}",
        f"{result.allowed:.1e}",
        "right" if result.is_right else "WRONG",
        "" if result.ms is None else f"{result.ms:.1f}",
        "" if result.plain_ms is None else f"{result.plain_ms:.1f}",
    ]


def _print_row(cells: Sequence[str]) -> None:
    print("|", " | ".join(cells), "|", flush=True)
