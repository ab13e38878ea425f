"""The three files that `detect` writes."""

import contextlib
import heapq
import math
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from jaxcov.files.store.writing import csv_rows, npz_frames, staged, writing
from jaxcov.pipeline import FrameMaps, Receiver
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.fitting.faults import FaultLog
from jaxcov.pipeline.frames import Frames, as_frames
from jaxcov.pipeline.report.detections import Row, columns
from jaxcov.pipeline.report.flood import describe_flood
from jaxcov.progress import progress_bar
from jaxcov.results.running import FrameResult, Run

MAP_FILES = "maps.npz", "maps.png"
MAX_STRONGEST_ROWS = 12  # that `detect` prints: half a screen
MAX_HISTORY_COLUMNS = 400  # of the picture of range against time, about one to a pixel
DPI = 100
PNG_COMPRESSION = 2  # of 9; more takes longer than drawing


class Results(NamedTuple):
    """What `write_results` found.

    Attributes:
        detections: The number of rows.
        strongest: The rows with the highest levels.
        pictured: The maps of the frame with the highest level, which maps.png shows.
    """

    detections: int
    strongest: list[Row]
    pictured: FrameMaps


def write_results(
    receiver: Receiver,
    frames: Frames | ArrayLike,
    out: str | os.PathLike[str],
    *,
    title: str = "",
    progress: bool = False,
    maps: bool = True,
) -> Results:
    """Writes detections.csv, maps.npz and maps.png, all or none.

    The frames go through in batches, so memory does not grow with their number. It warns of
    clipping, of dead or deaf channels, of blank frames, and of detections that are too many to
    believe. Until it returns, BLAS runs on one thread throughout the process.

    It uses every local device. Under `jax.distributed`, every process makes the same call with the
    same receiver and takes its share of the frames, and process 0 writes.

    Args:
        receiver: What `Pipeline.fit` gave.
        frames: One frame, a stack or a `Recording`, of which a slice keeps its frames' numbers.
        out: The folder, which is made if need be.
        title: Of the picture.
        progress: Show a progress bar.
        maps: False writes detections.csv alone, which saves the disk and the drawing.

    Returns:
        The number of rows, the strongest, and the maps of the frame with the highest level.

    Raises:
        ValueError: If the frames do not suit the receiver, or a level is not finite.
        OSError: If the folder cannot be written.
    """
    run = Run(receiver, as_frames(frames))
    design = run.design
    total = len(run.numbers)
    overview = _Overview(run.numbers, design)
    is_writer = jax.process_index() == 0
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(staged(out)) if is_writer else None
        with (
            # NumPy's BLAS threads would spin between small products, on the cores that XLA needs.
            threadpool_limits(1, user_api="blas"),
            _tables(folder, run, receiver, maps) as write,
            progress_bar(progress and is_writer and total > 1, total, "frames") as bar,
        ):
            for result in run:
                write(result)
                overview.add(result)
                bar.update()
        number, pictured = run.highest()
        if folder is not None and maps:
            heading = f"{title}, frame {number}".lstrip(", ") if total > 1 or number else title
            overview.draw(receiver, pictured, heading, folder / "maps.png")

    if is_writer:
        overview.faults.warn(stacklevel=2)
        if not maps and any(Path(out, name).exists() for name in MAP_FILES):
            warnings.warn(
                f"the maps in {out} are from an earlier run, and may not match the new "
                "detections.csv; remove them, or choose another folder",
                stacklevel=2,
            )
        cells = len(overview.moving_bins) * int(design.is_reported.sum())
        if flood := describe_flood(overview.moving_counts, cells, receiver.pfa, run.numbers):
            warnings.warn(flood, stacklevel=2)
    return Results(int(overview.counts.sum()), overview.strongest, pictured)


@contextlib.contextmanager
def _tables(
    folder: Path | None, run: Run, receiver: Receiver, maps: bool
) -> Iterator[Callable[[FrameResult], None]]:
    """Gives a function that adds a frame to detections.csv and maps.npz, if there is a folder."""
    if folder is None:
        yield lambda result: None
        return
    constants = {
        "doppler_bin": run.design.doppler_bins,
        "range_bin": run.design.range_bins,
        "threshold_db": float(receiver.threshold_db),
        "frame": np.array(run.numbers),
    }
    frame_axis = (len(run.numbers),) if len(run.numbers) > 1 else ()
    with contextlib.ExitStack() as stack:
        write_row = stack.enter_context(csv_rows(folder / "detections.csv", columns(run.design)))
        if maps:
            append_maps = stack.enter_context(
                npz_frames(folder / "maps.npz", frame_axis, **constants)
            )

        def write(result: FrameResult) -> None:
            for row in result.rows:
                write_row(row.values())
            if maps:
                append_maps(**result.stored)

        yield write


class _Overview:
    """What is kept of the frames as they pass."""

    def __init__(self, numbers: range, design: Design) -> None:
        total = len(numbers)
        self.counts = np.zeros(total, int)
        # Echoes at rest are a room's walls, however many, and would draw lines over the tracks.
        self._is_moving = design.is_moving
        if not self._is_moving.any():  # too few pulses to tell, so every bin counts
            self._is_moving = np.ones(design.dopplers, bool)
        self.moving_bins = set(design.doppler_bins[self._is_moving].tolist())
        self.moving_counts = np.zeros(total, int)
        self.strongest: list[Row] = []
        self.faults = FaultLog()
        self._numbers = numbers
        self._frames_per_column = math.ceil(total / MAX_HISTORY_COLUMNS)
        self._history = np.full((math.ceil(total / self._frames_per_column), design.cells), -np.inf)

    def add(self, result: FrameResult) -> None:
        position = self._numbers.index(result.number)
        self.counts[position] = len(result.rows)
        bins = [row["doppler_bin"] for row in result.rows]
        self.moving_counts[position] = sum(each in self.moving_bins for each in bins)
        self.strongest = heapq.nlargest(
            MAX_STRONGEST_ROWS, self.strongest + result.rows, lambda row: row["level_db"]
        )
        self.faults.add(result.number, result.findings)
        level_db = result.stored["adaptive_db"][self._is_moving]
        column = self._history[position // self._frames_per_column]
        np.maximum(column, level_db.max(0), out=column)

    def draw(self, receiver: Receiver, maps: FrameMaps, title: str, path: Path) -> None:
        from jaxcov.plots import receiver_maps

        history = (self._history, self._numbers) if len(self._numbers) > 1 else None
        figure = receiver_maps(receiver, maps, title, history)
        with writing(path):
            figure.savefig(path, dpi=DPI, pil_kwargs={"compress_level": PNG_COMPRESSION})
