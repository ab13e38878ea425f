"""The two arms of a CFAR: the level of a cell's neighbours along range, and along Doppler.

Both skip zeros, which stand for the `empty` cells.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcov.detection.maps import background
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.search import Map

Profile = Float[Array, "frame 1 range"]

RANGE_QUANTILE = 0.6  # about as precise as the mean, and 4 cells in 10 may hold targets
DOPPLER_QUANTILE = 0.4  # lower, as a person or a vehicle may fill half of the bins at one range
MIN_DOPPLER_BINS = 9  # that move; with fewer, one target fills too many of them
MAX_DOPPLER_BINS = 49  # that are ranked; more add little, as neighbouring bins are correlated


def independent_bins(design: Design) -> int:
    """How many non-zero Doppler bins an unpadded FFT would have."""
    return int(design.is_moving.sum()) // design.doppler_stretch


def has_doppler_arm(design: Design) -> bool:
    return design.cfar == "cross" and independent_bins(design) >= MIN_DOPPLER_BINS


def along_range(values: Map, design: Design) -> Map:
    """The mean or an order statistic of each cell's neighbours in range."""
    quantile = RANGE_QUANTILE if design.cfar in ("os", "cross") else None
    return sliding(values, design.reach, design.cfar_guard, quantile, design.range_stretch)


def sliding(values: Map, reach: int, guard: int, quantile: float | None, stretch: int) -> Map:
    """Over neighbours a stretch apart: a padded range is so many ordinary ones, interleaved."""
    *rows, cells = values.shape
    filled = jnp.pad(values, [(0, 0), (0, 0), (0, -cells % stretch)])
    apart = filled.reshape(*rows, -1, stretch).mT
    level = background(apart, reach, guard, quantile, skips_zeros=True)
    return level.mT.reshape(*rows, -1)[..., :cells]


def along_doppler(values: Map, design: Design) -> Profile:
    """A low order statistic, at each range, of the bins that echoes at rest leave clear."""
    moving = np.flatnonzero(design.is_moving)
    count = min(len(moving), MAX_DOPPLER_BINS)
    spread = np.linspace(0, len(moving) - 1, count).round().astype(int)
    return of_all(values[:, moving[spread]].mT, DOPPLER_QUANTILE).mT


def of_all(values: Float[Array, "... n"], quantile: float) -> Float[Array, "... 1"]:
    """An order statistic of the last axis, less its middle entry.

    With that entry moved to the front, the rest are its training cells. The sliding window has a
    kernel of its own, which is far quicker on a CPU than sorting.
    """
    half = (values.shape[-1] - 1) // 2
    middle_first = np.r_[half, :half, half + 1 : 2 * half + 1]
    return background(values[..., middle_first], half, 0, quantile, wanted=1, skips_zeros=True)


def extended(values: Map, reach: int, design: Design) -> Map:
    """Past its ends, the range of a complex FFT wraps round, and any other is mirrored."""
    mode = "wrap" if design.range_wraps else "reflect"
    return jnp.pad(values, [(0, 0), (0, 0), (reach, reach)], mode)


def beside(values: Map, reach: int, design: Design) -> list[Map]:
    """The values shifted along range, by up to so many stretches either way."""
    stretch = design.range_stretch
    longer = extended(values, reach * stretch, design)
    starts = range(0, 2 * reach * stretch + 1, stretch)
    return [longer[..., start : start + design.cells] for start in starts]
