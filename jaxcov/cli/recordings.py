"""The flags that describe a recording, its radar and the receiver's settings."""

import argparse
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jaxcov import files
from jaxcov.cli import options
from jaxcov.files.configured.reading import read_quietly
from jaxcov.files.ti.boards import BOARDS, board_name
from jaxcov.files.ti.streams import parts_of
from jaxcov.pipeline import Pipeline, Radar
from jaxcov.pipeline.design import CFARS, CLUTTERS
from jaxcov.pipeline.modes import MODES
from jaxcov.pipeline.radar import DOPPLER_ORDERS
from jaxcov.pipeline.tapers import TAPERS, as_window

CHOSEN = "default: chosen from the data"
RAISED_ROW_TX = 3  # TI's boards with so many transmitters are not a line


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("path", metavar="FILE", help="a DCA1000, NumPy, MATLAB, HDF5 or flat binary file")
    options.add_config(parser)
    add(
        "--axes",
        help="in order, from frame, pulse (or doppler), tx, channel (or angle), sample (or range) "
        "and iq",
    )
    add(
        "--doppler-order",
        choices=DOPPLER_ORDERS,
        help="of a cube; fft has zero Doppler first (default: centred)",
    )
    add(
        "--frames",
        type=_span,
        metavar="A:B",
        help="only frames A to B - 1, under their own numbers",
    )
    add("--adapt", choices=MODES, help=f"adapt across these; both is full STAP ({CHOSEN})")
    add("--train", type=int, help=f"training cells on each side of every cell ({CHOSEN})")
    add(
        "--guard", type=int, help="guard cells on each side (default: 3, or fewer in a short range)"
    )
    either = parser.add_mutually_exclusive_group().add_argument
    either("--pfa", type=float, help="false alarms per range-Doppler cell (default: 1e-5)")
    either("--threshold-db", type=float, metavar="DB", help="or exactly this threshold on level_db")
    add("--clutter", choices=CLUTTERS, help=f"spiky holds the rate in a heavy tail ({CHOSEN})")
    add("--background", metavar="FILE", help="the same scene with no target, to set the threshold")
    add(
        "--range-limits",
        type=options.list_of(float),
        metavar="NEAR,FAR",
        help="fit and report only these ranges: metres if the radar gives them, else bins",
    )
    add(
        "--window",
        metavar="TAPER[,TAPER]",
        help=f"of both FFTs, or of Doppler and then range: {', '.join(TAPERS)}, or a .npy file of "
        "weights (default: hann, or measured from a cube)",
    )
    add("--cfar", choices=CFARS, help="where a cell's background comes from (default: cross)")
    add("--angles", type=int, metavar="COUNT", help="how many azimuths to search")
    add("--remove-static", action="store_true", default=None, help="take out what does not move")
    options.add_precision(parser)
    options.add_source(parser)
    add = parser.add_argument_group("frames that hold range cells").add_argument
    add("--range-padding", type=float, metavar="TIMES", help=f"FFT size over samples ({CHOSEN})")
    add("--doppler-padding", type=float, metavar="TIMES", help=f"FFT size over pulses ({CHOSEN})")
    add("--range-fft", type=int, metavar="SIZE", help="where the frames hold only some of its bins")
    add("--first-range-bin", type=int, metavar="BIN", help="the first that they hold (default: 0)")
    add = parser.add_argument_group("the radar").add_argument
    add("--chirp-duration", type=float, metavar="S", help="matched-filter a chirp; no range FFT")
    add("--slope", type=float, metavar="HZ_PER_S", help="of the chirp; negative if it falls")
    add("--sample-rate", type=float, metavar="HZ", help="with --slope, gives range_m")
    add("--range-bias", type=float, metavar="M", help="subtracted from range_m")
    add("--prf", type=float, metavar="HZ", help="gives doppler_hz")
    add("--carrier", type=float, metavar="HZ", help="with --prf, gives velocity_m_s")
    add("--spacing", type=float, help="between channels, in wavelengths (default: 0.5)")
    add("--positions", metavar="FILE", help="or x, y, z of each channel, in wavelengths; z is up")
    add("--transmitters", type=int, help="the channels are so many groups that take turns")
    add("--calibration", metavar="FILE", help="the complex factor that multiplies each channel")


