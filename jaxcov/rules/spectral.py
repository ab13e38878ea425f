"""The spectral-norm rule in closed form (Aubry, De Maio and Pallotta, Theorem III.5)."""

import jax.numpy as jnp

from jaxcov.rules.bounds import Clipped, Scalar, Vector, clip, exceeds, share_ties


def spectral(d: Vector, sigma2: Scalar, kappa: Scalar, resolution: float) -> Clipped:
    """The paper's five cases in two: the top comes down by as much as the bottom goes up."""
    shared = share_ties(d, resolution)
    bottom, top = shared[0], shared[-1]
    trimmed = jnp.where(bottom < sigma2, top - (sigma2 - bottom), top)
    lifted = trimmed > kappa * sigma2
    step = 1 / jnp.where(lifted, kappa, 1)
    balanced = top / (1 + step) + bottom / (1 + step)
    feasible = bottom >= top * step
    ceiling = jnp.where(
        lifted, jnp.where(feasible, top, balanced), jnp.where(trimmed > sigma2, trimmed, sigma2)
    )
    floor = jnp.where(lifted, ceiling * step, sigma2)
    return clip(d, floor, ceiling, d < floor, exceeds(d, ceiling))
