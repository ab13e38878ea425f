"""Targets to add to recorded frames, through the radar's own waveform."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Inexact, Int

from jaxcov.pipeline.design import Design
from jaxcov.pipeline.radar import AnyArray
from jaxcov.pipeline.stages import cubes

SECTOR = 0.87  # of the searched directions: 60 degrees to either side of a half-wavelength line


class Echoes(NamedTuple):
    """Unit targets off the grids, each the product of a slow-time and a fast-time part."""

    slow: Complex[AnyArray, "*target pulse channel"]
    fast: Complex[AnyArray, "*target sample"]
    row: Int[AnyArray, "*target"]  # the Doppler index in the maps
    cell: Int[AnyArray, "*target"]

    @classmethod
    def draw(
        cls, rng: np.random.Generator, cell: Int[np.ndarray, " target"], design: Design
    ) -> "Echoes":
        """One in each of these range cells, with a random phase, Doppler and direction."""
        count = len(cell)
        radar = design.radar
        can_be_seen = (abs(design.doppler_bins) >= design.doppler_stretch) | (
            not design.remove_static
        )
        row = rng.choice(np.flatnonzero(can_be_seen), count)
        doppler = design.doppler_bins[row] + rng.uniform(-0.5, 0.5, count)

        widths = [SECTOR * axis.width if axis.points > 1 else 0 for axis in design.grid.axes]
        direction = np.stack([width * rng.uniform(-0.5, 0.5, count) for width in widths], -1)
        phase = np.exp(2j * np.pi * rng.uniform(size=(count, 1)))
        channels = design.grid.steering(direction) * phase
        if radar.calibration is not None:  # the receiver will apply it
            factors = np.array(radar.calibration)
            channels = channels / np.where(factors == 0, 1, factors)

        times = np.arange(design.pulses)[:, None] + radar.delays(design.channels)
        tones = np.exp(2j * np.pi * doppler[:, None, None] * times / design.dopplers)
        slow = tones * channels[:, None]
        fast = _along_range(cell + rng.uniform(-0.5, 0.5, count), design)
        if radar.range_doppler:
            slow = cubes.in_doppler(slow, design, axis=1)
        return cls(slow.astype(np.complex64), fast.astype(np.complex64), row, cell)

    def take(self, index: AnyArray) -> "Echoes":
        return Echoes(*(field[index] for field in self))


def _along_range(cells: Float[np.ndarray, " target"], design: Design) -> np.ndarray:
    """Unit echoes at these ranges, as the frames' last axis holds them."""
    radar = design.radar
    if not radar.holds_cells or design.has_independent_cells:
        return radar.echoes(design.samples, cells)
    fft = design.range_transform
    samples = fft.tones(np.sign(radar.slope or 1) * (cells + radar.first_range_bin))
    return cubes.in_range(samples, design) / (fft.weights.sum() if radar.compressed else 1)


def added(
    frames: Inexact[AnyArray, "frame pulse channel sample"],
    echoes: Echoes,
    amplitudes: Float[AnyArray, "frame target"],
) -> Inexact[AnyArray, "frame pulse channel sample"]:
    """The frames with echoes, whose leading axes are those of `amplitudes`."""
    slow = echoes.slow * amplitudes[..., None, None]
    total = (slow[..., None] * echoes.fast[:, :, None, None]).sum(1)
    return (frames + (total if np.iscomplexobj(frames) else total.real)).astype(frames.dtype)
