"""What phase noise and jitter add to a background.

They spread a strong echo over all Doppler bins, at and round its range. That is a ridge of the
noise's profile along range, which the neighbours in range do not show. A person's spread of Doppler
is a ridge too, but has no echo behind it that is strong enough, and so is left to be detected.

`output` is the filter whose background is wanted, and `beams` the conventional beamformer.
"""

import math

import jax.numpy as jnp

from jaxcov._autodiff.arithmetic import divide
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.search import FilterOutput, Map
from jaxcov.pipeline.stages.neighbours import (
    MAX_DOPPLER_BINS,
    RANGE_QUANTILE,
    Profile,
    along_doppler,
    along_range,
    beside,
    independent_bins,
    of_all,
)

MAX_SPREAD = 0.03  # of an echo's power: 10 degrees rms of phase noise, past any working radar
SIGMAS = 3.0  # standard errors by which a range must stand out
QUANTILE_ERROR = 1.6  # the relative standard error of a quantile of one exponential variate
BROAD_REACH = 4  # cells on each side that are pooled, to show a low, broad rise
CLEAR_QUANTILE = 0.4  # of the ranges are taken to hold no phase noise
# An exponential variate's 60% quantile is 1.8 times its 40% one, from which the profile comes. The
# rest allows for the profile's own error, and `tests/pipeline/test_ordinary.py` pins it.
WEIGHT = 2.0


def ridges(output: FilterOutput, beams: FilterOutput, design: Design) -> Profile:
    """For one channel or STAP: the profile where it stands out as phase noise could; else 0."""
    profile = along_doppler(output.statistic, design)
    usual = along_range(profile, design) * (1 + _chance(design))
    excess = jnp.clip(profile - usual, 0, profile * _explicable_share(beams, design))
    return jnp.where(excess > 0, usual + excess, 0)


def from_one_direction(output: FilterOutput, beams: FilterOutput, design: Design) -> Profile:
    """What an array's background must gain, as phase noise comes from its echo's direction alone.

    Its tail is then one beam's, which is longer than that of the best of many, for which the
    threshold is set. It shows as a rise of the profile that leaves the residual as it was.
    """
    profile = along_doppler(output.statistic, design)
    all_round = along_doppler(output.residual, design)
    ratio = divide(profile, all_round)
    rise = divide(ratio, of_all(ratio, CLEAR_QUANTILE)) - 1
    broad_rise = sum(beside(rise, BROAD_REACH, design)) / (2 * BROAD_REACH + 1)
    chance = _chance(design)
    stands_out = (rise > chance) | (broad_rise > chance / math.sqrt(BROAD_REACH))
    rise = jnp.where(stands_out, jnp.maximum(rise, broad_rise), 0)
    excess = profile * jnp.minimum(rise / (1 + rise), _explicable_share(beams, design))
    return excess * (WEIGHT * (_best_beam(design.channels) - _best_beam(1)))


def through_null(output: FilterOutput, beams: FilterOutput, design: Design) -> Map:
    """The same for cells whose best direction lies in a null of a scale-free adaptive filter.

    The null is as deep as the phase noise is in the training cells, and it is stronger here. If the
    conventional beamformer sees a power P, the statistic holds P times `passed`, the filter's
    relative gain, times the share that `leaks` through the null. Outside any null the filter's own
    profile shows the phase noise, so `in_null` fades this out.
    """
    passed = output.gain / design.channels
    # About the gain at the bottom of the null. On its sides, the square of their ratio leaks.
    trained_on = along_range(along_doppler(beams.statistic, design), design)
    bottom = divide(along_doppler(output.residual, design), trained_on)
    leaks = jnp.minimum(divide(bottom, passed), 1) ** 2
    in_null = jnp.maximum(1 - passed, 0)
    return from_one_direction(beams, beams, design) * passed * leaks * in_null


def _explicable_share(beams: FilterOutput, design: Design) -> Profile:
    """Of the profile at each range, the share that the strongest echo near it could cause."""
    power = beams.statistic
    # By index, as the derivative of `max` is NaN if a compiler rounds its argument twice, two ways.
    strongest = jnp.take_along_axis(power, power.argmax(-2, keepdims=True), -2)
    near = jnp.concatenate(beside(strongest, design.reach, design), -2)
    source = jnp.take_along_axis(near, near.argmax(-2, keepdims=True), -2)
    return divide(source * (MAX_SPREAD / design.pulses), along_doppler(power, design))


def _best_beam(channels: int) -> float:
    """In unit noise, the best of N beams is about the largest of N exponential variates."""
    return -math.log1p(-(RANGE_QUANTILE ** (1 / channels)))


def _chance(design: Design) -> float:
    """By what share of its usual value the profile of plain noise may rise."""
    looks = min(independent_bins(design) / 2, MAX_DOPPLER_BINS)
    error = QUANTILE_ERROR / (_best_beam(design.channels) * math.sqrt(looks))
    return SIGMAS * error
