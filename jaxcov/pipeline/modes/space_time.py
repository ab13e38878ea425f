"""Adapting across pulses and channels together: full space-time adaptive processing (STAP)."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcov._core.covariance import Covariance
from jaxcov.pipeline.modes.pre_doppler import PreDoppler, Table
from jaxcov.pipeline.radar import AnyArray

MAX_STEERING_ENTRIES = 2**25  # 256 MiB in single precision
FINE_STEPS = 3  # Dopplers to a bin, which lose under 0.4 dB between two
ROUNDING = 8  # epsilons of the trace of M^-1: the error of a sum over its entries

_product = functools.partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)


class SpaceTime(PreDoppler):
    words = "across pulses and channels"

    def check(self) -> None:
        entries = self.steering_count * self.dimension
        if entries > MAX_STEERING_ENTRIES:
            raise ValueError(
                f"adapting over {self.design.pulses} pulses and {self.design.channels} channels "
                f"together needs {entries:,} steering entries; adapt over channels alone, or use "
                "fewer angles or pulses"
            )

    @property
    def dimension(self) -> int:
        return self.design.pulses * self.design.channels

    @property
    def lines(self) -> int:
        return 1

    @property
    def echo_gain(self) -> float:
        return self.design.range_gain

    @property
    def default_steps(self) -> int:
        """The fine search, while it stays well inside the limit."""
        steps = self.steps_for(FINE_STEPS)
        entries = steps * self.design.dopplers * self.design.grid.size * self.dimension
        return steps if entries <= MAX_STEERING_ENTRIES // 4 else 1

    @property
    def workspace(self) -> int:
        return self.dimension**2 if self.design.detector is None else super().workspace

    def snapshots(self, cells: AnyArray, spectra: AnyArray) -> AnyArray:
        return cells.reshape(len(cells), 1, self.dimension, -1).mT

    def steering_factors(self) -> tuple[np.ndarray, np.ndarray]:
        tones, lags = super().steering_factors()
        return tones, lags * self.design.beams

    def filter_bank(self, cov: Covariance, solved: Array) -> tuple[Array, Array]:
        """Sums over pulses first and channels then, which is a tenth of the work of whole vectors.

        Indices: i block, b cell, p and q pulse, c and d channel, f Doppler, a direction.
        """
        temporal, spatial = (factor.astype(solved.dtype) for factor in self.steering_factors())
        blocks, cells, n = solved.shape
        split = self.design.pulses, self.design.channels
        filtered = _product("ibpc,fp->fibc", solved.reshape(blocks, cells, *split), temporal.conj())
        outputs = _product("fibc,fac->ibfa", filtered, spatial.conj())

        inverse = cov.solve(np.eye(n, dtype=solved.dtype))
        lags = temporal[:, :, None] * temporal.conj()[:, None]
        reduced = _product("ipcqd,fpq->ficd", inverse.reshape(blocks, *split, *split), lags)
        gain = _product("ficd,fac,fad->ifa", reduced, spatial, spatial.conj()).real
        # The terms of that sum cancel in a deep notch, so it is kept above their rounding error.
        trace = jnp.trace(inverse, axis1=1, axis2=2).real
        rounding = ROUNDING * float(jnp.finfo(gain.dtype).eps) * trace
        gain = jnp.maximum(gain.reshape(blocks, -1), rounding[:, None])
        return outputs.reshape(blocks, cells, -1), gain

    def as_table(self, scores: Array) -> Table:
        return scores.reshape(len(scores), self.design.cells, -1, self.design.grid.size)
