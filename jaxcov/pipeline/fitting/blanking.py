"""Finds the range cells that a radar has switched off, as a pulsed one does while it transmits."""

import numpy as np

from jaxcov.pipeline.design import Design
from jaxcov.pipeline.fitting import sampling
from jaxcov.pipeline.frames import Stack, thinned
from jaxcov.pipeline.layout import Span

MAX_BLANKED_SHARE = (
    10**-1.5
)  # of the usual noise. A smaller step is a clutter edge, left to the CFAR
MIN_LOOKS = 8  # at each cell: by chance, their median is then that low in under 1 cell of 10,000


def blanked_runs(frames: Stack, design: Design) -> tuple[Span, ...]:
    """The runs of cells whose noise is far under the usual."""
    if design.is_fmcw and not design.radar.range_doppler:  # the receiver's own FFT blanks nothing
        return ()
    few = thinned(frames, sampling.MAX_NUMPY_SAMPLES // frames[0].size) * np.float64(1)
    cells = few if design.radar.holds_cells else design.radar.compress(few, "none")
    lines = sampling.noise_lines(cells, design)
    if len(lines) < MIN_LOOKS:
        return ()
    noise = np.median(abs(lines) ** 2, axis=0)
    if not noise.any():
        return ()
    is_blanked = noise < MAX_BLANKED_SHARE * np.median(noise[noise > 0])
    is_blanked[0] &= not design.has_offset_cell or is_blanked[1]  # that one is emptied anyway
    edges = np.flatnonzero(np.diff(is_blanked, prepend=False, append=False))
    return tuple((start, stop) for start, stop in edges.reshape(-1, 2).tolist())
