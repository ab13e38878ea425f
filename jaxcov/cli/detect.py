"""Find targets in a recorded radar cube, and write detections, maps and a picture."""

import argparse
import dataclasses
from pathlib import Path
from typing import Any

from jaxcov import files
from jaxcov.cli import options
from jaxcov.pipeline import Pipeline, Radar, Receiver
from jaxcov.pipeline.design import CFARS, MODES
from jaxcov.pipeline.radar import TAPERS
from jaxcov.results import Results, write_results

OUTPUTS = "detections.csv", "maps.npz", "maps.png"
CHOSEN = "default: chosen from the data"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("path", metavar="FILE", help="a .npy, .npz, MATLAB, HDF5 or DCA1000 file")
    add("--axes", required=True, help="in order, from frame, pulse, channel, sample (or range), iq")
    add("--out", type=Path, required=True, metavar="DIR")
    add("--receiver", metavar="FILE", help="use this saved receiver, and fit nothing")
    add("--save-receiver", type=Path, metavar="FILE", help="also write the receiver, as JSON")
    add("--estimator", help=f"a name, such as AutoFNE, or a saved .json ({CHOSEN})")
    add("--detector", choices=options.DETECTORS, help=f"{CHOSEN}, between amf and ace")
    add("--adapt", choices=MODES, help="adapt over these (default: channels); both is full STAP")
    add("--train", type=int, help=f"training cells on each side of every cell ({CHOSEN})")
    add("--guard", type=int, help="guard cells on each side (default: 3)")
    add("--pfa", type=float, help="false alarms per range-Doppler cell (default: 1e-5)")
    add("--window", choices=TAPERS, help="the FFTs' taper (default: hann)")
    add("--cfar", choices=CFARS, help=f"the map's normalisation ({CHOSEN})")
    add("--angles", type=int, metavar="COUNT", help="how many azimuths to search")
    add("--remove-static", action="store_true", default=None, help="take out what does not move")
    options.add_precision(parser)
    options.add_estimator_fields(parser)
    options.add_source(parser)
    add = parser.add_argument_group("the radar").add_argument
    add("--chirp-duration", type=float, metavar="S", help="matched-filter a chirp; no range FFT")
    add("--slope", type=float, metavar="HZ_PER_S", help="of the chirp; negative if it falls")
    add("--sample-rate", type=float, metavar="HZ", help="with --slope, gives range_m")
    add("--prf", type=float, metavar="HZ", help="gives doppler_hz")
    add("--carrier", type=float, metavar="HZ", help="with --prf, gives velocity_m_s")
    add("--spacing", type=float, help="between channels, in wavelengths (default: 0.5)")
    add("--positions", metavar="FILE", help="or x, y, z of each channel, in wavelengths; z is up")
    add("--transmitters", type=int, help="the channels are so many groups that take turns")
    add("--calibration", metavar="FILE", help="the complex factor that multiplies each channel")


def run(args: argparse.Namespace) -> None:
    _check_outputs(args)
    frames = files.Recording(axes=args.axes, **options.fields_of(files.Source, args))
    radar = _radar_fields(args) | {"compressed": frames.compressed}
    settings = options.fields_of(Pipeline, args)
    if args.detector:
        settings["detector"] = options.DETECTORS[args.detector]
    if args.receiver:
        receiver = files.load_receiver(args.receiver)
        _check_agreement(receiver, radar, settings, args)
    else:
        if args.estimator or any(vars(args)[name] is not None for name in options.ESTIMATOR_FLAGS):
            (settings["estimator"],) = options.build_estimators([args.estimator or "AutoFNE"], args)
        receiver = Pipeline(radar=Radar(**radar), **settings).fit(frames)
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


def _radar_fields(args: argparse.Namespace) -> dict[str, Any]:
    if args.positions and args.spacing is not None:
        raise ValueError("--positions and --spacing both place the channels; give one of them")
    readers = {"positions": files.read_positions, "calibration": files.read_calibration}
    fields = options.fields_of(Radar, args)
    return fields | {name: read(fields[name]) for name, read in readers.items() if name in fields}


def _check_outputs(args: argparse.Namespace) -> None:
    names = "path", "positions", "calibration", "estimator"
    inputs = {Path(given).resolve() for name in names if (given := getattr(args, name))}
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
        raise ValueError(
            f"--{differing[0].replace('_', '-')} differs from what {args.receiver} was fitted "
            "with; drop the flag, or drop --receiver to fit again"
        )
