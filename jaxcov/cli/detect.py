"""Find targets in a recorded radar cube, and write detections, maps and a picture."""

import argparse
import dataclasses
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxcov import files
from jaxcov.cli import hosts, options, recordings
from jaxcov.cli.recordings import CHOSEN
from jaxcov.files.store import receivers
from jaxcov.pipeline import Pipeline, Radar, Receiver
from jaxcov.pipeline.fitting import choosing, domain
from jaxcov.pipeline.fitting.faults import RecordingWarning
from jaxcov.pipeline.frames import Frames, warn_of_layout
from jaxcov.pipeline.receiver import with_threshold
from jaxcov.results import Results, processes, write_results

OUTPUTS = "detections.csv", "maps.npz", "maps.png"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="DIR")
    add("--detections-only", action="store_true", help="write detections.csv, and no maps")
    recordings.add_arguments(parser)
    add("--receiver", metavar="FILE", help="use this saved receiver, and fit nothing")
    add("--save-receiver", type=Path, metavar="FILE", help="also write the receiver, as JSON")
    add("--estimator", help=f"{options.ESTIMATOR_NAMES} ({CHOSEN})")
    add("--detector", choices=options.DETECTORS, help=f"{CHOSEN}, between amf and ace")
    options.add_estimator_fields(parser)
    hosts.add_arguments(parser)


def run(args: argparse.Namespace) -> None:
    _check_outputs(args)
    hosts.join(args)
    with hosts.stopping_at_once():
        frames, radar = recordings.open_recording(args)
        frames = recordings.chosen_frames(frames, args)
        title = Path(args.path).name
        if jax.process_index() > 0:
            write_results(
                _from_first_process(None), frames, args.out, maps=not args.detections_only
            )
            return
        receiver = _loaded(frames, radar, args) if args.receiver else _fitted(frames, radar, args)
        if args.save_receiver:
            files.save_receiver(args.save_receiver, receiver)
        if jax.process_count() > 1:
            receiver = _from_first_process(receiver)
        report(receiver, frames, args.out, title, maps=not args.detections_only)


def report(
    receiver: Receiver, frames: Frames | np.ndarray, out: Path, title: str, maps: bool = True
) -> Results:
    """Writes the files, and prints what was chosen and the strongest rows."""
    results = write_results(receiver, frames, out, title=title, progress=True, maps=maps)
    rows = results.strongest
    print(receiver.describe())
    rate = f", for a false-alarm rate of {receiver.pfa:g}" if receiver.is_calibrated else ""
    print(f"{results.detections} detections over {receiver.threshold_db:.1f} dB{rate}")
    options.print_table(list(rows[0]) if rows else [], [list(row.values()) for row in rows])
    if results.detections > len(rows):
        print(f"and {results.detections - len(rows)} weaker")
    written = "detections.csv, maps.npz and maps.png" if maps else "detections.csv"
    print(f"wrote {written} in {out}")
    return results


def _fitted(frames: files.Recording, radar: dict[str, Any], args: argparse.Namespace) -> Receiver:
    settings = recordings.settings(args)
    if args.estimator or _estimator_flags(args):
        # Across pulses, a snapshot holds one beam for each transmitter.
        channels = Radar(**radar).transmitters if args.adapt != "channels" else 1
        if args.adapt == "both":
            _, channels, _ = np.shape(frames[0])
        names = [args.estimator or "AutoFNE"]
        (settings["estimator"],) = options.build_estimators(names, args, channels)
    pipeline = Pipeline(radar=Radar(**radar), **settings)
    print(frames.describe(pipeline.radar), flush=True)
    with warnings.catch_warnings():
        # `fit` reads some of the frames. `write_results` sees them all, and gives the warning.
        warnings.simplefilter("ignore", RecordingWarning)
        return pipeline.fit(frames, background=recordings.open_background(args))


def _loaded(frames: files.Recording, radar: dict[str, Any], args: argparse.Namespace) -> Receiver:
    receiver = files.load_receiver(args.receiver)
    _check_agreement(receiver, radar, args)
    print(frames.describe(receiver.design.radar))
    warn_of_layout(frames, receiver.design.radar)
    first = np.asarray(frames[0])
    domain.check(first[None], receiver.design_for(first))
    if args.threshold_db is None:
        return receiver
    return with_threshold(receiver, args.threshold_db)


def _from_first_process(receiver: Receiver | None) -> Receiver:
    """Process 0 gives its receiver, and every process gets it."""
    own = None if receiver is None else receivers.encoded(receiver)
    return receivers.decoded(processes.gathered(own)[0])


def _estimator_flags(args: argparse.Namespace) -> list[str]:
    return [name for name in options.ESTIMATOR_FLAGS if getattr(args, name) is not None]


def _check_outputs(args: argparse.Namespace) -> None:
    inputs = recordings.inputs(args)
    results = {(args.out / name).resolve() for name in OUTPUTS}
    if inputs & results:
        raise ValueError("the output would replace the input file; choose another --out")
    if args.save_receiver and args.save_receiver.resolve() in inputs | results:
        raise ValueError("--save-receiver would replace an input or a result; choose another name")


def _check_agreement(receiver: Receiver, radar: dict[str, Any], args: argparse.Namespace) -> None:
    """A saved receiver's thresholds hold for its own settings, so a flag may only repeat them."""
    design = receiver.design
    if radar.get("range_doppler", False) != design.radar.range_doppler:
        axis = "doppler" if design.radar.range_doppler else "pulse"
        raise ValueError(f"{args.receiver} was fitted to frames with a {axis} axis; check --axes")
    if not design.radar.range_doppler and radar["compressed"] != design.radar.compressed:
        axis = "range" if design.radar.compressed else "sample"
        raise ValueError(f"{args.receiver} was fitted to frames with a {axis} axis; check --axes")
    given = dataclasses.replace(design.radar, **radar)
    differing = [name for name in radar if getattr(given, name) != getattr(design.radar, name)]
    if "positions" in differing and not args.positions and _is_rescaled(given, design.radar):
        differing.remove("positions")

    settings = recordings.settings(args)
    checked = Pipeline(threshold_db=args.threshold_db, range_limits=args.range_limits)
    own = vars(design) | {"pfa": receiver.pfa, "clutter": receiver.clutter}
    own["threshold_db"] = checked.threshold_db  # any may be given
    if choosing.reported_cells(checked.range_limits, design) == design.reported:
        own["range_limits"] = args.range_limits
    differing += [name for name, value in settings.items() if own.get(name) != value]
    differing += _estimator_flags(args)
    if args.background:
        differing.append("background")
    if differing:
        name = differing[0].replace("_", "-")
        flag = f"--{name}" if vars(args).get(differing[0]) is not None else f"the radar's {name}"
        raise ValueError(
            f"{flag} differs from what {args.receiver} was fitted "
            "with; drop the flag, or drop --receiver to fit again"
        )


def _is_rescaled(radar: Radar, saved: Radar) -> bool:
    """Whether the antennas differ only in scale, as 0.2 put every board's half a wave apart."""
    ours = np.array(radar.positions, float)
    theirs = np.array(saved.positions, float)
    if ours.shape != theirs.shape:
        return False
    ours -= ours[0]
    theirs -= theirs[0]
    return np.allclose(ours * np.linalg.norm(theirs), theirs * np.linalg.norm(ours))
