"""Find weak targets in a simulated scene with clutter and a jammer."""

import argparse
import time
from pathlib import Path

import numpy as np

import jaxcov
from jaxcov.cli import detect, options
from jaxcov.pipeline import TARGETS, FrameMaps, Pipeline, Radar, example_frame
from jaxcov.pipeline.example import gaussian
from jaxcov.simulation import jammers


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, default=Path("jaxcov-demo"), metavar="DIR")
    parser.add_argument("--seed", type=int, default=0)


def run(args: argparse.Namespace) -> None:
    title = "Five targets under a clutter ridge and a jammer (simulated)"
    print(f"{title}: 32 pulses, 8 channels, 256 samples\n")
    frame, radar = (
        example_frame(args.seed),
        Radar(sample_rate=5e6, slope=20e12, prf=8e3, carrier=77e9),
    )
    maps = detect.report(Pipeline(radar=radar).fit(frame), frame, args.out, title).pictured

    def verdict(view: FrameMaps, cell: int, doppler: int) -> str:
        gaps = abs(np.argwhere(view.detected) - [doppler + len(frame) // 2, cell]).max(-1)
        return "found" if (gaps <= 1).any() else "missed"

    print("\nThe true targets:")
    gain_db = 10 * np.log10(frame.shape[-1])  # from the power in a range cell to that in a sample
    rows = [
        [
            *t[:3],
            t.power_db - gain_db,
            *(verdict(view, *t[:2]) for view in (maps.conventional, maps)),
        ]
        for t in TARGETS
    ]
    options.print_table([*TARGETS[0]._fields, "conventional", "adaptive"], rows)
    _project_the_papers_jammer(args.seed)


def _project_the_papers_jammer(seed: int, count: int = 4096) -> None:
    truth = jammers() + np.eye(8)
    x = gaussian(truth, (count, 8), seed)
    s, kappa = (x.mT @ x.conj() / 8).astype(np.complex64), np.linalg.cond(truth)
    for _ in range(2):  # the first call compiles
        start = time.perf_counter()
        m = jaxcov.project(s, 1.0, kappa).block_until_ready()
        rate = count / (time.perf_counter() - start)
    weights = np.linalg.solve(np.stack([m, s], dtype=complex), np.ones(8))
    passed = (weights.conj() * (weights @ truth.T)).real.sum(-1)
    projected, plain = (abs(weights.sum(-1)) ** 2 / passed).mean(-1)
    gain = 10 * np.log10(projected / plain)
    print(
        f"\nThe paper's jammer, N = K = 8: projecting gains {gain:.1f} dB "
        f"of SINR over the sample covariance, at {rate:,.0f} matrices per second"
    )
