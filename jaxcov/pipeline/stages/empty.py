"""The cells that hold no information. They set no background, and they do not train.

A cell is empty if it is exactly zero, or if it lies in a blanked stretch of range. Zeros come from
blanking, from a mean that was taken out, and from integer samples. So the stages need know of zeros
alone: `with_zeros` puts them in the blanked cells, and each average and order statistic skips them.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxcov.pipeline.layout import Layout
from jaxcov.pipeline.search import Map


def with_zeros(power: Map, layout: Layout) -> Map:
    return jnp.where(layout.is_blanked[None, None], 0, power) if layout.blanked else power


def leaves_training(power: Map, layout: Layout) -> Bool[Array, "frame doppler range"]:
    """All but the emptied cell of an ADC's offset, which stored receivers' thresholds allow for.

    As one zero among the snapshots, it adds nothing to an estimate and lowers it by about 0.2 dB.
    """
    is_empty = with_zeros(power, layout) == 0
    return is_empty.at[..., 0].set(False) if layout.has_offset_cell else is_empty


def background(of: Callable[[Map], Map], power: Map, layout: Layout) -> Map:
    """`of(power)`, a background, from the cells that are not empty.

    A blanked cell's own is from all its neighbours. A stretch that is merely quiet, as in a hill's
    shadow, then loses nothing by being taken for blanked.
    """
    if not layout.blanked:
        return of(power)
    return jnp.where(layout.is_blanked[None, None], of(power), of(with_zeros(power, layout)))
