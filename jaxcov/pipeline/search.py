"""The best steering vector in each range-Doppler cell, interpolated between the grid's points."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from jaxcov import linalg
from jaxcov._autodiff.arithmetic import divide
from jaxcov.pipeline.geometry import Grid

Map = Float[Array, "frame doppler range"]


class FilterOutput(NamedTuple):
    """What a filter finds in each cell x, at its best steering vector s.

    M is the interference's covariance, which the conventional beamformer takes to be I.
    """

    statistic: Map  # the detector's value; without a detector, the AMF's
    matched: Map  # |s^H M^-1 x|^2 / (s^H M^-1 s)
    gain: Map  # s^H M^-1 s
    energy: Map  # x^H M^-1 x
    elevation: Map  # of s, in the grid's coordinates
    azimuth: Map
    doppler_offset: Map  # of s from the middle of the bin, where pulses are adapted over

    @property
    def residual(self) -> Map:
        """The whitened energy that the steering vector does not explain."""
        return (self.energy - self.matched).clip(min=0)


class Scores(NamedTuple):
    """The first four fields of `FilterOutput`, for every steering vector."""

    statistic: Array
    matched: Array
    gain: Array
    energy: Array


def best_direction(
    solved: Complex[Array, "block cell N"],
    gain: Float[Array, "#block direction"],
    grid: Grid,
    cells: Complex[Array, "block cell N"] | None = None,
) -> FilterOutput:
    """The AMF's peak over direction, from M^-1 x and, unless M = I, the cells x."""
    beams = linalg.Beams(grid.beams, grid.opposites(), grid.neighbours().T)
    best = linalg.best_beam(beams, solved, gain, cells)
    values = jnp.unstack(best.powers, axis=1)
    elevation, azimuth = _interpolated(best.direction, values, grid)
    return FilterOutput(
        statistic=values[0],
        matched=values[0],
        gain=best.gain,
        energy=best.energy,
        elevation=elevation,
        azimuth=azimuth,
        doppler_offset=jnp.zeros_like(azimuth),
    )


def best_in_each_bin(scores: Scores, steps: int, grid: Grid) -> FilterOutput:
    """The statistic's peak in each Doppler bin, which holds `steps` of the searched Dopplers.

    The scores are (frame, range, searched Doppler, direction).
    """
    frames, cells, dopplers, directions = scores.statistic.shape
    bins = dopplers // steps
    best = scores.statistic.reshape(frames, cells, bins, -1).argmax(-1).astype(jnp.int32)
    step, direction = jnp.divmod(best, directions)
    doppler = step + steps * jnp.arange(bins, dtype=jnp.int32)[None, None]

    def at(table: Array, doppler: Array = doppler, direction: Array = direction) -> Map:
        flat = table.reshape(frames, cells, -1)
        index = doppler * directions + direction
        return jnp.take_along_axis(flat, index, -1, mode="promise_in_bounds").mT

    values = [
        at(scores.statistic, direction=jnp.asarray(neighbour)[direction])
        for neighbour in grid.neighbours()
    ]
    elevation, azimuth = _interpolated(direction.mT, values, grid)
    slower, faster = (at(scores.statistic, (doppler + turn) % dopplers) for turn in (-1, 1))
    between = _vertex(values[0], slower, faster)
    return FilterOutput(
        statistic=values[0],
        matched=at(scores.matched),
        gain=at(scores.gain),
        energy=at(scores.energy),
        elevation=elevation,
        azimuth=azimuth,
        doppler_offset=(step.mT.astype(between.dtype) + between - (steps - 1) / 2) / steps,
    )


def _interpolated(
    best: Int[Array, "..."], values: Sequence[Array], grid: Grid
) -> tuple[Array, Array]:
    """The grid's coordinates of a peak, from the values at `Grid.neighbours`."""
    position = [part.astype(values[0].dtype) for part in jnp.divmod(best, grid.azimuth.points)]
    for i, axis in enumerate(grid.searched):
        position[axis] += _vertex(values[0], values[2 * i + 1], values[2 * i + 2])
    return grid.elevation.value(position[0]), grid.azimuth.value(position[1])


def _vertex(middle: Array, before: Array, after: Array) -> Array:
    """Where the parabola through three evenly spaced values peaks, within half a step."""
    before = divide(before, middle)
    after = divide(after, middle)
    curvature = jnp.maximum(2 - (before + after), 0)
    return jnp.clip(divide(after - before, 2 * curvature), -0.5, 0.5)
