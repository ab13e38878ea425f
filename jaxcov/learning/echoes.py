"""Targets to add to recorded frames, through the radar's own waveform."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Inexact, Int

from jaxcov.pipeline.design import Design

SECTOR = 0.87  # of the searched directions: 60 degrees to either side of a half-wavelength line


class Echoes(NamedTuple):
    """Unit targets off the grids, each the product of a slow and a fast part."""

    slow: Complex[Any, "T P C"]
    fast: Complex[Any, "T S"]
    row: Int[Any, " T"]  # of the maps
    cell: Int[Any, " T"]

    @classmethod
    def draw(
        cls, rng: np.random.Generator, cell: Int[np.ndarray, " T"], design: Design
    ) -> "Echoes":
        """One in each of these range cells, with a random phase, Doppler and direction."""
        count, pulses, radar, grid = len(cell), design.pulses, design.radar, design.grid
        bins = rng.choice(np.flatnonzero(design.doppler_bins | (not design.remove_static)), count)
        doppler = design.doppler_bins[bins] + rng.uniform(-0.5, 0.5, count)
        toward = (
            axis.width * SECTOR * rng.uniform(-0.5, 0.5, count) * (axis.points > 1)
            for axis in (grid.up, grid.across)
        )
        channels = grid.steering(*toward) * np.exp(2j * np.pi * rng.uniform(size=(count, 1)))
        if radar.calibration is not None:
            factors = np.array(radar.calibration)
            channels = channels / np.where(factors == 0, 1, factors)
        times = np.arange(pulses)[:, None] + radar.delays(design.channels)
        slow = np.exp(2j * np.pi * doppler[:, None, None] * times / pulses) * channels[:, None]
        fast = radar.echoes(design.shape[2], cell + rng.uniform(-0.5, 0.5, count))
        return cls(slow.astype("c8"), fast.astype("c8"), bins, cell)


def added(
    frames: Inexact[Any, "F P C S"], echoes: Echoes, amplitudes: Any
) -> Inexact[Any, "F P C S"]:
    """The frames with echoes, whose leading axes are (F, T), at amplitudes of that shape."""
    slow = echoes.slow * amplitudes[..., None, None]
    total = (slow[..., None] * echoes.fast[:, :, None, None]).sum(1)
    return (frames + (total if np.iscomplexobj(frames) else total.real)).astype(frames.dtype)
