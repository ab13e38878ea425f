"""Warns where a cube's training cells are plainly correlated, as after a tapered FFT."""

import math
import warnings

import jax
import numpy as np
from jaxtyping import Inexact

from jaxcov import checks
from jaxcov.detection.windows import Side, Window

MAX_CELLS = 2048  # that are looked at, in one channel, so that the check costs next to nothing
# Of the signs of two cells. Behind a Hann taper it is 0.55 for neighbours, and 0.13 for every
# second cell, which raises the SCM's false-alarm rate by under a half.
MAX_COHERENCE = 0.25
CHANCE_SIGMAS = 4
MAX_STRIDE = 32


def warn_if_correlated(cube: checks.AnyArray, window: Window) -> None:
    """It looks only at concrete data."""
    is_at_hand = isinstance(cube, np.ndarray) or (
        not isinstance(cube, jax.core.Tracer) and cube.is_fully_addressable
    )
    if not is_at_hand or not cube.size:
        return
    planes = _some_planes(cube, window.axes)
    sides = {"range": window.along_range, "Doppler": window.along_doppler}
    for axis, (name, side) in enumerate(sides.items(), 1):
        if side is None or not side.train:
            continue
        needed = _needed_stride(planes.swapaxes(-axis, -1), side)
        if needed:
            warnings.warn(
                f"the cube's neighbouring {name} cells are correlated, as after a tapered FFT, so "
                "the training cells are worth fewer than K, and a threshold will pass too "
                f"many false alarms; give stride={needed}, and a guard of {needed - 1} or more",
                stacklevel=3,
            )


def _some_planes(cube: checks.AnyArray, axes: int) -> Inexact[np.ndarray, "plane ..."]:
    """The signs of a few whole lines, or maps, of the middle channel."""
    shape = cube.shape[-axes - 1 : -1]
    is_on_host = isinstance(cube, np.ndarray) or all(d.platform == "cpu" for d in cube.devices())
    with jax.ensure_compile_time_eval(), jax.transfer_guard("allow"):
        source = np.asarray(cube) if is_on_host else cube
        planes = source[..., cube.shape[-1] // 2].reshape(-1, *shape)
        some = np.asarray(planes[:: math.ceil(planes.size / MAX_CELLS)])
    return np.sign(np.where(np.isfinite(some), some, 0))


def _needed_stride(signs: np.ndarray, side: Side) -> int | None:
    """None if the window's will do, or if the cells hold a steady signal, which no stride mends."""

    def is_coherent(lag: int) -> bool:
        products = signs[..., lag:] * signs[..., :-lag].conj()
        count = max(int(np.count_nonzero(products)), 1)
        return bool(
            abs(products.sum()) / count > MAX_COHERENCE + CHANCE_SIGMAS / 2 / math.sqrt(count)
        )

    nearest = min(side.stride, side.guard + 1)
    if not is_coherent(nearest):
        return None
    lags = range(nearest + 1, min(MAX_STRIDE, signs.shape[-1] // 4) + 1)
    first = next((lag for lag in lags if not is_coherent(lag)), None)
    # Half as far again, where what is left of a Hann taper's correlation no longer shows in a rate.
    return first and math.ceil(1.5 * first)
