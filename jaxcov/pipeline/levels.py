"""From a filter's output to a level: how far each cell stands over its background."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcov._autodiff.arithmetic import divide
from jaxcov.detection.maps import background
from jaxcov.detection.windows import training_cells
from jaxcov.pipeline.design import QUANTILES, Design
from jaxcov.pipeline.search import Looks, Values

Scalar = Float[Array, ""]
MOST_SHARE = 20
NEAREST = 12  # cells on each side: about those that a block leaves out of its training


def adaptive_level(looks: Looks, blend: Scalar, local: Scalar, design: Design) -> Values:
    """The design's detector or, without one, a statistic between the AMF and ACE, normalised.

    That statistic is amf / (1 - blend + blend * rest). `rest` is the cell's whitened energy away
    from the look, relative to the frame's: clutter that swells raises it, and a target does not.
    Near `blend` = 1 this orders cells as ACE does, but it is not bounded. It has the form of the
    likelihood ratio test for an inverse-Gamma texture.
    """
    statistic = looks.statistic
    if design.detector is None and design.dimension > 1:
        rest = jnp.maximum(looks.energy - looks.matched, 0)
        statistic = divide(statistic, 1 - blend + blend * divide(rest, typical(rest)))
    return normalised(statistic, design, local)


def normalised(statistic: Values, design: Design, local: Scalar | None = None) -> Values:
    """Over the level of the neighbours in range or, as `local` goes to 0, that of the frame."""
    if design.cfar == "none":
        return statistic
    level = around(statistic, design)
    if local is not None:
        level = local * level + (1 - local) * typical(statistic)
    return divide(statistic, level)


def around(values: Values, design: Design) -> Values:
    """The level of each cell's neighbours in range."""
    return background(values, design.reach, design.guard, QUANTILES.get(design.cfar))


def persistence(
    matched: Float[Array, "F R fine A"], energy: Float[Array, "F R fine A"], design: Design
) -> Float[Array, "F R fine A"]:
    """How many times more than its share each look holds in the neighbouring cells; at least 1.

    Clutter that the filter cancels poorly comes back at the same Doppler and angle, cell after
    cell. Taking that out before the search over angle leaves the bin's other angles their
    sensitivity. Shares are capped, so that a target masks its own look by little.
    """
    share = jnp.minimum(design.dimension * divide(matched, energy), MOST_SHARE)
    cell, reach = np.arange(design.cells), min(design.reach, NEAREST)
    window = training_cells(cell, design.cells, reach, design.guard)
    # Each window is two runs of cells, whose sums are differences of one running sum.
    first, last = window[:, 0], window[:, -1] + 1
    hole = np.clip([cell - design.guard, cell + design.guard + 1], first, last)
    total = jnp.pad(jnp.cumsum(share, 1), [(0, 0), (1, 0), (0, 0), (0, 0)])
    sums = total[:, last] - total[:, hole[1]] + total[:, hole[0]] - total[:, first]
    return jnp.maximum(sums / (2 * reach), 1)


def typical(values: Values) -> Float[Array, "F 1 1"]:
    """The geometric mean of each frame's positive values, which a few targets hardly move."""
    live = values > 0
    sums = jnp.stack([jnp.log(jnp.where(live, values, 1)), live.astype(values.dtype)])
    return jnp.exp(divide(*sums.sum((-2, -1), keepdims=True)))


def decibels(power: Array) -> Array:
    return 10 * jnp.log10(jnp.maximum(power, 1e-30))
