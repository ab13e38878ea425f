"""Chooses the statistic and its normalisation: the pair that needs the weakest target."""

import itertools
from collections.abc import Callable

import jax
import numpy as np

from jaxcov.pipeline import chain, tails
from jaxcov.pipeline.design import Design

BLENDS = 0.0, 0.5, 0.8, 0.95, 0.99
RATE = 3e-3
MARGIN_DB = 0.4  # by which a pair must beat the AMF over its neighbours, the safest in general

_level = jax.jit(chain.adaptive_level, static_argnums=2)


def choose(
    level_db: Callable[[float, float], tails.Levels],
    usable: np.ndarray,
    design: Design,
    pooled: bool,
) -> tuple[float, float]:
    """`blend` and `local`. `pooled` allows the frame's level in place of the neighbours'.

    Each pair gets the threshold that the same share of the usable cells pass. A target must then
    bring a cell's AMF to that threshold times the cell's divisor, so pairs compare cell by cell.
    """
    blends = BLENDS if design.detector is None and design.dimension > 1 else BLENDS[:1]
    pairs = list(itertools.product(blends, (1.0, 0.0) if pooled else (1.0,)))
    plain = level_db(*pairs[0])
    usable = usable & (plain > tails.EMPTY_DB)
    if usable.sum() < max(20 * tails.FEWEST, usable.size / 2):
        return pairs[0]
    rate = max(RATE, tails.FEWEST / usable.sum())
    maps = (level_db(*pair)[usable] for pair in pairs)
    needed = np.array([np.quantile(m, 1 - rate) + np.median(plain[usable] - m) for m in maps])
    return pairs[int(needed.argmin())] if needed.min() < needed[0] - MARGIN_DB else pairs[0]


def levels_db(
    evidence: chain.Evidence, tuning: chain.Tuning, design: Design, size: int
) -> tails.Levels:
    """The adaptive level of evidence that is held on the host, `size` frames at a time."""
    total, parts = len(evidence.fixed.matched), []
    numbers = chain.Tuning(None, tuning.network, float(tuning.blend), float(tuning.local), 0, 0, 0)
    for start in range(0, total, size):
        index = np.minimum(np.arange(start, start + size), total - 1)
        parts.append(_level(jax.tree.map(lambda a, i=index: a[i], evidence), numbers, design))
    return 10 * np.log10(np.maximum(np.concatenate(parts)[:total], 1e-30))
