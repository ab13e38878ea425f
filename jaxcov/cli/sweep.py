"""Compare estimators by Monte Carlo, and write a CSV and a plot."""

import argparse
import math
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Complex, Float

import jaxcov
from jaxcov import checks, simulation
from jaxcov.cli import options
from jaxcov.files import Checkpoint, Source, read_array
from jaxcov.files.store.writing import csv_rows, staged
from jaxcov.simulation import paper
from jaxcov.simulation.scenario import is_singular

# The ridge's default size, which is that of `clutter_ridge`. The other scenes have the paper's.
RIDGE_PULSES = 8
RIDGE_CHANNELS = 4
FIGURE_DPI = 110
DB_PER_RELATIVE_CHANGE = 10 / math.log(10)  # the slope of 10 log10(x) at x = 1


class Study(NamedTuple):
    """A scenario, and the directions in which it is measured."""

    title: str
    scenario: simulation.Scenario
    steering: Complex[Array, "A N"]
    direction_name: str  # the heading of their column in the CSV
    directions: Float[np.ndarray, " A"]
    default_sigma2: float = paper.SIGMA2


def add_arguments(parser: argparse.ArgumentParser) -> None:
    integers = options.list_of(int)
    numbers = options.list_of(float)
    add = parser.add_argument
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
    _add_scenario_flags(parser)
    _add_host_flags(parser)


def _add_scenario_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the scenario").add_argument
    add("--scenario", choices=("spatial", "doppler", "ridge"), help="default: spatial")
    add("--covariance", metavar="FILE", help="or your own matrix, steered as a line array")
    add("--variable", metavar="NAME", help="which array in that file")
    add(
        "--channels", type=int, help=f"default: {paper.CHANNELS}, or {RIDGE_CHANNELS} for the ridge"
    )
    add("--pulses", type=int, help=f"default: {paper.PULSES}, or {RIDGE_PULSES} for the ridge")
    add(
        "--noise-db", type=float, help="white noise to add (default: 0 dB; none to your own matrix)"
    )
    add("--texture", type=float, metavar="SHAPE", help="compound-Gaussian, with this Gamma shape")


def _add_host_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("several hosts").add_argument
    add("--distributed", action="store_true", help="join a SLURM or MPI launch")
    add("--coordinator", metavar="HOST:PORT", help="or join by hand, with the next two")
    add("--processes", type=int)
    add("--process-id", type=int)


