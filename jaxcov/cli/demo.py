"""Find weak targets in a simulated scene with clutter and a jammer."""

import argparse
import time
from pathlib import Path

import jax
import numpy as np

import jaxcov
from jaxcov.cli import detect, options
from jaxcov.pipeline import TARGETS, Map, Pipeline, example_frame
from jaxcov.simulation import Scenario, jammers


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, default=Path("jaxcov-demo"), metavar="DIR")
    parser.add_argument("--seed", type=int, default=0)


def run(args: argparse.Namespace) -> None:
    title = "Five targets under a clutter ridge and a jammer (simulated)"
    print(f"{title}: 32 pulses, 8 channels, 256 samples\n")
    maps = detect.process(Pipeline(), [example_frame(args.seed)], args.out, title)

    def verdict(view: Map, cell: int, doppler: int) -> str:
        gaps = (
            max(abs(d["range_bin"] - cell), abs(d["doppler_bin"] - doppler))
            for d in view.detections
        )
        return "found" if min(gaps, default=2) <= 1 else "missed"

    print("\nThe true targets:")
    rows = [[*target, *(verdict(view, *target[:2]) for view in maps)] for target in TARGETS]
    options.print_table([*TARGETS[0]._fields, *maps._fields], rows)
    _project_the_papers_jammer(args.seed)


def _project_the_papers_jammer(seed: int, count: int = 20_000) -> None:
    scene = Scenario(jammers(), noise=1.0)
    s = jaxcov.sample_covariance(scene.draw(jax.random.key(seed), count, 8))
    for _ in range(2):  # the first call compiles
        start = time.perf_counter()
        m = jaxcov.project(s, 1.0, scene.kappa).block_until_ready()
        rate = count / (time.perf_counter() - start)
    weights = np.linalg.solve(np.stack([m, s], dtype=complex), np.ones(8))
    projected, plain = np.mean(jaxcov.sinr(weights, np.ones(8), scene.covariance), -1)
    gain = 10 * np.log10(projected / plain)
    print(
        f"\nThe paper's jammer, N = K = 8: projecting gains {gain:.1f} dB "
        f"of SINR over the sample covariance, at {rate:,.0f} matrices per second"
    )
