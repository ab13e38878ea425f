"""The exact probability that a Gaussian cell passes a threshold, given the estimate.

Whiten the cell by the estimate, and call its part along the steering vector a and the rest r. Then

    the AMF passes t       if |a|^2 > t
    Kelly's test passes t  if |a|^2 > odds (K + |r|^2),   odds = t / (1 - t)
    ACE passes t           if |a|^2 > odds |r|^2
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxcov import linalg
from jaxcov._autodiff.arithmetic import divide

# The Gauss-Legendre rule for Marcum's function. test_marcums_function pins its accuracy.
MARCUM_NODES = 16
MARCUM_REACH = 6.0  # the Gaussian beyond it holds 2e-17

# Newton's method converges quadratically, so a step this small, relatively, leaves its square.
NEWTON_TOLERANCE = 1e-4
MAX_NEWTON_STEPS = 100  # ten are usual


def gaussian_exceeds(
    threshold: Float[Array, "..."], variance: Float[Array, "..."]
) -> Float[Array, "..."]:
    """P(|a|^2 > threshold) for a ~ CN(0, variance)."""
    return jnp.exp(-threshold / variance)


def rician_exceeds(
    threshold: Float[Array, "..."], variance: Float[Array, "..."], mean_power: Float[Array, "..."]
) -> Float[Array, "..."]:
    """P(|a|^2 > threshold) for a ~ CN(m, variance) with |m|^2 = `mean_power`: Marcum's function.

    In units of the standard deviation, with m real, a must leave a circle of radius R. Given its
    imaginary part R sin(angle), the real part must pass R cos(angle) on either side.
    """
    radius = jnp.sqrt(threshold / variance)
    offset = jnp.sqrt(divide(mean_power, variance))[..., None]
    nodes, weights = np.polynomial.legendre.leggauss(MARCUM_NODES)
    half_span = jnp.arcsin(jnp.minimum(MARCUM_REACH / radius, 1))[..., None] / 2
    angles = half_span * (nodes + 1)
    height = radius[..., None] * jnp.sin(angles)
    half_chord = radius[..., None] * jnp.cos(angles)
    outside_chord = erfc(half_chord - offset) + erfc(half_chord + offset)
    integrand = jnp.exp(-(height**2)) * outside_chord * half_chord / math.sqrt(math.pi)
    probability = erfc(radius) + (integrand * half_span * weights).sum(-1)
    return jnp.where(jnp.isinf(radius), 0, jnp.minimum(probability, 1))


class _Newton(NamedTuple):
    steps: Int[Array, ""] | int
    root: Float[Array, "*batch P 1"]
    is_moving: Bool[Array, ""] | bool


def normalised_exceeds(
    root: Complex[Array, "*batch R N"],
    direction: Complex[Array, "*batch N"],
    odds: Float[Array, " P"],
    offset: Float[Array, "*#batch"],
) -> Float[Array, "*batch P"]:
    """P(|a|^2 > odds (offset + |r|^2)), for Kelly's test and ACE.

    The quadratic form |a|^2 - odds |r|^2 of a Gaussian cell has one positive eigenvalue mu, and
    others -l_j, so the probability is exp(-odds offset / mu) prod 1 / (1 + l_j / mu). Let the
    cell's covariance have eigenvalues b_j, whose vectors hold the shares p_j of the direction.
    Then mu solves sum p (b - mu) / (mu + odds b) = 0, and with q = b / mu the product is

        1 / (prod(1 + odds q) (1 + odds) sum p q / (1 + odds q)^2).

    So one decomposition serves every threshold.

    Args:
        root: Rows whose sum of r r^H is the covariance of the whitened cell.
        direction: The whitened steering vector, of any length.
        odds: t / (1 - t) for each threshold t.
        offset: K for Kelly's test, and 0 for ACE.
    """
    powers, vectors = linalg.principal(root)
    shares = linalg.squared(linalg.inner(linalg.unit_scale(direction[..., None, :]), vectors))
    is_blind = shares.sum(-1) == 0  # a singular estimate that holds none of the direction
    shares = jnp.where(is_blind[..., None], 1, shares)
    shares /= shares.sum(-1, keepdims=True)
    unit = powers[..., -1:]
    min_power = jnp.finfo(powers.dtype).eps ** 2  # stands for the zeros of a pseudo-inverse
    powers = jnp.maximum(divide(powers, unit), min_power)[..., None, :]

    mu = _positive_eigenvalue(powers, shares, odds[:, None])
    ratios = powers / mu
    stretched = odds[:, None] * ratios
    slope = (1 + odds) * (shares * ratios / (1 + stretched) / (1 + stretched)).sum(-1)
    exponent = odds * divide(offset[..., None], unit) / mu[..., 0] + jnp.log1p(stretched).sum(-1)
    return jnp.where(is_blind, 0, jnp.exp(-exponent - jnp.log(slope)))


def _positive_eigenvalue(
    powers: Float[Array, "*batch 1 N"],
    shares: Float[Array, "*batch 1 N"],
    odds: Float[Array, "P 1"],
) -> Float[Array, "*batch P 1"]:
    """The mu at which f = (1 + odds) sum p b / (mu + odds b) is 1.

    1 / f is concave in mu, so Newton's method on it climbs to the root from any start below. The
    harmonic mean of b is such a start.
    """

    def is_unfinished(state: _Newton) -> Bool[Array, ""]:
        return jnp.logical_and(state.is_moving, state.steps < MAX_NEWTON_STEPS)

    def advance(state: _Newton) -> _Newton:
        inverse = 1 / (state.root + odds * powers)
        excess = (shares * (powers - state.root) * inverse).sum(-1, keepdims=True)  # f - 1
        descent = (shares * (powers * inverse) * ((1 + odds) * inverse)).sum(-1, keepdims=True)
        step = (1 + excess) * excess / descent
        is_moving = (step > NEWTON_TOLERANCE * state.root).any()
        return _Newton(state.steps + 1, state.root + step, is_moving)

    harmonic_mean = 1 / (shares / powers).sum(-1, keepdims=True)
    start, _ = jnp.broadcast_arrays(harmonic_mean, odds)
    return jax.lax.while_loop(is_unfinished, advance, _Newton(0, start, True)).root
