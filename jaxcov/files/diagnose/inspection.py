"""Guesses the flags that would read a file, and tries them out on some of its frames."""

from pathlib import Path
from typing import cast

import numpy as np

from jaxcov.files.arrays import SourceOptions
from jaxcov.files.configured.reading import read_quietly
from jaxcov.files.diagnose import array_files, captures
from jaxcov.files.diagnose.report import Report
from jaxcov.files.errors import WrappedSamplesError, blamed, with_path
from jaxcov.files.formats import containers
from jaxcov.files.recording import Frame, Recording, layout_doubt

TRIED_FRAMES = 8  # spread evenly over the recording

# Samples clip if many of them lie at a peak that is an integer's full scale. These are choices.
MIN_FULL_SCALE = 100  # just under that of 8 bits
FULL_SCALE_TOLERANCE_BITS = 0.02  # by which the peak may pass 2^n - 1, as -2^n does
MIN_CLIPPED_SHARE = 1e-3


def inspect(
    path: Path,
    max_gib: float,
    *,
    config: str | None = None,
    board: str | None = None,
    variable: str | None = None,
) -> Report:
    """Reports on a file.

    Args:
        path: A recording in any format.
        max_gib: The most to load at once.
        config: The path of its configuration, if that is known.
        board: The TI board, if that is known.
        variable: The array to look into, if that is known.

    Raises:
        ValueError: If not even the file's contents can be listed. Later errors are suspicions.
    """
    given = {"config": config, "board": board, "variable": variable}
    report = Report(flags={name: value for name, value in given.items() if value})
    with blamed(path), report.noting_warnings():
        file_format = containers.format_of(path)
        if file_format is None:
            captures.examine(path, report)
        else:
            report.contents.append(f"{file_format.name}, {path.stat().st_size:,} bytes")
            array_files.examine(path, max_gib, variable or None, report)
    if "axes" in report.flags or "config" in report.flags:
        with report.noting_warnings():
            _try_out(path, max_gib, report)

    # Whoever shows the report names the file once, so its lines need not.
    suspicions = [each.removeprefix(with_path(path, "")) for each in report.suspicions]
    report.suspicions = list(dict.fromkeys(suspicions))
    return report


def _try_out(path: Path, max_gib: float, report: Report) -> None:
    """Reads some frames with the suggested flags, and adds those that their faults call for."""
    try:
        recording = _open_as_suggested(path, max_gib, report)
        faults = _faults_in(recording)
        doubt = layout_doubt(recording, recording.radar)
    except WrappedSamplesError as error:
        report.suspicions.append(str(error))
        if error.remedy.option not in report.flags:
            report.guess(error.remedy.option, error.remedy.value, "the samples wrap")
            _try_out(path, max_gib, report)
        return
    except ValueError as error:
        report.suspicions.append(str(error))
        return

    report.suspicions.extend(faults)
    if doubt is not None:
        report.suspicions.append(doubt.message)
        if doubt.remedy is not None:
            reason = "the scene looks mirrored without it"
            report.guess(doubt.remedy.option, doubt.remedy.value, reason)
    report.contents.extend(f"read as {recording.describe()}".splitlines())


def _open_as_suggested(path: Path, max_gib: float, report: Report) -> Recording:
    flags = dict(report.flags)
    axes = cast(str | None, flags.pop("axes", None))
    flags.pop("doppler_order", None)  # the radar's, and not the file's
    board = cast(str | None, flags.pop("board", None))
    config_path = cast(str | Path | None, flags.pop("config", None))
    options = cast(SourceOptions, flags | {"max_gib": max_gib})  # all the rest are `Source`'s

    config = None if config_path is None else read_quietly(config_path, board)
    if config is not None and config.doubt:
        report.suspicions.append(config.doubt)
    return Recording(path, axes, config=config, **options)


def _faults_in(recording: Recording) -> list[str]:
    faults = []
    for number in np.unique(np.linspace(0, len(recording) - 1, TRIED_FRAMES).astype(int)):
        frame = recording[number]
        faults += _silence(frame)
        faults += _clipping(frame)
    return faults


def _silence(frame: Frame) -> list[str]:
    if not frame.any():
        return ["some frames are all zero"]
    dead_channels = np.flatnonzero(~frame.any(axis=(0, 2))).tolist()
    if dead_channels:
        return [f"these channels are all zero: {', '.join(map(str, dead_channels))}"]
    return []


def _clipping(frame: Frame) -> list[str]:
    magnitudes = abs(np.stack([frame.real, frame.imag]).astype(float))
    peak = float(magnitudes.max())
    is_full_scale = peak >= MIN_FULL_SCALE and np.log2(peak + 1) % 1 < FULL_SCALE_TOLERANCE_BITS
    share_at_peak = (magnitudes >= peak - 1).mean()  # the positive limit is one less
    if is_full_scale and share_at_peak > MIN_CLIPPED_SHARE:
        return [f"the samples clip at ±{peak:g}, which makes harmonics that look like targets"]
    return []
