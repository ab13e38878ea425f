"""Say which back end is in use, and why; with --check, test and time it."""

import argparse
import platform
from importlib.metadata import version

import jax

from jaxcov.cli import selfcheck
from jaxcov.linalg import describe_backends


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--check",
        action="store_true",
        help="compare the main jobs and their gradients on the default device with "
        "double-precision NumPy, and time them beside plain JAX; exits with 1 on a wrong answer",
    )


def run(args: argparse.Namespace) -> None:
    print(f"jaxcov {version('jaxcov')}, JAX {jax.__version__}")
    print(f"devices: {jax.device_count()} x {jax.devices()[0].device_kind}")
    print(*describe_backends(), sep="\n")
    if not args.check:
        return
    runtime = " ".join(jax.devices()[0].client.platform_version.split())
    print(f"system: {platform.platform()}, Python {platform.python_version()}, {runtime}\n")
    print("| Job | Error | Allowed | Verdict | ms | Plain JAX, ms |\n" + "|---" * 6 + "|")
    wrong = 0
    for result in selfcheck.run():
        wrong += not result.is_right
        errors = (f"{error:.1e}" for error in (result.error, result.allowed))
        times = ("" if ms is None else f"{ms:.1f}" for ms in (result.ms, result.plain_ms))
        cells = result.job, *errors, "right" if result.is_right else "WRONG", *times
        print("|", " | ".join(cells), "|", flush=True)
    if wrong:
        raise ValueError(
            f"{wrong} answers are wrong on this device; please report the table above, "
            "and set JAX_PLATFORMS=cpu or JAXCOV_SIMD=off meanwhile"
        )
