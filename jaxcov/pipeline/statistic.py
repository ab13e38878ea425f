"""Chooses the statistic and its normalisation: the pair that needs the weakest target."""

import itertools
from collections.abc import Sequence

import jax
import numpy as np

from jaxcov.pipeline import levels, tails
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.search import Looks

BLENDS = 0.0, 0.5, 0.8, 0.95, 0.99
RATE = 3e-3
MARGIN_DB = 0.4  # by which a pair must beat the AMF over its neighbours, the safest in general

_level = jax.jit(levels.adaptive_level, static_argnums=3)


def choose_statistic(batches: Sequence[Looks], design: Design, pooled: bool) -> tuple[float, float]:
    """`blend` and `local`. `pooled` allows the frame's level in place of the neighbours'.

    Each pair gets the threshold that the same share of these cells pass. A target must then bring
    a cell's AMF to that threshold times the cell's divisor, so the pairs compare cell by cell.
    """
    blends = BLENDS if design.detector is None and design.dimension > 1 else BLENDS[:1]
    pairs = list(itertools.product(blends, (1.0, 0.0) if pooled else (1.0,)))
    if len(pairs) == 1:
        return pairs[0]
    real = batches[0].matched.dtype.type
    maps = [
        _decibels([_level(looks, real(blend), real(local), design) for looks in batches])
        for blend, local in pairs
    ]
    usable = (maps[0] > tails.EMPTY_DB) & ~_targets(batches, maps[0], design)
    if usable.sum() < 20 * tails.FEWEST:
        return pairs[0]
    rate = max(RATE, tails.FEWEST / usable.sum())
    needed = np.array(
        [np.quantile(m[usable], 1 - rate) + np.median((maps[0] - m)[usable]) for m in maps]
    )
    return pairs[int(needed.argmin())] if needed.min() < needed[0] - MARGIN_DB else pairs[0]


def _targets(batches: Sequence[Looks], level_db: np.ndarray, design: Design) -> np.ndarray:
    """Cells that match a steering vector too closely for chance, with their skirts."""
    matched, energy = (
        np.concatenate([getattr(looks, name) for looks in batches])
        for name in ("matched", "energy")
    )
    chance = 1e-5 * design.pulses / (design.rows * design.looks)
    away = chance ** (1 / max(design.dimension - 1, 1))
    sure = (energy - matched < max(away, 0.05) * energy) & (level_db > np.median(level_db) + 10)
    return tails.skirts(level_db, sure, np.median(level_db) + 4)


def _decibels(batches: Sequence[jax.Array]) -> np.ndarray:
    return 10 * np.log10(np.maximum(np.concatenate(batches), 1e-30))
