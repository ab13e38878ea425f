"""Which frames `fit` reads, how many it can afford to process, and checks of their numbers."""

import hashlib
import math
import warnings
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Complex

from jaxcov import checks
from jaxcov._core import precision
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.frames import FRAME_AXES, Frames, Stack, frame_numbers, thinned, working_dtype
from jaxcov.pipeline.stages import compression
from jaxcov.pipeline.tapers import taper

Cells = Complex[np.ndarray, "frame pulse channel range"]
Lines = Complex[np.ndarray, "line range N"]

# These bound the time that `fit` takes, to a second or two for each pass on one core.
MAX_SAMPLES = 2**22  # that are read, in no fewer than one frame
MAX_CELLS = 5e5  # of range and Doppler that go through the receiver
MAX_MULTIPLICATIONS = 3e9  # in one such pass
MAX_NUMPY_SAMPLES = 2**18  # that choices in NumPy rest on
MAX_LINES = 256  # and of those, the lines along range,
MAX_LINE_CELLS = 512  # and the cells of each

MIN_PULSES_FOR_BINS = 8  # echoes at rest then fill under half of the Doppler bins
USUAL_QUANTILE = 0.6  # of the power along range, which targets leave alone
MAX_POWER_OVER_USUAL = 10  # a cell with more is a lone target, which does not train


class Sample(NamedTuple):
    frames: Stack
    numbers: list[int]  # of those frames in the recording


def max_frames(design: Design) -> int:
    """How many frames MAX_CELLS allows."""
    return int(MAX_CELLS / (design.dopplers * design.cells))


def sample(frames: Frames, max_count: int) -> Sample:
    """Frames from all over the recording that are finite, not blank, and differ from each other.

    A repeated frame is no new evidence, so it counts once.
    """
    first = np.asarray(frames[0])
    numbers = frame_numbers(frames)
    count = max(min(len(frames), max_count, MAX_SAMPLES // first.size), 1)
    spread = np.linspace(0, len(frames) - 1, count).round().astype(int).tolist()
    chosen: dict[bytes, tuple[int, np.ndarray]] = {}
    spoiled = []
    for tried, position in enumerate([*spread, *range(len(frames))]):
        if tried >= count and chosen:
            break
        frame = np.asarray(frames[position])
        if not np.isfinite(frame).all():
            spoiled.append(position)
        elif frame.any():
            chosen.setdefault(hashlib.sha1(frame.tobytes()).digest(), (numbers[position], frame))
    if spoiled and not chosen:
        checks.check_finite(np.asarray(frames[spoiled[0]]), FRAME_AXES)
    if spoiled:
        warnings.warn(
            f"frame {numbers[spoiled[0]]} holds NaN or Inf, and was not fitted to", stacklevel=6
        )
    if not chosen:
        return Sample(first[None], [numbers[0]])
    kept_numbers, kept = zip(*chosen.values(), strict=True)
    return Sample(np.stack(kept), list(kept_numbers))


def multiplications(design: Design) -> float:
    """About how many a frame takes: the estimates, and the search with each."""
    n = design.dimension
    k = design.snapshots
    searched = design.mode.steering_count
    if design.detector is None:  # the factored filter banks cost no more than so many vectors
        searched = min(searched, 2 * n + 64)
    for_each_estimate = n * min(n, k) * (searched + 4 * k)
    return design.mode.lines * design.cells * (for_each_estimate / design.block + n * searched)


def affordable(design: Design, cells: float) -> int:
    """How many frames hold this many range-Doppler cells, or as many as one pass allows."""
    wanted = cells / (design.dopplers * design.cells)
    return math.ceil(min(wanted, MAX_MULTIPLICATIONS / multiplications(design)))


def range_cells(frames: Stack, design: Design, samples: int = MAX_NUMPY_SAMPLES) -> Cells:
    """Of frames that hold about so many samples, in double precision."""
    few = thinned(frames, samples // frames[0].size)
    return compression.range_cells(few * np.float64(1), design)


def noise_lines(cells: Cells, design: Design) -> Complex[np.ndarray, "line range"]:
    """Lines along range, most of which hold noise alone, from cells as the frames hold them.

    Echoes gather in a few Doppler bins. With too few pulses for that, those at rest are taken out.
    """
    frames, pulses, _, length = cells.shape
    if design.radar.range_doppler and pulses >= MIN_PULSES_FOR_BINS:
        return cells.reshape(-1, length)
    if pulses >= MIN_PULSES_FOR_BINS:
        return np.fft.fft(cells * taper("hann", pulses)[:, None, None], axis=1).reshape(-1, length)
    changes = np.diff(cells, axis=0 if frames > 1 else 1)
    return (changes if changes.any() else cells).reshape(-1, length)


def few_snapshots(lines: Lines, max_lines: int = MAX_LINES) -> Lines:
    return thinned(lines, max_lines)[:, :: max(lines.shape[1] // MAX_LINE_CELLS, 1)]


def check_background(frame: np.ndarray, design: Design) -> None:
    if frame.shape != design.shape or np.iscomplexobj(frame) == design.real:
        kind = "real" if design.real else "complex"
        raise ValueError(
            f"the background's frames are {frame.dtype} {frame.shape}, and the recording's are "
            f"{kind} {FRAME_AXES} = {design.shape}; record both with the same settings"
        )


def check_scale(frames: np.ndarray) -> None:
    """Refuses samples that the working precision cannot square."""
    is_single = np.finfo(working_dtype(frames)).dtype == np.float32
    peak = float(abs(frames).max())
    if is_single and not precision.can_square(peak):
        raise ValueError(precision.scale_fault(peak))


def check_span(lines: Lines, snapshots: int) -> None:
    """Warns of interference that is too far over the noise for single precision."""
    if jax.dtypes.canonicalize_dtype(float) != np.float32:
        return
    lines = few_snapshots(lines)
    power = (abs(lines) ** 2).sum(-1, keepdims=True)
    limit = MAX_POWER_OVER_USUAL * np.quantile(power, USUAL_QUANTILE, axis=1, keepdims=True)
    scale = np.divide(limit, power, out=np.ones_like(power), where=power > limit)
    precision.warn_of_snapshots(lines * np.sqrt(scale), snapshots)
