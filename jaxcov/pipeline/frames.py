"""On the host: a recording as a sequence of frames, and batches of them for the receiver."""

import itertools
import math
import os
import warnings
from collections.abc import Iterable, Iterator
from typing import Protocol, cast

import jax
import numpy as np
from jaxtyping import Inexact, Num
from numpy.typing import ArrayLike

from jaxcov import checks
from jaxcov.pipeline.radar import Radar

Frame = Num[np.ndarray, "pulse channel sample"]
Stack = Inexact[np.ndarray, "frame pulse channel sample"]
FRAME_AXES = "(pulse, channel, sample)"


class Frames(Protocol):
    """Anything that gives frames by their number, as a stack or a `Recording` does."""

    def __len__(self) -> int: ...

    def __getitem__(self, frame: int, /) -> Frame: ...

    def __iter__(self) -> Iterator[Frame]: ...


def as_frames(frames: Frames | ArrayLike) -> Frames:
    """A `Recording` as it is. An array, of one frame or with any batch axes, becomes a stack."""
    if isinstance(frames, str | os.PathLike):
        raise ValueError(f"got the path {frames!s} for frames; open it with files.Recording")
    is_array = isinstance(frames, list | tuple | jax.Array | np.ndarray)
    if not is_array and hasattr(frames, "__len__"):
        return cast(Frames, frames)
    checks.check_unmasked(frames)
    array = np.asarray(frames)
    if array.ndim < 3 or not array.size or array.dtype.kind not in "iufc":
        raise ValueError(
            f"a frame has the shape {FRAME_AXES}, after any batch axes; got "
            f"{array.dtype} {array.shape}"
        )
    return array.reshape(-1, *array.shape[-3:])


def frame_numbers(frames: Frames) -> range:
    """A slice of a `Recording` keeps the numbers that its frames have in the whole."""
    return getattr(frames, "numbers", range(len(frames)))


def warn_of_layout(frames: object, radar: Radar) -> None:
    """A `Recording` can tell that it looks scrambled or mirrored, once it knows the radar."""
    if hasattr(frames, "doubts"):
        for doubt in frames.doubts(radar):
            warnings.warn(doubt, stacklevel=3)


def thinned(items: np.ndarray, max_count: int) -> np.ndarray:
    """At most so many of them, and at least one, evenly spread."""
    return items[:: math.ceil(len(items) / max(max_count, 1))]


def working_dtype(frame: np.ndarray) -> np.dtype:
    """Double precision where JAX allows it, whatever the samples were stored in."""
    return np.dtype(jax.dtypes.canonicalize_dtype(complex if np.iscomplexobj(frame) else float))


def batches(frames: Iterable[Frame], size: int) -> Iterator[tuple[int, Stack]]:
    """Stacks of exactly `size`, so that one program serves, each with its count of real frames."""
    source = iter(frames)
    while group := list(itertools.islice(source, size)):
        stack = np.zeros((size, *group[0].shape), working_dtype(group[0]))
        stack[: len(group)] = group
        yield len(group), stack


def batch_size(total: int, limit: int) -> int:
    """The size, at most `limit`, that covers `total` frames with the least padding."""
    return math.ceil(total / math.ceil(total / limit))
