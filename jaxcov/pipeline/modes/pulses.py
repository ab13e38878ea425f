"""Adapting across the pulses, in each conventional beam."""

import jax
import numpy as np
from jaxtyping import Array

from jaxcov import linalg
from jaxcov.pipeline.modes.pre_doppler import PreDoppler, Table
from jaxcov.pipeline.radar import AnyArray


class AcrossPulses(PreDoppler):
    """Under TDM-MIMO each transmitter's beam stays apart, as its lag depends on the Doppler."""

    words = "across pulses"

    @property
    def dimension(self) -> int:
        return self.design.pulses * self.design.radar.transmitters

    @property
    def lines(self) -> int:
        return self.design.grid.size

    @property
    def echo_gain(self) -> float:
        return self.design.range_gain * self.design.channels / self.design.radar.transmitters

    @property
    def default_steps(self) -> int:
        return self.steps_for(5)  # an untapered filter then loses under 0.15 dB between two

    def snapshots(self, cells: AnyArray, spectra: AnyArray) -> AnyArray:
        frames, pulses, channels, length = cells.shape
        transmitters = self.design.radar.transmitters
        receivers = channels // transmitters
        weights = self.design.beams.conj().reshape(-1, transmitters, receivers).swapaxes(0, 1)
        weights = (weights / receivers**0.5).astype(cells.dtype)[None, None]
        matmul = linalg.matmul if isinstance(cells, jax.Array) else np.matmul
        beams = matmul(weights, cells.reshape(frames, pulses, transmitters, receivers, length))
        return beams.transpose(0, 3, 4, 1, 2).reshape(frames, self.lines, length, self.dimension)

    def as_table(self, scores: Array) -> Table:
        return scores.transpose(0, 2, 3, 1)
