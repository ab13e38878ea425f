"""`Mode`: what the stages and `fit` ask of a way to adapt."""

import abc
import dataclasses
import functools
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Complex, Float, PyTree

from jaxcov import linalg
from jaxcov._core.covariance import Covariance
from jaxcov.detection import Detector
from jaxcov.pipeline.geometry import Grid
from jaxcov.pipeline.layout import Layout
from jaxcov.pipeline.radar import AnyArray
from jaxcov.pipeline.search import FilterOutput, Scores


@dataclasses.dataclass(frozen=True, kw_only=True)
class Search(Layout, abc.ABC):
    """The part of a `Design` that a mode reads: what is searched for in each cell.

    Attributes:
        detector: None for the receiver's own statistic, between the AMF and ACE.
        steps: Steering vectors in each Doppler bin, where pulses are adapted over.
        scale_free: An estimate only places the nulls, and the CFAR alone follows the noise's level.
    """

    angles: int | None = None
    detector: Detector | None = None
    steps: int = 1
    scale_free: bool = False

    @property
    @abc.abstractmethod
    def directions_per_beamwidth(self) -> int:
        """How finely angles are searched."""

    @functools.cached_property
    def grid(self) -> Grid:
        if self.radar.positions is None:
            positions = self.radar.spacing * np.arange(self.channels)[:, None]
        else:
            positions = np.array(self.radar.positions)
        return Grid.of(positions, self.directions_per_beamwidth, self.angles)

    @property
    def beams(self) -> Complex[np.ndarray, "direction channel"]:
        """The spatial steering vector of each searched direction."""
        return self.grid.beams

    @property
    def has_azimuth(self) -> bool:
        return self.grid.azimuth.points > 1

    @property
    def has_elevation(self) -> bool:
        return self.grid.elevation.points > 1


class Mode(abc.ABC):
    """Lays out one design's snapshots and steering vectors, and searches over them."""

    words: ClassVar[str]  # for `describe`
    after_doppler_fft: ClassVar[bool]  # so the Doppler sidelobes are the taper's
    directions_per_beamwidth: ClassVar[int]

    def __init__(self, design: Search) -> None:
        self.design = design

    def check(self) -> None:  # noqa: B027
        """Raises ValueError if the design is too large for this mode."""

    @property
    @abc.abstractmethod
    def dimension(self) -> int:
        """N, the length of a snapshot."""

    @property
    @abc.abstractmethod
    def lines(self) -> int:
        """How many separate lines of snapshots along range a frame has."""

    @property
    @abc.abstractmethod
    def echo_gain(self) -> float:
        """The squared multiple of its steering vector that a unit echo puts in a snapshot."""

    @property
    @abc.abstractmethod
    def default_steps(self) -> int:
        """Dopplers to search in each bin. It is odd, so that the middle of the bin is one."""

    @abc.abstractmethod
    def snapshots(
        self,
        cells: Complex[AnyArray, "frame pulse channel range"],
        spectra: Complex[AnyArray, "frame doppler range channel"],
    ) -> Complex[AnyArray, "frame line range N"]:
        """From the range cells or their Doppler spectra, as JAX or NumPy arrays."""

    @abc.abstractmethod
    def snapshots_holding(
        self, marked: Bool[AnyArray, "frame doppler range"]
    ) -> Bool[AnyArray, "frame line range"]:
        """The snapshots that these range-Doppler cells are part of."""

    @abc.abstractmethod
    def steering_factors(
        self,
    ) -> tuple[Complex[np.ndarray, "doppler pulse"], Complex[np.ndarray, "doppler direction _"]]:
        """A steering vector is the Kronecker product of a temporal and a spatial factor."""

    @abc.abstractmethod
    def best(self, scores: PyTree) -> FilterOutput:
        """Maps from what `score` gave, once that is laid out as (frame, line, range, ...)."""

    @property
    def steering_count(self) -> int:
        """How many steering vectors each snapshot is tested against."""
        design = self.design
        return design.dopplers * design.steps * design.grid.size // self.lines

    @property
    def workspace(self) -> int:
        """How many numbers `score` holds for each covariance."""
        return self.steering_count * self.dimension

    def steering(self, dtype: DTypeLike) -> Complex[Array, "steering N"]:
        factors = [jnp.asarray(factor.astype(dtype)) for factor in self.steering_factors()]
        # The barrier keeps the compiler from working the whole product out, and storing it.
        temporal, spatial = jax.lax.optimization_barrier(factors)
        product = temporal[:, None, :, None] * spatial[:, :, None]
        return product.reshape(self.steering_count, -1)

    def score(self, cov: Covariance, cells: Complex[Array, "block cell N"]) -> PyTree:
        """Each block's cells against every steering vector: a tree of (block, cell, ...)."""
        solved = cov.solve(cells)
        outputs, gain = self.filter_bank(cov, solved)
        matched = linalg.matched(outputs, gain[:, None])
        statistic = matched
        if self.design.detector is not None:
            each_cell = jax.vmap(self.design.detector, (None, 1, None), 1)
            statistic = each_cell(cov, cells, self.steering(cells.dtype)).astype(gain.dtype)
        energy = (solved * cells.conj()).real.sum(-1, keepdims=True)
        return Scores(*jnp.broadcast_arrays(statistic, matched, gain[:, None], energy))

    def filter_bank(
        self, cov: Covariance, solved: Complex[Array, "block cell N"]
    ) -> tuple[Complex[Array, "block cell steering"], Float[Array, "block steering"]]:
        """s^H M^-1 x and s^H M^-1 s for every steering vector s, from the rows M^-1 x."""
        steering = self.steering(solved.dtype)
        return linalg.matmul(solved, steering.conj().T), cov.quadratic(steering)
