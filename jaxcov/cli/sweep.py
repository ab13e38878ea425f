"""Compare estimators by Monte Carlo, and write a CSV and a plot."""

import argparse
import itertools
import math
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxcov
from jaxcov import checks, simulation
from jaxcov.cli import options
from jaxcov.files import Checkpoint, Source, read_array
from jaxcov.files.store.writing import csv_rows, staged


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, integers, numbers = parser.add_argument, options.list_of(int), options.list_of(float)
    add("--out", type=Path, required=True, metavar="DIR", help="also holds the checkpoint")
    add("--estimators", type=options.list_of(str), default="FNE,AutoFNE,CML,FML,SCM")
    add("--snapshots", type=integers, metavar="K,...", help="default: N/2, N and 2N")
    add("--trials", type=int, default=10_000)
    add("--seed", type=int, default=0)
    add("--directions", type=int, default=32, help="how many steering directions (default: 32)")
    add("--target-sinr-db", type=numbers, default=[], metavar="DB,...", help="measure detection")
    add("--pfa", type=float, default=1e-3)
    add("--detector", choices=options.DETECTORS, default="amf")
    add("--chunk", type=int, help="trials per device at a time")
    options.add_precision(parser, "double")
    options.add_estimator_fields(parser)
    add = parser.add_argument_group("the scenario").add_argument
    add("--scenario", choices=("spatial", "doppler", "ridge"), help="default: spatial")
    add("--covariance", metavar="FILE", help="or your own matrix, steered as a line array")
    add("--variable", metavar="NAME", help="which array in that file")
    add("--channels", type=int, help="default: 8, or 4 for the ridge")
    add("--pulses", type=int, help="default: 16, or 8 for the ridge")
    add(
        "--noise-db", type=float, help="white noise to add (default: 0 dB; none to your own matrix)"
    )
    add("--texture", type=float, metavar="SHAPE", help="compound-Gaussian, with this Gamma shape")
    add = parser.add_argument_group("several hosts").add_argument
    add("--distributed", action="store_true", help="join a SLURM or MPI launch")
    add("--coordinator", metavar="HOST:PORT", help="or join by hand, with the next two")
    add("--processes", type=int)
    add("--process-id", type=int)


def run(args: argparse.Namespace) -> None:
    from jaxcov.plots import sweep_curves

    if args.distributed or args.coordinator:
        address = args.coordinator
        jax.distributed.initialize(
            address, args.processes, args.process_id, coordinator_bind_address=address
        )
    scene, steering, directions = _scenario(args)
    n = steering.shape[1]
    floor = np.linalg.eigvalsh(scene.covariance).min() if args.covariance else 1.0
    estimators = options.build_estimators(args.estimators, args, sigma2=floor, kappa=scene.kappa)
    result = simulation.sweep(
        scene,
        dict(zip(args.estimators, estimators, strict=True)),
        steering,
        snapshots=args.snapshots or sorted({max(n // 2, 1), n, 2 * n}),
        error=True,
        detector=options.DETECTORS[args.detector],
        checkpoint=Checkpoint(args.out / "checkpoint.json"),
        progress=True,
        **{name: vars(args)[name] for name in ("trials", "seed", "target_sinr_db", "pfa", "chunk")},
    )
    if jax.process_index() > 0:
        return
    with staged(args.out) as folder:
        _write(folder / "sweep.csv", result, directions, args.target_sinr_db)
        title = Path(args.covariance).name if args.covariance else args.scenario or "spatial"
        sweep_curves(result, f"{title}, N = {n}, {args.trials:,} trials").savefig(
            folder / "sweep.png", dpi=110
        )
    print("SINR loss in dB, averaged over the directions:")
    losses = -10 * np.log10(result.loss.mean.mean(-1))
    rows = [[name, *row] for name, row in zip(result.estimators, losses, strict=True)]
    options.print_table(["estimator", *(f"K={k}" for k in result.snapshots)], rows)
    print(f"wrote sweep.csv and sweep.png in {args.out}")


def _scenario(args: argparse.Namespace) -> tuple[simulation.Scenario, Any, dict[str, np.ndarray]]:
    count = checks.as_count("--directions", args.directions, 1)
    cycles = (np.arange(count) - count // 2) / count
    angles = np.degrees(np.arcsin(2 * cycles))
    noise = options.decibels(args.noise_db or 0)
    if args.covariance:
        if args.scenario:
            raise ValueError("give either --scenario or --covariance, not both")
        matrix = read_array(args.covariance, variable=args.variable, signed=False)
        with Source(args.covariance).blamed():
            if matrix.ndim != 2:
                raise ValueError(f"its shape is {matrix.shape}; save one N x N matrix")
            scene = simulation.Scenario(matrix, 0 if args.noise_db is None else noise, args.texture)
            if not np.all(scene.kappa < 1e15):  # type: ignore[operator]
                raise ValueError("the covariance is singular; add noise with --noise-db")
        return scene, jaxcov.line_steering(matrix.shape[-1], angles), {"angle_deg": angles}
    if args.scenario == "doppler":
        n = args.pulses or 16
        matrix = simulation.sea_clutter(n) + simulation.ground_clutter(n)
        steering, directions = jaxcov.doppler_steering(n, cycles), {"doppler": cycles}
    elif args.scenario == "ridge":
        pulses, channels = args.pulses or 8, args.channels or 4
        matrix, directions = simulation.clutter_ridge(pulses, channels), {"doppler": cycles}
        steering = jaxcov.space_time_steering(
            jaxcov.doppler_steering(pulses, cycles), np.ones(channels)
        )
    else:
        matrix, directions = simulation.jammers(args.channels or 8), {"angle_deg": angles}
        steering = jaxcov.line_steering(len(matrix), angles)
    return simulation.Scenario(matrix, noise, args.texture), steering, directions


def _write(
    path: Path, result: simulation.Sweep, directions: dict[str, np.ndarray], targets: list[float]
) -> None:
    columns: dict[str, Any] = {
        "estimator": np.array(result.estimators, object)[:, None, None],
        "snapshots": np.array(result.snapshots)[:, None],
        **directions,
        "bound_db": 10 * np.log10(result.bound),
        "sinr_db": 10 * np.log10(result.sinr.mean),
        "loss_db": -10 * np.log10(result.loss.mean),
        "stderr_db": 10 / math.log(10) * result.sinr.stderr / result.sinr.mean,
        "converged": result.converged[..., None],
    }
    for suffix, values in zip(("", "_stderr"), result.error or (), strict=True):
        columns[f"error{suffix}"] = values[..., None]
    for (t, db), (i, suffix) in itertools.product(enumerate(targets), enumerate(("", "_stderr"))):
        columns[f"pd_at_{db:g}_db{suffix}"] = np.asarray(result.detection)[i, ..., t]
    with csv_rows(path, list(columns)) as write:
        for row in zip(*(a.flat for a in np.broadcast_arrays(*columns.values())), strict=True):
            write(row)
