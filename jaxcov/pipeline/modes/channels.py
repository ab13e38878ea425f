"""Adapting across the channels, in each bin of the Doppler FFT."""

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxcov import linalg
from jaxcov._autodiff.arithmetic import divide
from jaxcov._core.covariance import Covariance
from jaxcov.pipeline import search
from jaxcov.pipeline.modes.base import Mode
from jaxcov.pipeline.radar import AnyArray
from jaxcov.pipeline.search import FilterOutput, Scores


class AcrossChannels(Mode):
    words = "across channels"
    after_doppler_fft = True
    directions_per_beamwidth = 8  # loses under 0.06 dB between two of them

    @property
    def dimension(self) -> int:
        return self.design.channels

    @property
    def lines(self) -> int:
        return self.design.dopplers

    @property
    def echo_gain(self) -> float:
        return self.design.spectrum_gain

    @property
    def default_steps(self) -> int:
        return 1

    def snapshots(self, cells: AnyArray, spectra: AnyArray) -> AnyArray:
        return spectra

    def snapshots_holding(self, marked: AnyArray) -> AnyArray:
        return marked

    def steering_factors(self) -> tuple[np.ndarray, np.ndarray]:
        return np.ones((1, 1)), self.design.beams[None]

    def steering(self, dtype: DTypeLike) -> Array:
        return jnp.asarray(self.design.beams.astype(dtype))

    def score(self, cov: Covariance, cells: Array) -> FilterOutput | Scores:
        """For the AMF only the best direction is kept, which saves the table of all."""
        if self.design.detector is not None:
            return super().score(cov, cells)
        steering = self.steering(cells.dtype)
        gain = cov.quadratic(steering)
        solved = cov.solve(cells)
        if self.design.scale_free:
            # In white noise the filter is then the conventional one, with no error of estimation.
            noise = divide(jnp.full_like(gain[:, :1], self.dimension), gain.mean(-1, keepdims=True))
            gain = noise * gain
            solved = linalg.scaled(solved, noise[..., None])
        return search.best_direction(solved, gain, self.design.grid, cells)

    def best(self, scores: FilterOutput | Scores) -> FilterOutput:
        if isinstance(scores, FilterOutput):
            return scores
        by_range = Scores(*(table.swapaxes(1, 2) for table in scores))
        return search.best_in_each_bin(by_range, 1, self.design.grid)
