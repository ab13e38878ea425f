"""From a filter's output to a level: how far each cell stands over its background.

`cfar="os"` and `"ca"` take the background from the neighbours in range. `"cross"` also looks along
Doppler, at the cell's own range:

                 D
                 D
    R R R R g g  x  g g R R R R     R: clutter, which lies along range in a Doppler bin
                 D                  D: the noise floor at this range, and phase noise
                 D
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcov._autodiff.arithmetic import divide
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.search import FilterOutput, Map
from jaxcov.pipeline.stages import empty, phase_noise
from jaxcov.pipeline.stages.neighbours import (
    Profile,
    along_doppler,
    along_range,
    beside,
    extended,
    has_doppler_arm,
    independent_bins,
    sliding,
)

Scalar = Float[Array, ""]

FLOOR_CELLS = 512  # that set the noise floor at one range, to about 0.3 dB for one channel
MIN_FLOOR_REACH = 8  # range cells on each side, so that a person does not lift the floor
NOISE_OVER_SHAPE = 1.8  # at most: the 60% quantile of one channel's noise over the 40% one
MAX_LIFT = 3.0  # the range window is not this much too low by chance, so its bin is just quiet
MIN_CLUTTER = 1.4  # times the floor: an array's neighbours in plain noise stay under this
CLUTTER_MARGIN = 1.5  # 1.8 dB, which is about what surrogates of ground clutter need
JAMMER_MARGIN = 1.1  # 0.4 dB, which is what surrogates of one or two jammers need

GAP_REACH = 2  # cells on each side: a Hann taper's main lobe ends there
RAYLEIGH_OVER_GAPS = 4.0  # the lowest of five tapered cells of Rayleigh clutter is this much down,
MAX_OVER_GAPS = 16.0  # and a whole window of them is hardly ever this much down

DYNAMIC_RANGE = 1e-11  # 110 dB under the strongest echo lies rounding error, not noise
MIN_POWER = 1e-30  # so that an empty cell is -300 dB


def conventional_level(beams: FilterOutput, design: Design) -> Map:
    """The conventional beamformer's power over its background."""
    if design.cfar == "none":
        return beams.statistic
    level = _background(beams, beams, True, design)
    rounding = DYNAMIC_RANGE * jax.lax.stop_gradient(beams.statistic).max((-2, -1), keepdims=True)
    return divide(beams.statistic, jnp.maximum(level, rounding))


def adaptive_level(
    output: FilterOutput, beams: FilterOutput, blend: Scalar, local: Scalar, design: Design
) -> Map:
    """The design's detector or, without one, a statistic between the AMF and ACE, normalised.

    That statistic is amf / (1 - blend + blend * residual). The residual is the cell's whitened
    energy off the steering vector, relative to the frame's: clutter that swells raises it, and a
    target does not. Near `blend` = 1 this orders cells as ACE does, but it is not bounded. It has
    the form of the likelihood ratio test for an inverse-Gamma texture.

    The background is the cell's own at `local` = 1, and the whole frame's at 0. `beams` is the
    conventional beamformer's output, which shows the strong echoes that the filter has nulled.
    """
    statistic = output.statistic
    if design.detector is None and design.dimension > 1:
        swell = divide(output.residual, typical(empty.with_zeros(output.residual, design)))
        statistic = divide(statistic, 1 - blend + blend * swell)
    if design.cfar == "none":
        return statistic
    # A bounded statistic is as high in a strong target's Doppler sidelobes as at its peak, so they
    # would pass for phase noise and hide it.
    is_power = (blend == 0) & (design.detector is None)
    own = _background(output._replace(statistic=statistic), beams, is_power, design)
    if design.scale_free and design.channels > 1 and has_doppler_arm(design):
        # Nulling a jammer lengthens the tail, so a threshold that was set without one would fail.
        nulling = along_doppler(abs(output.gain / design.channels - 1) + MIN_POWER, design)
        own *= jnp.minimum(1 + nulling, JAMMER_MARGIN)
        own += jnp.where(is_power, phase_noise.through_null(output, beams, design), 0)
    of_frame = typical(empty.with_zeros(statistic, design))
    return divide(statistic, local * own + (1 - local) * of_frame)


