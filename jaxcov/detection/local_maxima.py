"""From a map of levels to one detection for each peak."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxcov import checks


def peaks(level: Float[ArrayLike, "*batch D R"], threshold: ArrayLike) -> Bool[Array, "*batch D R"]:
    """The local maxima of a Doppler-range map that are over a threshold.

    A cell is compared with its eight neighbours. Doppler wraps round, and range does not. Of equal
    neighbours, the first in row-major order is kept.

    Args:
        level: The map, with Doppler and then range as its last axes.
        threshold: In the unit of `level`, against which it broadcasts.

    Returns:
        True at each such maximum.

    Raises:
        ValueError: If `level` has fewer than two axes.

    Examples:
        >>> peaks(jnp.array([[1.0, 9.0, 7.0, 1.0, 3.0]]), threshold=5).tolist()
        [[False, True, False, False, False]]
    """
    level = checks.as_inexact(level)
    if level.ndim < 2:
        raise ValueError(f"expected a map (..., Doppler, range), got {level.shape}; add an axis")
    return _peaks(level, jnp.asarray(threshold))


@jax.jit
def _peaks(level: Float[Array, "*batch D R"], threshold: Array) -> Bool[Array, "*batch D R"]:
    doppler_bins, range_cells = level.shape[-2:]
    doppler_bin = np.arange(doppler_bins)[:, None]
    bordered = _with_border(level)
    is_peak = level > threshold
    for doppler_step, range_step in itertools.product((-1, 0, 1), repeat=2):
        rows = slice(1 + doppler_step, 1 + doppler_step + doppler_bins)
        columns = slice(1 + range_step, 1 + range_step + range_cells)
        neighbour = bordered[..., rows, columns]

        neighbour_bin = (doppler_bin + doppler_step) % doppler_bins
        same_bin = neighbour_bin == doppler_bin
        neighbour_is_first = np.where(same_bin, range_step < 0, neighbour_bin < doppler_bin)
        is_peak &= ~jnp.where(neighbour_is_first, neighbour >= level, neighbour > level)
    return is_peak


def _with_border(level: Float[Array, "*batch D R"]) -> Float[Array, "*batch D+2 R+2"]:
    """The map with one more cell all round: wrapped in Doppler, and -inf beyond the ranges."""
    doppler_bins = level.shape[-2]
    wrapped = level[..., np.arange(-1, doppler_bins + 1) % doppler_bins, :]
    widths = [(0, 0)] * level.ndim
    widths[-1] = (1, 1)
    bordered = jnp.pad(wrapped, widths, constant_values=-jnp.inf)
    return jax.lax.optimization_barrier(bordered)  # or XLA compiles it anew for each neighbour
