"""Find weak targets in a simulated scene with clutter and a jammer."""

import argparse
import time
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

import jaxcov
from jaxcov.cli import detect, options
from jaxcov.pipeline import TARGETS, FrameMaps, Pipeline, Radar, example_frame
from jaxcov.pipeline.example import Target, gaussian
from jaxcov.simulation import jammers

RADAR = Radar(sample_rate=5e6, slope=20e12, prf=8e3, carrier=77e9)  # a car's, reaching 37 m
TRIALS = 4096  # of the paper's jammer, for a gain that is good to 0.1 dB


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, default=Path("jaxcov-demo"), metavar="DIR")
    parser.add_argument("--seed", type=int, default=0)


def run(args: argparse.Namespace) -> None:
    title = "Five targets under a clutter ridge and a jammer (simulated)"
    frame = example_frame(args.seed)
    pulses, channels, samples = frame.shape
    print(f"{title}: {pulses} pulses, {channels} channels, {samples} samples\n")
    maps = detect.report(Pipeline(radar=RADAR).fit(frame), frame, args.out, title).pictured
    assert maps.conventional is not None

    print("\nThe true targets:")
    range_gain_db = 10 * np.log10(samples)  # from the power in a sample to that in a range cell
    rows = []
    for target in TARGETS:
        per_sample = target._replace(power_db=target.power_db - range_gain_db)
        rows.append([*per_sample, _verdict(maps.conventional, target), _verdict(maps, target)])
    options.print_table([*Target._fields, "conventional", "adaptive"], rows)
    _project_the_papers_jammer(args.seed)


def _verdict(maps: FrameMaps, target: Target) -> str:
    row = target.doppler_bin + len(maps.detected) // 2
    bins_away = abs(np.argwhere(maps.detected) - [row, target.range_bin]).max(-1)
    return "found" if (bins_away <= 1).any() else "missed"


def _project_the_papers_jammer(seed: int) -> None:
    interference = jammers()
    n = len(interference)
    truth = interference + np.eye(n)
    snapshots = gaussian(truth, (TRIALS, n), seed)
    sample = (snapshots.mT @ snapshots.conj() / n).astype(np.complex64)
    for _ in range(2):  # the first call compiles
        start = time.perf_counter()
        projected = jaxcov.project(sample, 1.0, np.linalg.cond(truth)).block_until_ready()
        rate = TRIALS / (time.perf_counter() - start)

    def broadside_sinr(estimate: ArrayLike) -> float:
        weights = np.linalg.solve(np.asarray(estimate, complex), np.ones(n))
        passed = (weights.conj() * (weights @ truth.T)).real.sum(-1)
        return (abs(weights.sum(-1)) ** 2 / passed).mean()

    gain_db = 10 * np.log10(broadside_sinr(projected) / broadside_sinr(sample))
    print(
        f"\nThe paper's jammer, N = K = {n}: projecting gains {gain_db:.1f} dB "
        f"of SINR over the sample covariance, at {rate:,.0f} matrices per second"
    )
