"""Runs a receiver over a recording, and writes its detections, maps and picture."""

import heapq
import math
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxcov.files.store.writing import csv_rows, npz_frames, staged
from jaxcov.pipeline import FrameMaps, Receiver
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.fitting.faults import FaultFinder
from jaxcov.pipeline.frames import Frames, as_frames, batch_size, batches
from jaxcov.pipeline.receiver import batch_length, run_batch
from jaxcov.pipeline.report.detections import Row, columns
from jaxcov.pipeline.report.flood import describe_flood
from jaxcov.progress import progress_bar

__all__ = ["Results", "write_results"]

MAX_STRONGEST_ROWS = 12  # that `detect` prints: half a screen
MAX_HISTORY_COLUMNS = 400  # of the picture of range against time, about one to a pixel
DPI = 100
PNG_COMPRESSION = 2  # of 9; more takes longer than drawing


class Results(NamedTuple):
    """What `write_results` found.

    Attributes:
        detections: The number of rows.
        strongest: The rows with the highest levels.
        pictured: The maps that it drew, of the frame with the highest level.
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
) -> Results:
    """Writes detections.csv, maps.npz and maps.png, all or none.

    The frames go through in batches, so memory does not grow with their number. It warns of
    clipping, of dead or deaf channels, and of detections that are too many to believe.

    Args:
        receiver: What `Pipeline.fit` gave.
        frames: One frame, a stack or a `Recording`.
        out: The folder, which is made if need be.
        title: Of the picture.
        progress: Show a progress bar.

    Returns:
        The number of rows, the strongest, and the maps that were drawn.

    Raises:
        ValueError: If the frames do not suit the receiver, or a level is not finite.
        OSError: If the folder cannot be written.
    """
    frames = as_frames(frames)
    total = len(frames)
    design = receiver.design_for(np.asarray(frames[0]))
    faults = FaultFinder(design)
    overview = _Overview(total, design)
    constants = {"doppler_bin": design.doppler_bins, "threshold_db": float(receiver.threshold_db)}
    frame_axis = (total,) if total > 1 else ()
    with staged(out) as folder:
        with (
            csv_rows(folder / "detections.csv", columns(design)) as write_row,
            npz_frames(folder / "maps.npz", frame_axis, **constants) as append_maps,
            progress_bar(progress and total > 1, total, "frames") as bar,
        ):
            for number, maps in enumerate(_each_frame(receiver, design, frames, faults)):
                if not np.isfinite(maps.level_db).all():
                    raise ValueError(
                        f"the statistic is not finite in frame {number}; use double precision, "
                        "or rescale the data"
                    )
                rows = [row | {"frame": number} for row in receiver.rows(maps)]
                for row in rows:
                    write_row(row.values())
                append_maps(**_stored(maps))
                overview.add(number, maps, rows)
                bar.update()
        overview.draw(receiver, title, folder / "maps.png")

    faults.warn(stacklevel=2)
    if flood := describe_flood(overview.counts, design.pulses * design.cells, receiver.pfa):
        warnings.warn(flood, stacklevel=2)
    return Results(int(overview.counts.sum()), overview.strongest, overview.pictured)


class _Overview:
    """What is kept of the frames as they pass."""

    pictured: FrameMaps

    def __init__(self, total: int, design: Design) -> None:
        self.counts = np.zeros(total, int)
        self.strongest: list[Row] = []
        self._frames_per_column = math.ceil(total / MAX_HISTORY_COLUMNS)
        self._history = np.full((math.ceil(total / self._frames_per_column), design.cells), -np.inf)
        self._design = design
        self._highest_db = -math.inf
        self._pictured_number = 0

    def add(self, number: int, maps: FrameMaps, rows: list[Row]) -> None:
        self.counts[number] = len(rows)
        self.strongest = heapq.nlargest(
            MAX_STRONGEST_ROWS, self.strongest + rows, lambda row: row["level_db"]
        )
        # Echoes at rest would draw lines across the picture, over the tracks of what moves.
        is_moving = self._design.is_moving
        level_db = maps.level_db[is_moving] if is_moving.any() else maps.level_db
        column = self._history[number // self._frames_per_column]
        np.maximum(column, level_db.max(0), out=column)
        highest_db = float(maps.level_db[:, self._design.is_reported].max())
        if highest_db > self._highest_db:
            self._highest_db = highest_db
            self._pictured_number = number
            self.pictured = maps

    def draw(self, receiver: Receiver, title: str, path: Path) -> None:
        from jaxcov.plots import receiver_maps

        total = len(self.counts)
        history = None
        if total > 1:
            title = f"{title}, frame {self._pictured_number}".lstrip(", ")
            history = self._history, total
        figure = receiver_maps(receiver, self.pictured, title, history)
        figure.savefig(path, dpi=DPI, pil_kwargs={"compress_level": PNG_COMPRESSION})


def _each_frame(
    receiver: Receiver, design: Design, frames: Frames, faults: FaultFinder
) -> Iterator[FrameMaps]:
    """The maps, on the host. `faults` is shown the frames while the device works on them."""
    done = 0
    for count, stack in batches(frames, batch_size(len(frames), batch_length(design))):
        on_device, _ = run_batch(receiver.tuning, design, stack)
        for i in range(count):
            faults.look_at(done + i, stack[i])
        batch = jax.device_get(on_device)
        for i in range(count):
            maps = jax.tree.map(lambda values, i=i: values[i], batch)
            faults.listen_to(maps.spectra)
            yield maps
        done += count


def _stored(maps: FrameMaps) -> dict[str, np.ndarray]:
    assert maps.conventional is not None
    arrays = {
        "conventional_db": maps.conventional.level_db,
        "adaptive_db": maps.level_db,
        "angle_deg": maps.angle_deg,
    }
    if maps.elevation_deg is not None:
        arrays["elevation_deg"] = maps.elevation_deg
    return {name: np.asarray(values) for name, values in arrays.items()}
