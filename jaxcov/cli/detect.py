"""Find targets in a recorded radar cube, and write detections, maps and a picture."""

import argparse
import heapq
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxcov.cli import options
from jaxcov.files import Recording, Source
from jaxcov.files.writing import csv_rows, npz_frames, staged
from jaxcov.pipeline import Maps, Pipeline, Radar
from jaxcov.pipeline.layout import MODES, doppler_bins
from jaxcov.pipeline.radar import TAPERS
from jaxcov.progress import progress_bar

SHOWN = 12


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("path", metavar="FILE", help="a .npy, .npz, MATLAB, HDF5 or DCA1000 file")
    add("--axes", required=True, help="in order, from frame, pulse, channel, sample (or range), iq")
    add("--out", type=Path, required=True, metavar="DIR")
    add("--estimator", default="AutoFNE", help="a name, or a saved .json (default: AutoFNE)")
    add("--detector", choices=options.DETECTORS, default="amf")
    add("--adapt", choices=MODES, help="adapt over these (default: channels); both is full STAP")
    add("--train", type=int, help="training cells on each side (default: 2 N, from 8 to 20)")
    add("--guard", type=int, help="guard cells on each side (default: 3)")
    add("--pfa", type=float, help="false alarms per range-Doppler cell (default: 1e-5)")
    add("--window", choices=TAPERS, help="the FFTs' taper (default: hann)")
    add("--cfar", choices=("os", "ca", "none"), help="the map's normalisation (default: os)")
    add("--angles", type=int, metavar="COUNT", help="how many angles to search")
    options.add_precision(parser)
    options.add_estimator_fields(parser)
    options.add_source(parser)
    add = parser.add_argument_group("the radar").add_argument
    add("--chirp-duration", type=float, metavar="S", help="matched-filter a chirp; no range FFT")
    add("--slope", type=float, metavar="HZ_PER_S", help="of the chirp")
    add("--sample-rate", type=float, metavar="HZ", help="with --slope, gives range_m")
    add("--prf", type=float, metavar="HZ", help="gives doppler_hz")
    add("--carrier", type=float, metavar="HZ", help="with --prf, gives velocity_m_s")
    add("--spacing", type=float, help="between channels, in wavelengths (default: 0.5)")


def run(args: argparse.Namespace) -> None:
    (estimator,) = options.build_estimators([args.estimator], args)
    if (args.out / "maps.npz").resolve() == Path(args.path).resolve():
        raise ValueError("the output would replace the input file; choose another --out")
    frames = Recording(axes=args.axes, **options.fields_of(Source, args))
    radar = Radar(compressed=frames.compressed, **options.fields_of(Radar, args))
    parts: Any = {
        "estimator": estimator,
        "detector": options.DETECTORS[args.detector],
        "radar": radar,
    }
    process(
        Pipeline(**options.fields_of(Pipeline, args) | parts),
        frames,
        args.out,
        Path(args.path).name,
    )


def process(
    pipeline: Pipeline, frames: Sequence[np.ndarray] | Recording, out: Path, title: str
) -> Maps:
    """Writes the three files, prints the table, and returns the frame with the strongest cell."""
    from jaxcov.plots import radar_maps

    with staged(out) as folder:
        for sample in frames:  # the first that is not empty sets the thresholds
            if sample.any():
                break
        pulses, _, samples = sample.shape
        limits = pipeline.thresholds(sample)
        columns = ["frame", "range_bin", "doppler_bin", "angle_deg", "level_db"]
        columns += pipeline.radar.units(pulses, samples)
        fixed = {"doppler_bin": doppler_bins(pulses), "threshold_db": limits[1]}
        leading = (len(frames),) if len(frames) > 1 else ()
        strongest: list[dict[str, Any]] = []
        count, highest = 0, -math.inf
        with (
            csv_rows(folder / "detections.csv", columns) as write,
            npz_frames(folder / "maps.npz", leading, **fixed) as append,
            progress_bar(len(frames) > 1, len(frames), "frames") as bar,
        ):
            for number, frame in enumerate(frames):
                conventional, adaptive = maps = pipeline(frame, limits)
                rows = [{"frame": number} | row for row in adaptive.detections]
                for row in rows:
                    write(row.values())
                append(
                    conventional_db=conventional.level_db,
                    adaptive_db=adaptive.level_db,
                    angle_deg=adaptive.angle_deg,
                )
                count += len(rows)
                strongest = heapq.nlargest(SHOWN, strongest + rows, lambda row: row["level_db"])
                if adaptive.level_db.max() > highest:
                    highest, pictured, caption = (
                        adaptive.level_db.max(),
                        maps,
                        f"{title}, frame {number}",
                    )
                bar.update()
        radar_maps(pictured, caption if leading else title).savefig(folder / "maps.png", dpi=110)
    print(f"{count} detections over {limits[1]:.1f} dB, for a false-alarm rate of {pipeline.pfa:g}")
    options.print_table(columns, [list(row.values()) for row in strongest])
    if count > SHOWN:
        print(f"and {count - SHOWN} weaker")
    print(f"wrote detections.csv, maps.npz and maps.png in {out}")
    return pictured