def typical(values: Map) -> Float[Array, "frame 1 1"]:
    """The geometric mean of each frame's positive values, which a few targets hardly move."""
    live = values > 0
    logs = jnp.log(jnp.where(live, values, 1)).sum((-2, -1), keepdims=True)
    count = live.sum((-2, -1), values.dtype, keepdims=True)
    return jnp.exp(divide(logs, count))


def decibels(power: Array) -> Array:
    return 10 * jnp.log10(jnp.maximum(power, MIN_POWER))


def _background(
    output: FilterOutput, beams: FilterOutput, with_phase_noise: Array | bool, design: Design
) -> Map:
    def of(statistic: Map) -> Map:
        return _of_live_cells(output._replace(statistic=statistic), beams, with_phase_noise, design)

    return empty.background(of, output.statistic, design)


def _of_live_cells(
    output: FilterOutput, beams: FilterOutput, with_phase_noise: Array | bool, design: Design
) -> Map:
    if design.cfar != "cross":
        return along_range(output.statistic, design)
    if not has_doppler_arm(design):
        return _between_reflectors(output.statistic, along_range(output.statistic, design), design)

    own = _arms(output.statistic, design)
    # A false alarm mostly comes where the range window is low by chance. The floor rests on many
    # more cells, so the greater of the two allows a threshold close to that of known noise.
    level = own.shape * jnp.clip(own.floor, own.neighbours, MAX_LIFT * own.neighbours)
    if design.channels == 1 or not design.mode.after_doppler_fft:
        ridges = jnp.where(with_phase_noise, phase_noise.ridges(output, beams, design), 0)
        level = jnp.maximum(level, own.floor * ridges)
    if design.channels == 1:
        return level

    if design.mode.after_doppler_fft and design.in_moving_clutter:
        # A bin with clutter has no such help, and its covariance is harder to estimate. It pays
        # for that itself, so that the threshold of the clear bins need not. In a room, what fills
        # a bin is echoes that the user came for, and the margin would only hide them.
        conventional = _arms(beams.statistic, design)
        clutter = divide(conventional.neighbours, MIN_CLUTTER * conventional.floor)
        level *= jnp.clip(clutter, 1, CLUTTER_MARGIN)
    one_way = phase_noise.from_one_direction(output, beams, design)
    return level + jnp.where(with_phase_noise, one_way, 0)


class _Arms(NamedTuple):
    shape: Profile  # of the noise along range, as the IF filter leaves it
    neighbours: Map  # in range, relative to that shape
    floor: Profile  # the same in the clear Doppler bins


def _arms(statistic: Map, design: Design) -> _Arms:
    shape = _smoothed(along_doppler(statistic, design), design)
    flattened = divide(statistic, shape)
    # Plain noise shows gaps by chance, so they take the level no lower than its own.
    plain = along_range(flattened, design)
    as_noise = jnp.minimum(plain, NOISE_OVER_SHAPE)
    neighbours = jnp.maximum(_between_reflectors(flattened, plain, design), as_noise)
    return _Arms(shape, neighbours, along_doppler(neighbours, design))


def _between_reflectors(values: Map, neighbours: Map, design: Design) -> Map:
    """The neighbours' level or, where there are deep gaps between them, the level of the gaps.

    Clutter fills every cell. A row of reflectors in one Doppler bin, such as a room's or a guard
    rail's, leaves gaps, and so they do not hide each other.
    """
    live = jnp.where(values == 0, jnp.inf, values)  # an empty cell is no gap
    lowest = functools.reduce(jnp.minimum, beside(live, GAP_REACH, design))
    gaps = along_range(jnp.where(values == 0, 0, lowest), design)
    return jnp.where(neighbours > MAX_OVER_GAPS * gaps, RAYLEIGH_OVER_GAPS * gaps, neighbours)


def _smoothed(profile: Profile, design: Design) -> Profile:
    """A running median, which keeps a slope and drops a narrow ridge."""
    stretch = design.range_stretch
    reach = max(math.ceil(FLOOR_CELLS / (2 * independent_bins(design))), MIN_FLOOR_REACH)
    reach = min(reach, design.cells // stretch - 1)
    # The upper of the two middle values, so that the cell on top of a step stays on top.
    upper_middle = (reach + 1) / (2 * reach)
    longer = extended(profile, reach * stretch, design)
    return sliding(longer, reach, 0, upper_middle, stretch)[..., reach * stretch : -reach * stretch]