def open_recording(args: argparse.Namespace) -> tuple[files.Recording, dict[str, Any]]:
    """The frames, and the fields of `Radar` that the flags and the configuration state."""
    placing = [name for name in ("board", "positions", "spacing") if vars(args)[name]]
    if len(placing) > 1:
        raise ValueError(f"--{' and --'.join(placing)} both place the channels; give one of them")
    readers = {"positions": files.read_positions, "calibration": files.read_calibration}
    given = options.fields_of(Radar, args)
    given |= {name: read(given[name]) for name, read in readers.items() if name in given}
    config = read_quietly(args.config, args.board) if args.config else None
    frames = files.Recording(axes=args.axes, config=config, **options.fields_of(files.Source, args))
    is_settled = args.calibration if args.board else placing
    if config and config.doubt and not is_settled:
        warnings.warn(config.doubt, stacklevel=1)
    stated = {k: value for k, value in vars(frames.radar).items() if value != getattr(Radar, k)}
    stated["compressed"] = frames.compressed
    if args.spacing is not None:
        stated.pop("positions", None)
    elif config and args.carrier and 0 < args.carrier < np.inf:  # the antennas stay where they are
        stated["positions"] = np.multiply(stated["positions"], args.carrier / stated["carrier"])
    if args.board and not config:
        stated |= _whole_board(args.board, frames.shape[1], args.carrier)
    elif not (config or placing) and (stated | given).get("transmitters") == RAISED_ROW_TX:
        warnings.warn(
            "the three transmitters' channels are taken as one line, but on most TI boards one "
            "row is raised; give --board or --positions, or --spacing to confirm a line",
            stacklevel=1,
        )
    return frames, stated | given


def _whole_board(name: str, channels: int, carrier: float | None) -> dict[str, object]:
    """With no configuration: every receiver, and the transmitters that people use, in order."""
    key = board_name(name)
    board = BOARDS[key]
    rx = range(len(board.receivers))
    every_tx = list(range(len(board.transmitters)))
    # With fewer than all, people leave out the second, which on most boards is raised.
    usual_tx = ([0], [0, *every_tx[2:3]], [0, *every_tx[2:]], every_tx)
    tx = next((each for each in usual_tx if len(each) * len(rx) == channels), None)
    if tx is None:
        raise ValueError(
            f"{channels} channels are not {len(rx)} receivers for each transmitter of the {key} "
            "board; check --axes, or give --config or --positions"
        )
    if carrier is None:
        warnings.warn(
            f"with no --carrier, the {key}'s antennas are taken to be half a wavelength apart; "
            "wide angles may be a few degrees out",
            stacklevel=1,
        )
    fields: dict[str, object] = {
        "positions": board.positions(tx, rx, carrier),
        "transmitters": len(tx),
    }
    signs = board.signs(tx, rx)
    if signs.min() < 0:
        fields["calibration"] = signs
    return fields


def chosen_frames(frames: files.Recording, args: argparse.Namespace) -> files.Recording:
    if args.frames is None:
        return frames
    chosen = frames[args.frames]
    if (args.frames.stop or 0) > len(frames):
        warnings.warn(
            f"--frames asks for frames up to {args.frames.stop - 1:,}, and the recording has "
            f"{len(frames):,}; so it stops short, at frame {len(frames) - 1:,}",
            stacklevel=1,
        )
    return chosen


def _span(text: str) -> slice:
    ends = re.fullmatch(r"\s*(-?\d+)?\s*:\s*(-?\d+)?\s*", text)
    if ends is None:
        raise argparse.ArgumentTypeError(f"expected A:B, such as 4:8, 100: or :50; got {text!r}")
    return slice(*(None if end is None else int(end) for end in ends.groups()))


def open_background(args: argparse.Namespace) -> files.Recording | None:
    """The frames of --background, which are read with the recording's own flags."""
    if args.background is None:
        return None
    frames, _ = open_recording(argparse.Namespace(**vars(args) | {"path": args.background}))
    return frames


def settings(args: argparse.Namespace) -> dict[str, Any]:
    """The fields of `Pipeline` that were given."""
    fields = options.fields_of(Pipeline, args)
    if "detector" in fields:
        fields["detector"] = options.DETECTORS[args.detector]
    if "window" in fields:
        parts = [_taper(part) for part in _window_parts(args)]
        fields["window"] = as_window(parts if len(parts) > 1 else parts[0])
    return fields


def _window_parts(args: argparse.Namespace) -> list[str]:
    return [part.strip() for part in args.window.split(",")] if args.window is not None else []


def _taper(text: str) -> str | np.ndarray:
    return files.read_array(text) if text.lower().endswith(".npy") else text


def inputs(args: argparse.Namespace) -> set[Path]:
    """The files that no output may replace."""
    names = "config", "positions", "calibration", "estimator"
    given = [Path(path) for name in names if (path := getattr(args, name, None))]
    given += map(Path, _window_parts(args))
    for recording in filter(None, [args.path, args.background]):
        with files.Source(recording).blamed():
            given += parts_of(Path(recording))
    return {path.resolve() for path in given}
