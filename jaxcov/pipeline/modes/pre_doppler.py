"""What the modes share whose snapshots hold all the pulses, so that they search over Doppler."""

import abc
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxcov._autodiff.arithmetic import divide
from jaxcov.detection.windows import training_cells
from jaxcov.pipeline import search
from jaxcov.pipeline.modes.base import Mode
from jaxcov.pipeline.radar import AnyArray
from jaxcov.pipeline.search import FilterOutput, Scores

MAX_SHARE = 20  # times the even share: a target then raises its neighbours' mean by under 3 dB
NEAREST_CELLS = 12  # on each side: about those that a block leaves out of its training

Table = Float[Array, "frame range doppler direction"]


class PreDoppler(Mode):
    after_doppler_fft = False
    directions_per_beamwidth = 4  # loses under 0.25 dB, and each direction costs much more here

    @abc.abstractmethod
    def as_table(self, scores: Float[Array, "frame line range steering"]) -> Table:
        """One field of the scores, by searched Doppler and direction."""

    def steps_for(self, unpadded: int) -> int:
        """The odd number of steps that is as fine as so many to an unpadded FFT's bin."""
        return 2 * (math.ceil(unpadded / self.design.doppler_transform.padding) // 2) + 1

    def snapshots_holding(self, marked: AnyArray) -> AnyArray:
        frames, _, cells = marked.shape
        xp = marked.__array_namespace__()
        return xp.broadcast_to(marked.any(1, keepdims=True), (frames, self.lines, cells))

    def steering_factors(
        self,
    ) -> tuple[Complex[np.ndarray, "doppler pulse"], Complex[np.ndarray, "doppler 1 group"]]:
        """The tones, and for each the phase by which the later transmitters lag."""
        design = self.design
        within = (np.arange(design.steps) - (design.steps - 1) / 2) / design.steps
        bins = (design.doppler_bins[:, None] + within).ravel()
        tones = design.tones(bins)
        if design.remove_static:
            tones[abs(bins) <= 0.5 * design.doppler_transform.padding] = 0
        delays = design.radar.delays(self.dimension // design.pulses)
        return tones, np.exp(2j * np.pi * np.outer(bins / design.dopplers, delays))[:, None]

    def best(self, scores: Scores) -> FilterOutput:
        tables = Scores(*map(self.as_table, scores))
        if self.design.detector is None:
            tables = tables._replace(statistic=tables.statistic / self._persistence(tables))
        return search.best_in_each_bin(tables, self.design.steps, self.design.grid)

    def _persistence(self, tables: Scores) -> Table:
        """How many times its even share each steering vector holds in the nearest cells; 1 or more.

        Clutter that the filter cancels poorly comes back at the same Doppler and direction, cell
        after cell. Taking that out before the search leaves the bin's other directions their
        sensitivity.
        """
        design = self.design
        share = jnp.minimum(self.dimension * divide(tables.matched, tables.energy), MAX_SHARE)
        cell = np.arange(design.cells)
        reach = min(design.reach, NEAREST_CELLS) * design.range_stretch
        window = training_cells(cell, design.cells, reach, design.guard)
        # Each window is two runs of cells, whose sums are differences of one running sum.
        start = window[:, 0]
        stop = window[:, -1] + 1
        gap_start, gap_stop = np.clip([cell - design.guard, cell + design.guard + 1], start, stop)
        total = jnp.pad(jnp.cumsum(share, 1), [(0, 0), (1, 0), (0, 0), (0, 0)])
        sums = total[:, stop] - total[:, gap_stop] + total[:, gap_start] - total[:, start]
        return jnp.maximum(sums / (2 * reach), 1)
