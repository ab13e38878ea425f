"""Takes a raw file as a DCA1000 capture, and finds its configuration or guesses its layout."""

import math
from pathlib import Path
from typing import NamedTuple, cast

from jaxcov.files.diagnose import neighbours
from jaxcov.files.diagnose.report import Report
from jaxcov.files.formats import raw
from jaxcov.files.ti import streams, symptoms
from jaxcov.files.ti.boards import RX_PER_DEVICE
from jaxcov.files.ti.config import Config
from jaxcov.files.ti.lanes import bytes_per_sample, first_words
from jaxcov.files.ti.symptoms import USUAL_LAYOUTS, Layout

# What is tried without a configuration.
USUAL_SAMPLE_COUNTS = (32, 64, 96, 128, 192, 200, 256, 384, 512, 1024)
USUAL_PULSE_COUNTS = (128, 64, 32, 16)  # the first that divides the capture is taken
PROBED_WORDS = 2**17  # 16 chirps of the longest kind
MIN_FOCUS_OF_AN_ECHO = 1  # noise has 0; the figure is a choice
MAX_LISTED_CONFIGS = 6


class _Candidate(NamedTuple):
    layout: Layout
    samples: int
    focus: float


class _Fit(NamedTuple):
    """Of a configuration to a capture, with the weightiest first."""

    frames_fill_capture: bool
    shares_name: bool
    is_log: bool  # which says what the device was told, where the others say what it might be


def examine(path: Path, report: Report) -> None:
    """Adds the file's size to the report, and the flags that it does not have yet."""
    parts = streams.parts_of(path)
    as_stored = raw.concatenated(parts)
    stream = streams.without_headers(as_stored)
    summary = f"raw binary, {as_stored.size:,} bytes"
    if len(parts) > 1:
        summary += f" in {len(parts)} parts"
    if stream is not as_stored:
        summary += ", with packet headers"
    report.contents.append(summary)

    if "config" in report.flags:
        return
    fitting = _best_fitting(path, stream.size, cast(str | None, report.flags.get("board")))
    if not fitting:
        _guess_layout(stream, report)
    elif len(set(fitting.values())) == 1:
        report.guess("config", next(iter(fitting)), "it lies beside the capture")
    else:
        names = ", ".join(each.name for each in list(fitting)[:MAX_LISTED_CONFIGS])
        report.give_up(f"which of the configurations beside it made it ({names}); give --config")


def _best_fitting(capture: Path, capture_bytes: int, board: str | None) -> dict[Path, Config]:
    """The configurations beside it that are equally likely to be its own."""
    by_fit: dict[_Fit, dict[Path, Config]] = {}
    for path, config in neighbours.configurations_beside(capture, board):
        frame_bytes = math.prod(config.shape) * bytes_per_sample(config.real)
        if config.lanes and frame_bytes <= capture_bytes:
            fit = _Fit(
                frames_fill_capture=capture_bytes % frame_bytes == 0,
                shares_name=neighbours.shares_name(capture, path),
                is_log=path.suffix.lower() == ".txt",
            )
            by_fit.setdefault(fit, {})[path] = config
    return by_fit[max(by_fit)] if by_fit else {}


def _guess_layout(stream: raw.Stream, report: Report) -> None:
    best = _best_focused(stream)
    if best is None:
        report.give_up("what it holds, as it is too short to be a recording")
        return
    if best.focus <= MIN_FOCUS_OF_AN_ECHO:
        report.give_up(
            "what it holds, as no DCA1000 layout shows an echo; give --config, or for another "
            "radar's file --dtype, --shape and --axes"
        )
        return
    chirps = stream.size // (RX_PER_DEVICE * best.samples * bytes_per_sample(real=False))
    dividing_counts = (count for count in USUAL_PULSE_COUNTS if chirps % count == 0)
    pulses = next(dividing_counts, min(chirps, min(USUAL_PULSE_COUNTS)))
    if best.layout.interleaved:
        shape = (-1, pulses, best.samples, RX_PER_DEVICE)
        axes = "frame,pulse,sample,channel"
    else:
        shape = (-1, pulses, RX_PER_DEVICE, best.samples)
        axes = "frame,pulse,channel,sample"

    report.unknowns.append(
        "how many chirps make a frame, or how many transmitters take turns, so speeds and angles "
        "may be wrong; --config would settle both"
    )
    report.guess("lanes", best.layout.packing.lanes, "the layout that focuses best")
    if best.layout.packing.reordered:
        report.guess("reordered", True, "the order that focuses best")
    report.guess("shape", shape, "four receivers and one transmitter")
    report.guess("axes", axes, "as a DCA1000 stores them; another radar's file needs --dtype")


def _best_focused(stream: raw.Stream) -> _Candidate | None:
    words = symptoms.without_offsets(first_words(stream, PROBED_WORDS))
    candidates = []
    for layout in USUAL_LAYOUTS:
        for samples in USUAL_SAMPLE_COUNTS:
            frame = symptoms.arranged(words, layout, RX_PER_DEVICE, samples)
            if len(frame) >= symptoms.MIN_COMPARED_PULSES:
                candidates.append(_Candidate(layout, samples, symptoms.focus(frame)))
    return max(candidates, key=lambda candidate: candidate.focus, default=None)
