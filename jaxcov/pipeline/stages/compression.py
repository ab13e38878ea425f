"""Raw samples to range cells. It takes JAX or NumPy arrays, and keeps the power of white noise."""

import numpy as np
from jaxtyping import Complex, Inexact

from jaxcov.pipeline.design import Design
from jaxcov.pipeline.radar import AnyArray, times
from jaxcov.pipeline.stages import cubes


def range_cells(
    frames: Inexact[AnyArray, "... pulse channel sample"], design: Design
) -> Complex[AnyArray, "... pulse channel range"]:
    """Takes out the ADC's offset, compresses, calibrates and, if asked, removes static clutter.

    Every mean is tapered: a plain one would pick up the sidelobes of each strong target, and
    subtracting it would plant a ghost.
    """
    if design.radar.range_doppler:
        cells = cubes.pulses_of(cubes.cleaned(frames, design), design)
    else:
        cells = _compressed(frames, design)
    if design.has_offset_cell and design.offset_per_chirp:
        # The offset was all that cell 0 held. The rounding error that is left must not pass for a
        # snapshot, nor for a level.
        cells = times(cells, np.minimum(np.arange(cells.shape[-1]), 1.0))
    return cells


def _compressed(
    frames: Inexact[AnyArray, "... pulse channel sample"], design: Design
) -> Complex[AnyArray, "... pulse channel range"]:
    cells = design.radar.compress(steadied(frames, design), design.range_transform.shape)
    if design.radar.calibration is None:
        return cells
    return times(cells, np.array(design.radar.calibration)[:, None])


def steadied(
    frames: Inexact[AnyArray, "... pulse channel sample"], design: Design
) -> Inexact[AnyArray, "... pulse channel sample"]:
    """Raw samples, less the ADC's offset and, if asked, static clutter."""
    if design.is_fmcw:
        weights = design.range_transform.weights
        offset = times(frames, weights / weights.sum()).sum(-1, keepdims=True)
        frames = frames - (offset if design.offset_per_chirp else _over_pulses(offset, design))
    return without_static(frames, design) if design.remove_static else frames


def without_static(
    cells: Complex[AnyArray, "... pulse channel range"], design: Design
) -> Complex[AnyArray, "... pulse channel range"]:
    """What changes from pulse to pulse."""
    return cells - _over_pulses(cells, design)


def _over_pulses(values: AnyArray, design: Design) -> AnyArray:
    weights = design.doppler_taper / design.doppler_taper.sum()
    return times(values, weights[:, None, None]).sum(-3, keepdims=True)
