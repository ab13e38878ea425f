"""Feeds a recording to every device of every process, and gives back each frame in order."""

import collections
import itertools
import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np

from jaxcov.pipeline import FrameMaps, Receiver
from jaxcov.pipeline.chain import batch_length, run_batch
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.fitting import faults
from jaxcov.pipeline.frames import Frames, Stack, batch_size, frame_numbers, working_dtype
from jaxcov.pipeline.report.detections import FRAMES_TOGETHER, Row, frame_of, of_frames
from jaxcov.results import processes

MAX_SAMPLES_TOGETHER = 2**21  # in the frames that wait for their rows, whose maps take about 25 MiB


class FrameResult(NamedTuple):
    """All that is written of one frame."""

    number: int  # in the recording
    rows: list[Row]
    findings: faults.Findings
    stored: dict[str, np.ndarray]  # for maps.npz


class _Batch(NamedTuple):
    positions: range  # among the frames that are processed
    stack: Stack
    findings: list[faults.Findings]


class _Frame(NamedTuple):
    number: int
    maps: FrameMaps
    findings: faults.Findings


class Run:
    """One pass of a receiver over some frames.

    The frames go in batches, which the processes take in turn, and within each its devices. While
    the devices compute, a thread reads the next batch, and the caller writes those before.
    """

    def __init__(self, receiver: Receiver, frames: Frames) -> None:
        self.numbers = frame_numbers(frames)
        self._receiver = receiver
        self._frames = frames
        self._highest: tuple[float, int, FrameMaps] | None = None

        # Every process reads the shape from a frame of its own, if there are enough.
        first = np.asarray(frames[min(jax.process_index(), len(frames) - 1)])
        self.design: Design = receiver.design_for(first)
        self._size = batch_size(len(frames), batch_length(self.design))
        self._blank = np.zeros((self._size, *first.shape), working_dtype(first))

    def __iter__(self) -> Iterator[FrameResult]:
        """Every frame's result, on every process."""
        starts = range(0, len(self._frames), self._size)
        own = self._computed(starts[jax.process_index() :: jax.process_count()])
        if jax.process_count() == 1:
            yield from itertools.chain.from_iterable(own)
            return
        for _ in range(math.ceil(len(starts) / jax.process_count())):
            for batch in processes.gathered(next(own, [])):
                for number, rows, findings, stored in batch:
                    yield FrameResult(number, rows, faults.Findings(*findings), stored)

    def highest(self) -> tuple[int, FrameMaps]:
        """After the pass: the number and the maps of the frame with the highest level."""
        if jax.process_count() == 1:
            assert self._highest is not None
            return self._highest[1:]
        own = self._highest and [*self._highest[:2], jax.tree.leaves(self._highest[2])]
        candidates = filter(None, processes.gathered(own))
        _, number, leaves = max(candidates, key=lambda each: (each[0], -each[1]))
        shapes, _ = jax.eval_shape(
            lambda stack: run_batch(self._receiver.tuning, self.design, stack), self._blank
        )
        return number, jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    def _computed(self, starts: range) -> Iterator[list[FrameResult]]:
        devices = jax.local_devices()
        frames_together = min(MAX_SAMPLES_TOGETHER // self._blank[0].size, FRAMES_TOGETHER)
        together = max(frames_together // self._size, 1)  # batches, whose rows are made at once
        ahead = max(together, len(devices))  # batches, which are computed meanwhile
        running: list[tuple[_Batch, FrameMaps]] = []
        for batch, device in zip(self._read(starts), itertools.cycle(devices)):
            # The first is the default, and a program for it is there from `fit`.
            stack = batch.stack if device == devices[0] else jax.device_put(batch.stack, device)
            maps, _ = run_batch(self._receiver.tuning, self.design, stack)
            running.append((batch, maps))
            if len(running) == together + ahead:
                yield from self._results(running[:together])
                del running[:together]
        for first in range(0, len(running), together):
            yield from self._results(running[first : first + together])

    def _read(self, starts: range) -> Iterator[_Batch]:
        """Each batch, with the next one being read meanwhile."""
        with ThreadPoolExecutor(1) as reader:
            waiting = collections.deque(reader.submit(self._batch, start) for start in starts[:1])
            for start in starts[1:]:
                waiting.append(reader.submit(self._batch, start))
                yield waiting.popleft().result()
            if waiting:
                yield waiting.pop().result()

    def _batch(self, start: int) -> _Batch:
        positions = range(len(self._frames))[start : start + self._size]
        stack = self._blank.copy()
        stack[: len(positions)] = [self._frames[position] for position in positions]
        findings = [faults.examine(frame, self.design) for frame in stack[: len(positions)]]
        return _Batch(positions, stack, findings)

    def _results(self, batches: list[tuple[_Batch, FrameMaps]]) -> Iterator[list[FrameResult]]:
        """Those of each batch in turn."""
        frames = []
        for batch, on_device in batches:
            on_host = jax.device_get(on_device)
            for i, position in enumerate(batch.positions):
                frames.append(self._examined(position, frame_of(on_host, i), batch.findings[i]))
        tables = of_frames({frame.number: frame.maps for frame in frames}, self.design)
        results = (
            FrameResult(number, tables[number], findings, _stored(maps))
            for number, maps, findings in frames
        )
        for batch, _ in batches:
            yield list(itertools.islice(results, len(batch.positions)))

    def _examined(self, position: int, maps: FrameMaps, findings: faults.Findings) -> _Frame:
        number = self.numbers[position]
        if not np.isfinite(maps.level_db).all():
            raise ValueError(
                f"the statistic is not finite in frame {number}; use double precision, "
                "or rescale the data"
            )
        level_db = float(maps.level_db[:, self.design.is_reported].max())
        if self._highest is None or level_db > self._highest[0]:
            self._highest = level_db, number, maps
        if position < faults.MAX_LISTENED_FRAMES:
            shares = faults.echo_shares(np.asarray(maps.spectra), self.design)
            findings = findings._replace(shares=shares)
        return _Frame(number, maps, findings)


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
