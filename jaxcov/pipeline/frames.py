"""On the host: the frames that `fit` looks at, their checks, and batches for the receiver."""

import itertools
import math
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Complex, Inexact

from jaxcov import checks
from jaxcov.pipeline.radar import Radar

Frame = Inexact[np.ndarray, "pulse channel sample"]
MOST_SAMPLES = 2**22  # that `fit` reads, in no fewer than one frame


def as_sequence(frames: Any) -> Any:
    """Anything with a length that gives frames by index: a `Recording`, or an array made one."""
    if isinstance(frames, list | tuple | jax.Array | np.ndarray) or not hasattr(frames, "__len__"):
        frames = np.asarray(frames)
        if frames.ndim < 3 or not frames.size or frames.dtype.kind not in "iufc":
            raise ValueError(
                "a frame has the shape (pulse, channel, sample), after any batch axes; got "
                f"{frames.dtype} {frames.shape}"
            )
        return frames.reshape(-1, *frames.shape[-3:])
    return frames


def warn_of_layout(frames: Any, radar: Radar) -> None:
    """A `Recording` can tell that it looks scrambled or mirrored, once it knows the radar."""
    for doubt in frames.doubts(radar) if hasattr(frames, "doubts") else ():
        warnings.warn(doubt, stacklevel=3)


def sample(frames: Any, most: int) -> Inexact[np.ndarray, "F pulse channel sample"]:
    """Up to `most` frames, spread over the recording, that are finite and not all zero."""
    first = np.asarray(frames[0])
    count = max(min(len(frames), most, MOST_SAMPLES // first.size), 1)
    spread = np.linspace(0, len(frames) - 1, count).round().astype(int).tolist()
    chosen: list[np.ndarray] = []
    spoiled = []
    for tried, index in enumerate(itertools.chain(spread, range(len(frames)))):
        if tried >= count and chosen:
            break
        if not np.isfinite(frame := np.asarray(frames[index])).all():
            spoiled.append(index)
        elif frame.any():
            chosen.append(frame)
    if spoiled and not chosen:
        checks.check_finite(np.asarray(frames[spoiled[0]]), "(pulse, channel, sample)")
    if spoiled:
        warnings.warn(f"frame {spoiled[0]} holds NaN or Inf, and was not fitted to", stacklevel=4)
    return np.stack(chosen or [first])


def thinned(items: np.ndarray, most: int) -> np.ndarray:
    """At most so many of them, and at least one, evenly spread."""
    return items[:: math.ceil(len(items) / max(most, 1))]


def working_dtype(frame: np.ndarray) -> np.dtype:
    """Double precision where JAX allows it, whatever the samples were stored in."""
    return np.dtype(jax.dtypes.canonicalize_dtype(complex if np.iscomplexobj(frame) else float))


def batches(frames: Iterable[Frame], size: int) -> Iterator[tuple[int, np.ndarray]]:
    """Stacks of exactly `size`, so that one program serves; the count says how many are real."""
    source = iter(frames)
    while group := list(itertools.islice(source, size)):
        stack = np.zeros((size, *group[0].shape), working_dtype(group[0]))
        stack[: len(group)] = group
        yield len(group), stack


def batch_size(total: int, limit: int) -> int:
    """The size, at most `limit`, that covers `total` frames with the least padding."""
    return math.ceil(total / math.ceil(total / limit))


def check_range(frames: np.ndarray) -> None:
    single = working_dtype(frames).itemsize == (8 if np.iscomplexobj(frames) else 4)
    if single and (peak := float(abs(frames).max())) and not 1e-14 < peak < 1e14:
        raise ValueError(
            f"samples near {peak:.0e} are outside what single precision can square; rescale them, "
            "or use double precision (--precision double, or jax_enable_x64)"
        )


def check_span(cube: Complex[np.ndarray, "rows R N"], k: int) -> None:
    """Warns of interference too strong for single precision. Lone targets do not train."""
    if jax.dtypes.canonicalize_dtype(float) != np.float32:
        return
    cube = thinned(cube, 256)[:, :: max(cube.shape[1] // 512, 1)]
    power = (abs(cube) ** 2).sum(-1, keepdims=True)
    usual = np.quantile(power, 0.6, axis=1, keepdims=True)
    checks.check_span(cube * np.sqrt(usual / np.maximum(power / 10, usual + 1e-300)), k)
