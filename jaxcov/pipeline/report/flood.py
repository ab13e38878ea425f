"""Whether a recording's detections are too many to believe, and from which frame on."""

import numpy as np
from jaxtyping import Int

MAX_TARGET_SHARE = 1 / 200  # of a frame's cells: more than a busy room or road holds
MIN_TARGETS = 10  # in a frame, however few cells it has: one person gives so many rows
RATE_TOLERANCE = 2  # the factor within which the false-alarm rate is held
MIN_SURPLUS = 100  # detections beyond those, so that no single busy moment counts


def describe_flood(
    counts: Int[np.ndarray, " frame"], cells: int, pfa: float, numbers: range
) -> str | None:
    """A warning's text, for the run of frames with the largest surplus; None if there is none.

    `counts` are the detections in the frames with these numbers, each of so many cells.
    """
    expected = (RATE_TOLERANCE * pfa) * cells + max(MAX_TARGET_SHARE * cells, MIN_TARGETS)
    total = np.concatenate([[0], np.cumsum(counts - expected)])
    surplus = total - np.minimum.accumulate(total)
    stop = int(surplus.argmax())
    if surplus[stop] <= MIN_SURPLUS:
        return None
    start = int(total[:stop].argmin())
    share = counts[start:stop].mean() / cells
    return (
        f"from frame {numbers[start]} to frame {numbers[stop - 1]}, {share:.1%} of the cells are "
        "detections. Unless targets are that many, the interference differs there from what the "
        "receiver was made for, or its threshold is too low; fit or train it again on those "
        "frames (--frames), or try --clutter spiky"
    )
