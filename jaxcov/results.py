"""Runs a receiver over a recording, and writes its detections, maps and picture."""

import heapq
import math
import os
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcov.files.store.writing import csv_rows, npz_frames, staged
from jaxcov.pipeline import FrameMaps, Receiver
from jaxcov.pipeline import frames as host
from jaxcov.pipeline.receiver import batch_length, run_batch
from jaxcov.pipeline.rows import columns
from jaxcov.progress import progress_bar

__all__ = ["Results", "write_results"]

KEPT = 12
MOST_COLUMNS = 400  # of the picture of range against time
CROWDED = 1 / 200  # detections to a cell, beyond what real scenes hold


class Results(NamedTuple):
    """What `write_results` found: the number of rows, the strongest, and the maps it drew."""

    detections: int
    strongest: list[dict[str, Any]]  # the rows with the highest levels
    pictured: FrameMaps  # of the frame with the highest level


def write_results(
    receiver: Receiver,
    frames: Any,
    out: str | os.PathLike[str],
    *,
    title: str = "",
    progress: bool = False,
) -> Results:
    """Writes detections.csv, maps.npz and maps.png in the folder `out`, all or none.

    `frames` is one frame, a stack or a `Recording`. They go through in batches, so memory does
    not grow with their number. It warns if detections are too many to believe.
    """
    frames = host.as_sequence(frames)
    design, total = receiver.design_for(np.asarray(frames[0])), len(frames)
    names = columns(design)
    fixed = {"doppler_bin": design.doppler_bins, "threshold_db": float(receiver.threshold_db)}
    together = math.ceil(total / MOST_COLUMNS)
    history = np.full((math.ceil(total / together), design.cells), -np.inf)
    strongest: list[dict[str, Any]] = []
    done, count, highest = 0, 0, -math.inf
    with staged(out) as folder:
        with (
            csv_rows(folder / "detections.csv", names) as write,
            npz_frames(folder / "maps.npz", (total,) * (total > 1), **fixed) as append,
            progress_bar(progress and total > 1, total, "frames") as bar,
        ):
            for size, stack in host.batches(frames, host.batch_size(total, batch_length(design))):
                batch = jax.device_get(run_batch(receiver.tuning, design, stack)[0])
                batch = jax.tree.map(lambda a, size=size: a[:size], batch)
                rows = [row | {"frame": done + row["frame"]} for row in receiver.rows(batch)]
                for row in rows:
                    write(row.values())
                count += len(rows)
                strongest = heapq.nlargest(KEPT, strongest + rows, lambda row: row["level_db"])
                for i in range(size):
                    maps = jax.tree.map(lambda a, i=i: a[i], batch)
                    if not np.isfinite(maps.level_db).all():
                        raise ValueError(
                            f"the statistic is not finite in frame {done}; use double precision, "
                            "or rescale the data"
                        )
                    append(**_stored(maps))
                    column = history[done // together]
                    np.maximum(column, maps.level_db.max(0), out=column)
                    if maps.level_db.max() > highest:
                        highest, pictured, number = maps.level_db.max(), maps, done
                    done += 1
                bar.update(size)
        from jaxcov.plots import receiver_maps

        heading = f"{title}, frame {number}".lstrip(", ") if total > 1 else title
        over_time = (history, total) if total > 1 else None
        figure = receiver_maps(receiver, pictured, heading, over_time)
        figure.savefig(folder / "maps.png", dpi=100, pil_kwargs={"compress_level": 2})
    cells = total * design.pulses * design.cells
    if count > max(100, (CROWDED + 2 * receiver.pfa) * cells):
        warnings.warn(
            f"{count / cells:.1%} of the cells are detections, at a false-alarm rate of "
            f"{receiver.pfa:g}. Unless targets are that many, the interference differs from what "
            "the receiver was made for; fit or train it again, on these frames",
            stacklevel=2,
        )
    return Results(count, strongest, pictured)


def _stored(maps: FrameMaps) -> dict[str, Any]:
    high = {} if maps.elevation_deg is None else {"elevation_deg": maps.elevation_deg}
    levels = {"conventional_db": maps.conventional.level_db, "adaptive_db": maps.level_db}
    return levels | {"angle_deg": maps.angle_deg} | high
