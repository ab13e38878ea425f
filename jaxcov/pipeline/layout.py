"""Lays a frame out for `scan`, according to the axes that are adapted over."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxcov.pipeline.radar import taper

MODES = "channels", "pulses", "both"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Layout:
    mode: str = dataclasses.field(metadata={"static": True})
    cube: Complex[np.ndarray, "rows R N"]
    steering: Complex[np.ndarray, "looks N"]
    conventional: Complex[np.ndarray, "looks N"]  # the fixed weights for the same looks
    angles_deg: Float[np.ndarray, " A"]  # NaN for a single channel

    def as_map(self, values: Float[Array, "rows R looks"]) -> Float[Array, "D R A"]:
        if self.mode == "both":
            return values.reshape(values.shape[1], -1, len(self.angles_deg)).swapaxes(0, 1)
        return values.swapaxes(0, 2) if self.mode == "pulses" else values


def doppler_bins(pulses: int) -> np.ndarray:
    return np.arange(pulses) - pulses // 2


def arrange(
    cells: Complex[np.ndarray, "P C R"], mode: str, window: str, angles: int | None, spacing: float
) -> Layout:
    """Whichever of pulse and channel is not adapted over goes through fixed filters first."""
    pulses, channels, length = cells.shape
    count = 1 if channels == 1 else angles or channels * (8 if mode == "channels" else 4)
    sines = 2 * doppler_bins(count) / count
    spatial = np.exp(2j * np.pi * spacing * np.outer(sines, np.arange(channels)))
    angles_deg = np.degrees(np.arcsin(sines)) + (np.nan if channels == 1 else 0)
    weights, beams = taper(window, pulses), spatial / channels**0.5
    if mode == "channels":
        bins = np.fft.fftshift(np.fft.fft(cells * weights[:, None, None], axis=0), 0)
        return Layout(mode, bins.swapaxes(1, 2), spatial, beams, angles_deg)
    temporal = np.exp(2j * np.pi * np.outer(doppler_bins(pulses) / pulses, np.arange(pulses)))
    if mode == "pulses":
        cube = (beams.conj() @ cells).transpose(1, 2, 0)
        return Layout(mode, cube, temporal, temporal * weights, angles_deg)
    if (size := pulses**2 * channels * count) > 2**25:
        raise ValueError(
            f"adapting over {pulses} pulses and {channels} channels together needs {size:,} "
            "steering entries; adapt over channels alone, or use fewer angles or pulses"
        )
    cube = cells.reshape(1, pulses * channels, length).swapaxes(1, 2)
    return Layout(
        mode, cube, np.kron(temporal, spatial), np.kron(temporal * weights, beams), angles_deg
    )
