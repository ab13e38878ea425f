"""Compare estimators by Monte Carlo, and write a CSV and a plot."""

import argparse
import contextlib
import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Complex, Float

import jaxcov
from jaxcov import checks, simulation
from jaxcov.cli import hosts, options
from jaxcov.files import Checkpoint, Source, read_array
from jaxcov.files.store.writing import csv_rows, locked, staged
from jaxcov.simulation import paper
from jaxcov.simulation.false_alarms import MAX_TRUSTED_ERROR, is_rough
from jaxcov.simulation.scenario import check_direction_count, is_singular

# The ridge's default size, which is that of `clutter_ridge`. The other scenes have the paper's.
RIDGE_PULSES = 8
RIDGE_CHANNELS = 4
DEFAULT_PFA = 1e-3
FIGURE_DPI = 110
DB_PER_RELATIVE_CHANGE = 10 / math.log(10)  # the slope of 10 log10(x) at x = 1


class Study(NamedTuple):
    """A scenario, and the directions in which it is measured."""

    title: str
    scenario: simulation.Scenario
    steer: Callable[[Float[np.ndarray, " A"]], Complex[Array, "A N"]]  # from directions
    direction_name: str  # the heading of their column in the CSV
    directions: Float[np.ndarray, " A"]
    default_sigma2: float = paper.SIGMA2
    channels: int = 1  # in each pulse of a snapshot, for `Autoregressive`


def add_arguments(parser: argparse.ArgumentParser) -> None:
    integers = options.list_of(int)
    numbers = options.list_of(float)
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="DIR", help="also holds the checkpoint")
    add(
        "--estimators",
        type=options.list_of(str),
        default="FNE,AutoFNE,CML,FML,SCM",
        help=f"any of {options.ESTIMATOR_NAMES} (default: %(default)s)",
    )
    add("--snapshots", type=integers, metavar="K,...", help="default: N/2, N and 2N")
    add("--trials", type=int, default=10_000, help="for each K (default: %(default)s)")
    add("--seed", type=int, default=0)
    add("--directions", type=int, default=32, help="how many steering directions (default: 32)")
    add(
        "--steer",
        type=numbers,
        metavar="VALUE,...",
        help="these directions instead: degrees, or cycles per pulse. One reaches rare rates",
    )
    add("--chunk", type=int, help="trials per device at a time")
    options.add_precision(parser, "double")
    options.add_estimator_fields(parser)
    _add_detection_flags(parser)
    _add_scenario_flags(parser)
    hosts.add_arguments(parser)


def _add_detection_flags(parser: argparse.ArgumentParser) -> None:
    numbers = options.list_of(float)
    group = parser.add_argument_group("detection")
    add = group.add_argument
    add("--target-sinr-db", type=numbers, default=[], metavar="DB,...", help="measure detection")
    add("--swerling", type=int, choices=(0, 1), default=0, help="0 is steady, and 1 fluctuates")
    add(
        "--target-offset",
        type=float,
        metavar="VALUE",
        help="how far each target is from its steering direction, in the unit of --steer",
    )
    add("--detector", choices=options.DETECTORS, default="amf")
    add_either = group.add_mutually_exclusive_group().add_argument
    add_either(
        "--pfa",
        type=numbers,
        default=[DEFAULT_PFA],
        metavar="RATE,...",
        help=f"default: {DEFAULT_PFA:g}; several give ROC curves",
    )
    add_either(
        "--threshold",
        type=numbers,
        metavar="T,...",
        help="measure at these linear thresholds, in place of calibrated ones",
    )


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
    add(
        "--secondary-db",
        type=float,
        metavar="DB",
        help="the training snapshots' power, over that of the cell under test",
    )
    add("--secondary-covariance", metavar="FILE", help="or their own matrix, noise included")


def run(args: argparse.Namespace) -> None:
    hosts.join(args)
    is_writer = jax.process_index() == 0
    with hosts.stopping_at_once(), locked(args.out) if is_writer else contextlib.nullcontext():
        _sweep(args)


