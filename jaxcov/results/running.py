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
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.fitting import faults
from jaxcov.pipeline.frames import Frames, Stack, batch_size, frame_numbers, working_dtype
from jaxcov.pipeline.receiver import batch_length, run_batch
from jaxcov.pipeline.report.detections import Row
from jaxcov.results import processes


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


class Run:
    """One pass of a receiver over some frames.

    The frames go in batches, which the processes take in turn, and within each its devices. While
    a device computes one batch, a thread reads the next, and the caller writes the one before.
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
        running: collections.deque[tuple[_Batch, FrameMaps]] = collections.deque()
        for batch, device in zip(self._read(starts), itertools.cycle(devices)):
            # The first is the default, and a program for it is there from `fit`.
            stack = batch.stack if device == devices[0] else jax.device_put(batch.stack, device)
            maps, _ = run_batch(self._receiver.tuning, self.design, stack)
            running.append((batch, maps))
            if len(running) > len(devices):
                yield self._results(*running.popleft())
        while running:
            yield self._results(*running.popleft())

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

    def _results(self, batch: _Batch, on_device: FrameMaps) -> list[FrameResult]:
        on_host = jax.device_get(on_device)
        results = []
        for i, position in enumerate(batch.positions):
            maps = jax.tree.map(lambda values, i=i: values[i], on_host)
            number = self.numbers[position]
            if not np.isfinite(maps.level_db).all():
                raise ValueError(
                    f"the statistic is not finite in frame {number}; use double precision, "
                    "or rescale the data"
                )
            level_db = float(maps.level_db[:, self.design.is_reported].max())
            if self._highest is None or level_db > self._highest[0]:
                self._highest = level_db, number, maps
            findings = batch.findings[i]
            if position < faults.MAX_LISTENED_FRAMES:
                findings = findings._replace(shares=faults.echo_shares(maps.spectra, self.design))
            rows = [row | {"frame": number} for row in self._receiver.rows(maps)]
            results.append(FrameResult(number, rows, findings, _stored(maps)))
        return results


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
