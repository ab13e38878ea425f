"""Bytes with no header to describe them, as samples of one type."""

import itertools
import math
import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import UInt8

from jaxcov.files.errors import EMPTY_FILE, with_path
from jaxcov.files.formats.stored import Index, Stored, check_shape


class Stream(NamedTuple):
    """Bytes that are read on demand.

    Attributes:
        size: How many there are.
        read: Gives those from a start to a stop.
    """

    size: int
    read: Callable[[int, int], UInt8[np.ndarray, " bytes"]]

    def after(self, offset: int) -> "Stream":
        """Without the first `offset` bytes."""
        if not 0 <= offset < self.size:
            raise ValueError(
                f"--offset is {offset:,} bytes, and the file holds {self.size:,}; check both"
            )

        def read(start: int, stop: int) -> UInt8[np.ndarray, " bytes"]:
            return self.read(start + offset, stop + offset)

        return Stream(self.size - offset, read)


def concatenated(paths: Sequence[Path]) -> Stream:
    """The bytes of these files, one after another."""
    borders = [0, *itertools.accumulate(path.stat().st_size for path in paths)]
    total_bytes = borders[-1]
    if not total_bytes:
        raise ValueError(EMPTY_FILE)

    def read(start: int, stop: int) -> UInt8[np.ndarray, " bytes"]:
        pieces = [np.empty(0, np.uint8)]
        for path, (file_start, file_stop) in zip(paths, itertools.pairwise(borders), strict=True):
            piece_start = max(start, file_start)
            count = min(stop, file_stop) - piece_start
            if count <= 0:
                continue
            piece = np.fromfile(path, np.uint8, count, offset=piece_start - file_start)
            if len(piece) < count:
                raise ValueError(f"{path.name} shrank while it was read; let the copy finish")
            pieces.append(piece)
        return np.concatenate(pieces)

    return Stream(total_bytes, read)


def flat(stream: Stream, dtype: np.dtype) -> Stored:
    """The stream as a vector of this type."""
    count = stream.size // dtype.itemsize

    def fetch(index: Index) -> np.ndarray:
        start, stop, _ = index[0].indices(count)
        return stream.read(start * dtype.itemsize, stop * dtype.itemsize).view(dtype)

    return Stored((count,), dtype, fetch)


def whole_frames(
    samples: Stored,
    shape: Sequence[int] | None,
    *,
    total_bytes: int,
    sample_bytes: int,
    path: str | os.PathLike[str],
) -> Stored:
    """Where `shape` begins with -1, leaves a last, incomplete frame out with a warning.

    Args:
        samples: A vector of all the whole samples in a stream.
        shape: What they will be reshaped to, if anything.
        total_bytes: The stream's size.
        sample_bytes: What one sample takes of it.
        path: For the warning.

    Raises:
        ValueError: If there is less than one frame; or, for any other shape, a part of a sample.
    """
    if shape is None or shape[0] != -1 or len(shape) == 1:
        spare_bytes = total_bytes - samples.size * sample_bytes
        if spare_bytes:
            raise ValueError(
                f"it is truncated, or of another type: {spare_bytes} bytes follow the last whole "
                "sample; check the flags, or start --shape with -1 to read the whole frames"
            )
        return samples

    check_shape(shape)
    frame_samples = math.prod(shape[1:])
    frame_bytes = frame_samples * sample_bytes
    frames = samples.size // frame_samples
    if not frames:
        raise ValueError(
            f"it holds {total_bytes:,} bytes, less than one frame of {frame_bytes:,}; it is "
            "truncated, or the configuration or shape is not its own"
        )
    spare_bytes = total_bytes - frames * frame_bytes
    if spare_bytes:
        message = (
            f"{spare_bytes:,} bytes after the last whole frame were left out, "
            f"{spare_bytes / frame_bytes:.0%} of a frame; if the recording did not stop in "
            "mid-frame, the configuration or shape is not its own"
        )
        warnings.warn(with_path(path, message), stacklevel=2)
    kept_samples = frames * frame_samples

    def fetch(index: Index) -> np.ndarray:
        start, stop, _ = index[0].indices(kept_samples)
        return samples.fetch((slice(start, stop),))

    return samples._replace(shape=(kept_samples,), fetch=fetch)