def run(args: argparse.Namespace) -> None:
    from jaxcov.plots import sweep_curves  # here, so that other commands do not load matplotlib

    if args.distributed or args.coordinator:
        jax.distributed.initialize(
            coordinator_address=args.coordinator,
            num_processes=args.processes,
            process_id=args.process_id,
            coordinator_bind_address=args.coordinator,
        )
    study = _study(args)
    dimension = study.steering.shape[1]
    estimators = options.build_estimators(
        args.estimators, args, sigma2=study.default_sigma2, kappa=study.scenario.kappa
    )
    result = simulation.sweep(
        study.scenario,
        dict(zip(args.estimators, estimators, strict=True)),
        study.steering,
        snapshots=args.snapshots or sorted({max(dimension // 2, 1), dimension, 2 * dimension}),
        trials=args.trials,
        seed=args.seed,
        error=True,
        target_sinr_db=args.target_sinr_db,
        pfa=args.pfa,
        detector=options.DETECTORS[args.detector],
        chunk=args.chunk,
        checkpoint=Checkpoint(args.out / "checkpoint.json"),
        progress=True,
    )
    if jax.process_index() > 0:  # every host has the result, and the first writes it
        return
    with staged(args.out) as folder:
        _write_csv(folder / "sweep.csv", result, study, args.target_sinr_db)
        figure = sweep_curves(result, f"{study.title}, N = {dimension}, {args.trials:,} trials")
        figure.savefig(folder / "sweep.png", dpi=FIGURE_DPI)
    _print_losses(result)
    print(f"wrote sweep.csv and sweep.png in {args.out}")


def _study(args: argparse.Namespace) -> Study:
    # The directions lie evenly in cycles per pulse, or per element of a half-wavelength line.
    count = checks.as_count("--directions", args.directions, 1)
    cycles = (np.arange(count) - count // 2) / count
    angles_deg = np.degrees(np.arcsin(2 * cycles))
    if args.covariance:
        return _study_of_file(args, angles_deg)

    def scenario(interference: Complex[np.ndarray, "N N"]) -> simulation.Scenario:
        noise = options.from_decibels(args.noise_db or 0)
        return simulation.Scenario(interference, noise, args.texture)

    if args.scenario == "doppler":
        pulses = args.pulses or paper.PULSES
        clutter = simulation.sea_clutter(pulses) + simulation.ground_clutter(pulses)
        steering = jaxcov.doppler_steering(pulses, cycles)
        return Study("doppler", scenario(clutter), steering, "doppler", cycles)
    if args.scenario == "ridge":
        pulses = args.pulses or RIDGE_PULSES
        channels = args.channels or RIDGE_CHANNELS
        clutter = simulation.clutter_ridge(pulses, channels)
        broadside = np.ones(channels)
        steering = jaxcov.space_time_steering(jaxcov.doppler_steering(pulses, cycles), broadside)
        return Study("ridge", scenario(clutter), steering, "doppler", cycles)
    channels = args.channels or paper.CHANNELS
    jamming = simulation.jammers(channels)
    steering = jaxcov.line_steering(channels, angles_deg)
    return Study("spatial", scenario(jamming), steering, "angle_deg", angles_deg)


def _study_of_file(args: argparse.Namespace, angles_deg: Float[np.ndarray, " A"]) -> Study:
    if args.scenario:
        raise ValueError("give either --scenario or --covariance, not both")
    noise = 0 if args.noise_db is None else options.from_decibels(args.noise_db)
    matrix = read_array(args.covariance, variable=args.variable, signed=False)
    with Source(args.covariance).blamed():
        if matrix.ndim != 2:
            raise ValueError(f"its shape is {matrix.shape}; save one N x N matrix")
        scenario = simulation.Scenario(matrix, noise, args.texture)
        if is_singular(scenario):
            raise ValueError("the covariance is singular; add noise with --noise-db")
    return Study(
        title=Path(args.covariance).name,
        scenario=scenario,
        steering=jaxcov.line_steering(len(matrix), angles_deg),
        direction_name="angle_deg",
        directions=angles_deg,
        default_sigma2=np.linalg.eigvalsh(scenario.covariance).min(),
    )


def _write_csv(path: Path, result: simulation.Sweep, study: Study, targets_db: list[float]) -> None:
    """Writes a row for each estimator, count of snapshots and direction."""
    # Each column broadcasts to (estimators, snapshot counts, directions).
    columns: dict[str, np.ndarray] = {
        "estimator": np.array(result.estimators, object)[:, None, None],
        "snapshots": np.array(result.snapshots)[:, None],
        study.direction_name: study.directions,
        "bound_db": 10 * np.log10(result.bound),
        "sinr_db": 10 * np.log10(result.sinr.mean),
        "loss_db": -10 * np.log10(result.loss.mean),
        "stderr_db": DB_PER_RELATIVE_CHANGE * result.sinr.stderr / result.sinr.mean,
        "converged": result.converged[..., None],
    }
    if result.error:
        columns["error"] = result.error.mean[..., None]
        columns["error_stderr"] = result.error.stderr[..., None]
    if result.detection:
        for target, sinr_db in enumerate(targets_db):
            columns[f"pd_at_{sinr_db:g}_db"] = result.detection.mean[..., target]
            columns[f"pd_at_{sinr_db:g}_db_stderr"] = result.detection.stderr[..., target]
    flattened = [column.flat for column in np.broadcast_arrays(*columns.values())]
    with csv_rows(path, list(columns)) as write:
        for row in zip(*flattened, strict=True):
            write(row)


def _print_losses(result: simulation.Sweep) -> None:
    print("SINR loss in dB, averaged over the directions:")
    losses_db = -10 * np.log10(result.loss.mean.mean(-1))
    header = ["estimator", *(f"K={count}" for count in result.snapshots)]
    rows = [[name, *row] for name, row in zip(result.estimators, losses_db, strict=True)]
    options.print_table(header, rows)
