"""The best look in each range-Doppler cell, interpolated between the grid's points."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from jaxcov import linalg
from jaxcov._autodiff.arithmetic import divide
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.geometry import Grid

Values = Float[Array, "F D R"]


class Looks(NamedTuple):
    """What a filter finds in each cell, at its best look s. M is I for the fixed beams."""

    statistic: Values
    matched: Values  # |s^H M^-1 x|^2 / (s^H M^-1 s)
    gain: Values  # s^H M^-1 s
    energy: Values  # x^H M^-1 x
    up: Values  # the look, in the grid's coordinates
    across: Values
    offset: Values  # and its Doppler from the middle of the bin, where pulses are adapted over


def fixed_beams(spectra: Complex[Array, "F D R C"], design: Design) -> Looks:
    beams = jnp.asarray(design.beams.astype(spectra.dtype))
    gain = jnp.full((1, len(beams)), design.channels, spectra.real.dtype)
    rows = spectra.reshape(-1, *spectra.shape[-2:])
    looks = best_angle(rows, rows, beams, gain, design.grid)
    return Looks(*(values.reshape(spectra.shape[:-1]) for values in looks))


def best_angle(
    cells: Complex[Array, "I B N"],
    solved: Complex[Array, "I B N"],
    steering: Complex[Array, "A N"],
    gain: Float[Array, "#I A"],
    grid: Grid,
) -> Looks:
    """The AMF's peak over angle, from x and M^-1 x. The table of all angles is never stored."""
    weights = divide(jnp.ones_like(gain), gain)
    index = linalg.strongest(solved, steering[None], weights)
    around = jnp.asarray(grid.neighbours()).T.at[index].get(mode="promise_in_bounds")
    items = jnp.arange(len(gain), dtype=index.dtype)[:, None, None]
    near = steering.at[around].get(mode="promise_in_bounds")
    gains = gain.at[items, around].get(mode="promise_in_bounds")
    output = (near.conj() * solved[:, :, None]).sum(-1)
    values = jnp.unstack(matched(output, gains), axis=-1)
    energy = (solved * cells.conj()).real.sum(-1)
    up, across = _direction(index, values, grid)
    return Looks(values[0], values[0], gains[..., 0], energy, up, across, jnp.zeros_like(up))


def best_of(tables: list[Float[Array, "F R fine A"]], design: Design) -> Looks:
    """The peak in each Doppler bin of the first of four tables, the leading fields of `Looks`."""
    frames, length, fine, angles = tables[0].shape
    flat = [table.reshape(frames, length, -1) for table in tables]
    within = tables[0].reshape(frames, length, design.pulses, -1).argmax(-1).astype(jnp.int32)
    step, angle = jnp.divmod(within, angles)
    row = step + design.steps * jnp.arange(design.pulses, dtype=jnp.int32)[None, None]

    def at(table: Array, row: Array, angle: Array) -> Array:
        return jnp.take_along_axis(table, row * angles + angle, -1, mode="promise_in_bounds").mT

    values = [at(flat[0], row, jnp.asarray(near)[angle]) for near in design.grid.neighbours()]
    between = _vertex(values[0], *(at(flat[0], (row + turn) % fine, angle) for turn in (-1, 1)))
    offset = (step.mT.astype(between.dtype) + between - (design.steps - 1) / 2) / design.steps
    rest = (at(table, row, angle) for table in flat[1:])
    return Looks(values[0], *rest, *_direction(angle.mT, values, design.grid), offset)  # type: ignore[call-arg]


def matched(output: Array, gain: Array) -> Array:
    """|output|^2 / gain, in an order that holds for powers in watts."""
    live = gain != 0
    scale = jnp.where(live, jax.lax.rsqrt(jnp.where(live, gain, 1)), 0)
    return linalg.squared(linalg.scaled(output, scale))


def _direction(
    index: Int[Array, "..."], values: Sequence[Array], grid: Grid
) -> tuple[Array, Array]:
    """The grid's coordinates of a peak, from the values at `Grid.neighbours`."""
    steps = [part.astype(values[0].dtype) for part in jnp.divmod(index, grid.across.points)]
    for i, axis in enumerate(grid.searched):
        steps[axis] += _vertex(values[0], values[2 * i + 1], values[2 * i + 2])
    return grid.up.value(steps[0]), grid.across.value(steps[1])


def _vertex(middle: Array, before: Array, after: Array) -> Array:
    """Where the parabola through three evenly spaced values peaks, within half a step."""
    before, after = divide(before, middle), divide(after, middle)
    return jnp.clip(divide(after - before, jnp.maximum(4 - 2 * (before + after), 0)), -0.5, 0.5)
