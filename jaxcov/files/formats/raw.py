"""Raw bytes as samples: a DCA1000 capture, or a flat file of one type."""

import math
import re
import warnings
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Inexact, Int

from jaxcov.files.formats.stored import NUMERIC, Index, Stored, resolve_shape
from jaxcov.files.ti.streams import PACKET, Stream

LOST_WORDS = PACKET // 2


def flat(stream: Stream, dtype: np.dtype) -> Stored:
    def fetch(index: Index) -> np.ndarray:
        start, stop, _ = index[0].indices(stream.size // dtype.itemsize)
        return stream.read(start * dtype.itemsize, stop * dtype.itemsize).view(dtype)

    return Stored((stream.size // dtype.itemsize,), dtype, fetch)


def parse_dtype(name: object) -> np.dtype:
    """A NumPy name. It is little-endian unless it starts with > or ends in be."""
    if isinstance(name, str):
        text = name.strip().lower()
        big = text.startswith(">") or text.endswith("be")
        text = re.sub(r"^[<>=]|(?<=\d)[-_]?[bl]e$", "", text)
        sized = re.fullmatch(r"(u?int|float|complex|[iufc])\d+|double|single", text)
        try:
            dtype = np.dtype(text if sized else "?").newbyteorder(">" if big else "<")
        except TypeError:
            dtype = np.dtype(bool)
    else:
        dtype = np.dtype(name)  # type: ignore[call-overload]
    if dtype.kind not in NUMERIC or dtype.itemsize > 8 * (1 + (dtype.kind == "c")):
        raise ValueError(
            f"--dtype {name} is no type of number with a size; use one such as int16, uint16, "
            "float32 or complex64, or int16be for big-endian"
        )
    return dtype


def capture(stream: Stream, lanes: int, q_first: bool, real: bool) -> Stored:
    """The samples in the order they were sent, with NaN for each word of a lost packet."""
    if lanes not in (2, 4):
        raise ValueError(f"a DCA1000 capture has 2 or 4 lanes, got {lanes}")
    words = flat(stream, np.dtype("<i2"))
    width, group = (1, 1) if real else (2, lanes)
    total = words.size // (width * group) * group

    def fetch(index: Index) -> np.ndarray:
        start, stop, _ = index[0].indices(total)
        first, last = start // group * group * width, -(-stop // group) * group * width
        before = min(first, LOST_WORDS)  # a lost packet may reach only a little way in
        around = words.fetch((slice(first - before, last + LOST_WORDS),))
        values = around.astype(np.float32)
        if np.count_nonzero(around) <= len(around) - LOST_WORDS:
            values[_lost(around)] = np.nan
        values = values[before:][: last - first]
        return (values if real else unpacked(values, lanes, q_first))[start % group :][
            : stop - start
        ]

    return Stored((total,), np.dtype(np.float32 if real else np.complex64), fetch)


def unpacked(words: Inexact[np.ndarray, " words"], lanes: int, q_first: bool) -> np.ndarray:
    """Each group of words holds one part of `lanes` samples, and then their other part."""
    pairs = words.reshape(-1, 2, lanes)[:, :: -1 if q_first else 1].mT
    return np.ascontiguousarray(pairs, np.float32).view(np.complex64).ravel()


def _lost(words: Int[np.ndarray, " words"]) -> Bool[np.ndarray, " words"]:
    edges = np.flatnonzero(np.diff(words == 0, prepend=False, append=False)).reshape(-1, 2)
    lost = np.zeros(len(words), bool)
    for start, stop in edges[edges[:, 1] - edges[:, 0] >= LOST_WORDS]:
        lost[start:stop] = True
    return lost


def whole_frames(
    stored: Stored, shape: Sequence[int] | None, stream: Stream, itemsize: int, path: str
) -> Stored:
    """Where the first length is -1, leaves a last, incomplete frame out with a warning."""
    if shape is None or shape[0] != -1 or len(shape) == 1:
        if left := stream.size - stored.size * itemsize:
            raise ValueError(
                f"it is truncated, or of another type: {left} bytes follow the last whole sample; "
                "check the flags, or start --shape with -1 to read the whole frames"
            )
        return stored
    resolve_shape(0, shape)
    frame = math.prod(shape[1:])
    if not (frames := stored.size // frame):
        raise ValueError(
            f"it holds {stream.size:,} bytes, less than one frame of {frame * itemsize:,}; it is "
            "truncated, or the configuration or shape is not its own"
        )
    if left := stream.size - frames * frame * itemsize:
        warnings.warn(
            f"{path}: {left:,} bytes after the last whole frame were left out, "
            f"{left / (frame * itemsize):.0%} of a frame; if the recording did not stop in "
            "mid-frame, the configuration or shape is not its own",
            stacklevel=2,
        )
    size = frames * frame
    return stored._replace(
        shape=(size,), fetch=lambda index: stored.fetch((slice(*index[0].indices(size)),))
    )
