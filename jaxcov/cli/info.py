"""Say which back end is in use, and why."""

import argparse
from importlib.metadata import version

import jax

from jaxcov.linalg import describe_backends


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It has none."""


def run(args: argparse.Namespace) -> None:
    print(f"jaxcov {version('jaxcov')}, JAX {jax.__version__}")
    print(f"devices: {jax.device_count()} x {jax.devices()[0].device_kind}")
    print(*describe_backends(), sep="\n")