def _sweep(args: argparse.Namespace) -> None:
    study = _study(args)
    dimension = len(study.scenario.covariance)
    estimators = options.build_estimators(
        args.estimators,
        args,
        study.channels,
        sigma2=study.default_sigma2,
        kappa=study.scenario.kappa,
    )
    target_steering = None
    if args.target_offset is not None:
        target_steering = study.steer(study.directions + args.target_offset)
    result = simulation.sweep(
        study.scenario,
        dict(zip(args.estimators, estimators, strict=True)),
        study.steer(study.directions),
        snapshots=args.snapshots or sorted({max(dimension // 2, 1), dimension, 2 * dimension}),
        trials=args.trials,
        seed=args.seed,
        error=True,
        target_sinr_db=args.target_sinr_db,
        swerling=args.swerling,
        target_steering=target_steering,
        secondary=_secondary(args, study.scenario),
        pfa=args.pfa if len(args.pfa) > 1 else args.pfa[0],
        thresholds=_thresholds(args.threshold),
        detector=options.DETECTORS[args.detector],
        chunk=args.chunk,
        checkpoint=Checkpoint(args.out / "checkpoint.json"),
        progress=True,
    )
    if jax.process_index() > 0:  # every host has the result, and the first writes it
        return
    with staged(args.out) as folder:
        _write_csv(folder / "sweep.csv", result, study)
        if result.thresholds:
            _write_detection_csv(folder / "detection.csv", result, study)
        _draw(folder, result, f"{study.title}, N = {dimension}, {args.trials:,} trials")
        written = sorted(path.name for path in folder.iterdir())
    _print_losses(result)
    _print_thresholds(result)
    print(f"wrote {', '.join(written[:-1])} and {written[-1]} in {args.out}")


def _thresholds(values: list[float] | None) -> np.ndarray | None:
    """The same for every estimator and count of snapshots."""
    if values is None:
        return None
    return np.array([[values]] if len(values) > 1 else values[0])


def _secondary(
    args: argparse.Namespace, scenario: simulation.Scenario
) -> simulation.Scenario | None:
    if args.secondary_covariance and args.secondary_db is not None:
        raise ValueError("give either --secondary-db or --secondary-covariance, not both")
    if args.secondary_covariance:
        return _scenario_of_file(args.secondary_covariance, None, 0, args.texture)
    if args.secondary_db is None:
        return None
    gain = options.from_decibels(args.secondary_db)
    interference = scenario.covariance - scenario.noise * np.eye(len(scenario.covariance))
    return simulation.Scenario(gain * interference, gain * scenario.noise, scenario.texture)


def _study(args: argparse.Namespace) -> Study:
    # The directions lie evenly in cycles per pulse, or per element of a half-wavelength line.
    count = checks.as_count("--directions", args.directions, 1)
    check_direction_count("--directions asks for", count)
    cycles = (np.arange(count) - count // 2) / count
    angles_deg = np.degrees(np.arcsin(2 * cycles))
    if args.steer:
        cycles = np.array(args.steer)
        angles_deg = np.array(args.steer)
    if args.covariance:
        return _study_of_file(args, angles_deg)

    def scenario(interference: Complex[np.ndarray, "N N"]) -> simulation.Scenario:
        noise = options.from_decibels(args.noise_db or 0)
        return simulation.Scenario(interference, noise, args.texture)

    if args.scenario == "doppler":
        pulses = args.pulses or paper.PULSES
        clutter = simulation.sea_clutter(pulses) + simulation.ground_clutter(pulses)
        steer = functools.partial(jaxcov.doppler_steering, pulses)
        return Study("doppler", scenario(clutter), steer, "doppler", cycles)
    if args.scenario == "ridge":
        pulses = args.pulses or RIDGE_PULSES
        channels = args.channels or RIDGE_CHANNELS
        clutter = simulation.clutter_ridge(pulses, channels)

        def at_broadside(dopplers: Float[np.ndarray, " A"]) -> Complex[Array, "A N"]:
            over_pulses = jaxcov.doppler_steering(pulses, dopplers)
            return jaxcov.space_time_steering(over_pulses, np.ones(channels))

        return Study("ridge", scenario(clutter), at_broadside, "doppler", cycles, channels=channels)
    channels = args.channels or paper.CHANNELS
    jamming = simulation.jammers(channels)
    steer = functools.partial(jaxcov.line_steering, channels)
    return Study("spatial", scenario(jamming), steer, "angle_deg", angles_deg)


def _study_of_file(args: argparse.Namespace, angles_deg: Float[np.ndarray, " A"]) -> Study:
    if args.scenario:
        raise ValueError("give either --scenario or --covariance, not both")
    noise = 0 if args.noise_db is None else options.from_decibels(args.noise_db)
    scenario = _scenario_of_file(args.covariance, args.variable, noise, args.texture)
    with Source(args.covariance).blamed():
        if is_singular(scenario):
            raise ValueError("the covariance is singular; add noise with --noise-db")
    return Study(
        title=Path(args.covariance).name,
        scenario=scenario,
        steer=functools.partial(jaxcov.line_steering, len(scenario.covariance)),
        direction_name="angle_deg",
        directions=angles_deg,
        default_sigma2=np.linalg.eigvalsh(scenario.covariance).min(),
        channels=args.channels or 1,
    )


def _scenario_of_file(
    path: str, variable: str | None, noise: float, texture: float | None
) -> simulation.Scenario:
    matrix = read_array(path, variable=variable, signed=False)
    with Source(path).blamed():
        if matrix.ndim != 2:
            raise ValueError(f"its shape is {matrix.shape}; save one N x N matrix")
        return simulation.Scenario(matrix, noise, texture)


def _draw(folder: Path, result: simulation.Sweep, title: str) -> None:
    from jaxcov import plots  # here, so that other commands do not load matplotlib

    plots.sweep_curves(result, title).savefig(folder / "sweep.png", dpi=FIGURE_DPI)
    if result.detection:
        plots.detection_curves(result, title).savefig(folder / "detection.png", dpi=FIGURE_DPI)
        if _has_several_thresholds(result):
            plots.roc_curves(result, title).savefig(folder / "roc.png", dpi=FIGURE_DPI)


def _has_several_thresholds(result: simulation.Sweep) -> bool:
    return result.thresholds is not None and result.thresholds.mean[0, 0].size > 1


def _write_detection_csv(path: Path, result: simulation.Sweep, study: Study) -> None:
    """Writes `Sweep.to_records`, with each direction's value in place of its index."""
    rows = result.to_records()
    header = [study.direction_name if name == "direction" else name for name in rows[0]]
    directions: dict[object, float] = dict(enumerate(study.directions))
    with csv_rows(path, header) as write:
        for row in rows:
            row["direction"] = directions[row["direction"]]
            write(list(row.values()))


def _write_csv(path: Path, result: simulation.Sweep, study: Study) -> None:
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
    if result.detection and not _has_several_thresholds(result):
        for target, sinr_db in enumerate(result.target_sinr_db):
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


def _print_thresholds(result: simulation.Sweep) -> None:
    if not (result.thresholds and result.false_alarm):
        return
    print("Linear thresholds, and the false-alarm rates measured at them:")
    rows = []
    for index in np.ndindex(result.thresholds.mean.shape):
        estimator, count, *_ = index
        rate = f"{result.false_alarm.mean[index]:.2e}"
        stderr = f"{result.false_alarm.stderr[index]:.1e}"
        threshold = f"{result.thresholds.mean[index]:.5g}"
        rows.append(
            [result.estimators[estimator], result.snapshots[count], threshold, rate, stderr]
        )
    options.print_table(["estimator", "K", "threshold", "rate", "stderr"], rows)
    if is_rough(result.false_alarm):
        print(
            f"A rate whose stderr is over {MAX_TRUSTED_ERROR:.0%} of it rests on few of the "
            "trials, and may be far too low; more --trials measure it"
        )
