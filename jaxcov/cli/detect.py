"""Find targets in a recorded radar cube, and write detections, maps and a picture."""

import argparse
import dataclasses
from pathlib import Path
from typing import Any

from jaxcov import files
from jaxcov.cli import options, recordings
from jaxcov.cli.recordings import CHOSEN
from jaxcov.pipeline import Pipeline, Radar, Receiver
from jaxcov.pipeline.frames import warn_of_layout
from jaxcov.results import Results, write_results

OUTPUTS = "detections.csv", "maps.npz", "maps.png"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="DIR")
    recordings.add_arguments(parser)
    add("--receiver", metavar="FILE", help="use this saved receiver, and fit nothing")
    add("--save-receiver", type=Path, metavar="FILE", help="also write the receiver, as JSON")
    add("--estimator", help=f"a name, such as AutoFNE, or a saved .json ({CHOSEN})")
    add("--detector", choices=options.DETECTORS, help=f"{CHOSEN}, between amf and ace")
    options.add_estimator_fields(parser)


def run(args: argparse.Namespace) -> None:
    _check_outputs(args)
    (frames, radar), settings = recordings.open_recording(args), recordings.settings(args)
    if args.receiver:
        receiver = files.load_receiver(args.receiver)
        _check_agreement(receiver, radar, settings, args)
        print(frames.describe(receiver.design.radar))
        warn_of_layout(frames, receiver.design.radar)
    else:
        if args.estimator or any(vars(args)[name] is not None for name in options.ESTIMATOR_FLAGS):
            (settings["estimator"],) = options.build_estimators([args.estimator or "AutoFNE"], args)
        pipeline = Pipeline(radar=Radar(**radar), **settings)
        print(frames.describe(pipeline.radar), flush=True)
        receiver = pipeline.fit(frames)
    if args.save_receiver:
        files.save_receiver(args.save_receiver, receiver)
    report(receiver, frames, args.out, Path(args.path).name)


def report(receiver: Receiver, frames: Any, out: Path, title: str) -> Results:
    """Writes the three files, and prints what was chosen and the strongest rows."""
    results = write_results(receiver, frames, out, title=title, progress=True)
    limit, rows = receiver.threshold_db, results.strongest
    print(receiver.describe())
    rate = f"a false-alarm rate of {receiver.pfa:g}"
    print(f"{results.detections} detections over {limit:.1f} dB, for {rate}")
    options.print_table(list(rows[0]) if rows else [], [list(row.values()) for row in rows])
    if results.detections > len(rows):
        print(f"and {results.detections - len(rows)} weaker")
    print(f"wrote detections.csv, maps.npz and maps.png in {out}")
    return results


def _check_outputs(args: argparse.Namespace) -> None:
    inputs = recordings.inputs(args)
    results = {(args.out / name).resolve() for name in OUTPUTS}
    if inputs & results:
        raise ValueError("the output would replace the input file; choose another --out")
    if args.save_receiver and args.save_receiver.resolve() in inputs | results:
        raise ValueError("--save-receiver would replace an input or a result; choose another name")


def _check_agreement(
    receiver: Receiver, radar: dict[str, Any], settings: dict[str, Any], args: argparse.Namespace
) -> None:
    """A saved receiver's thresholds hold for its own settings, so a flag may only repeat them."""
    design = receiver.design
    if radar["compressed"] != design.radar.compressed:
        axis = "range" if design.radar.compressed else "sample"
        raise ValueError(f"{args.receiver} was fitted to frames with a {axis} axis; check --axes")
    given = dataclasses.replace(design.radar, **radar)
    differing = [name for name in radar if getattr(given, name) != getattr(design.radar, name)]
    own = vars(design) | {"pfa": receiver.pfa}
    differing += [name for name, value in settings.items() if own.get(name) != value]
    differing += [name for name in options.ESTIMATOR_FLAGS if getattr(args, name) is not None]
    if differing:
        name = differing[0].replace("_", "-")
        flag = f"--{name}" if vars(args).get(differing[0]) is not None else f"the radar's {name}"
        raise ValueError(
            f"{flag} differs from what {args.receiver} was fitted "
            "with; drop the flag, or drop --receiver to fit again"
        )
