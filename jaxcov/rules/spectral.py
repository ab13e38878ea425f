"""The spectral-norm rule in closed form (Aubry, De Maio and Pallotta, Theorem III.5)."""

import jax.numpy as jnp

from jaxcov.rules.bounds import Clipped, Scalar, Vector, clip, exceeds, share_ties, times_kappa


def spectral(eigenvalues: Vector, sigma2: Scalar, kappa: Scalar, resolution: float) -> Clipped:
    """The paper's five cases in two: the top comes down by as much as the bottom goes up."""
    shared = share_ties(eigenvalues, resolution)
    bottom = shared[0]
    top = shared[-1]

    # With the floor at sigma2, this is the ceiling. If kappa forbids it, the floor must be lifted.
    trimmed_top = jnp.where(bottom < sigma2, top - (sigma2 - bottom), top)
    lifted = trimmed_top > times_kappa(sigma2, kappa)

    # Lifted, the two moves are equal where top - ceiling = ceiling / kappa - bottom.
    inverse_kappa = 1 / jnp.where(lifted, kappa, 1)
    balanced_top = top / (1 + inverse_kappa) + bottom / (1 + inverse_kappa)
    is_feasible = bottom >= top * inverse_kappa
    lifted_ceiling = jnp.where(is_feasible, top, balanced_top)
    resting_ceiling = jnp.where(trimmed_top > sigma2, trimmed_top, sigma2)

    ceiling = jnp.where(lifted, lifted_ceiling, resting_ceiling)
    floor = jnp.where(lifted, ceiling * inverse_kappa, sigma2)
    return clip(eigenvalues, floor, ceiling, eigenvalues < floor, exceeds(eigenvalues, ceiling))
