"""Takes a raw file as a DCA1000 capture, and finds its configuration or guesses its layout."""

import math
from pathlib import Path
from typing import NamedTuple

from jaxcov.files.diagnose.report import Report
from jaxcov.files.formats import raw
from jaxcov.files.ti import streams, symptoms
from jaxcov.files.ti.boards import RX_PER_DEVICE
from jaxcov.files.ti.config import read_quietly
from jaxcov.files.ti.lanes import FOUR_LANES, TWO_LANES, bytes_per_sample, first_words
from jaxcov.files.ti.symptoms import Layout

CONFIG_ENDINGS = (".cfg", ".mmwave.json")

# What is tried without a configuration.
USUAL_LAYOUTS = (Layout(TWO_LANES, interleaved=False), Layout(FOUR_LANES, interleaved=True))
USUAL_SAMPLE_COUNTS = (32, 64, 96, 128, 192, 200, 256, 384, 512, 1024)
USUAL_PULSE_COUNTS = (128, 64, 32, 16)  # the first that divides the capture is taken
PROBED_WORDS = 2**17  # 16 chirps of the longest kind
MIN_FOCUS_OF_AN_ECHO = 1  # noise has 0; the figure is a choice, and changes only the wording


class _Candidate(NamedTuple):
    layout: Layout
    samples: int
    focus: float


class _Neighbour(NamedTuple):
    path: Path
    frames_fill_capture: bool
    shares_name: bool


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
    config = _config_beside(path, stream.size)
    if config is None:
        _guess_layout(stream, report)
    else:
        report.guess("config", config, "it lies beside the capture")


def _config_beside(capture: Path, capture_bytes: int) -> Path | None:
    """One whose frames fill the capture if there is one; and among equals, one of the same name."""
    neighbours = []
    for path in sorted(capture.parent.iterdir()):
        name = path.name.lower()
        if not name.endswith(CONFIG_ENDINGS):
            continue
        try:
            config = read_quietly(path, board=None)
        except (ValueError, OSError):
            continue
        frame_bytes = math.prod(config.shape) * bytes_per_sample(config.real)
        if frame_bytes <= capture_bytes:
            stem, _, _ = name.partition(".")
            neighbour = _Neighbour(
                path,
                frames_fill_capture=capture_bytes % frame_bytes == 0,
                shares_name=capture.name.lower().startswith(stem),
            )
            neighbours.append(neighbour)
    if not neighbours:
        return None
    return max(neighbours, key=lambda each: (each.frames_fill_capture, each.shares_name)).path


def _guess_layout(stream: raw.Stream, report: Report) -> None:
    best = _best_focused(stream)
    if best is None:
        report.suspicions.append("it is too short to be a recording")
        return
    chirps = stream.size // (RX_PER_DEVICE * best.samples * bytes_per_sample(real=False))
    dividing_counts = (count for count in USUAL_PULSE_COUNTS if chirps % count == 0)
    pulses = next(dividing_counts, min(chirps, max(USUAL_PULSE_COUNTS)))
    if best.layout.interleaved:
        shape = (-1, pulses, best.samples, RX_PER_DEVICE)
        axes = "frame,pulse,sample,channel"
    else:
        shape = (-1, pulses, RX_PER_DEVICE, best.samples)
        axes = "frame,pulse,channel,sample"

    shows_echo = best.focus > MIN_FOCUS_OF_AN_ECHO
    reason = "the layout that focuses best" if shows_echo else "no layout shows an echo"
    report.guess("lanes", best.layout.lanes, reason)
    report.guess("shape", shape, "four receivers and one transmitter; --config would settle it")
    report.guess("axes", axes, "as a DCA1000 stores them; another radar's file needs --dtype")


def _best_focused(stream: raw.Stream) -> _Candidate | None:
    words = first_words(stream, PROBED_WORDS)
    candidates = []
    for layout in USUAL_LAYOUTS:
        for samples in USUAL_SAMPLE_COUNTS:
            frame = symptoms.arranged(words, layout, RX_PER_DEVICE, samples)
            if len(frame) >= symptoms.MIN_COMPARED_PULSES:
                candidates.append(_Candidate(layout, samples, symptoms.focus(frame)))
    return max(candidates, key=lambda candidate: candidate.focus, default=None)
