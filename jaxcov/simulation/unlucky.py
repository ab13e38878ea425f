"""Training snapshots that are unlucky far more often than by chance, and weights that undo that.

Rare false alarms come from the rare estimates that are far too low in some direction. Whitened
snapshots are made so in three ways, each by a factor c from a ladder:

- What is left of the steering direction's energy, once the other directions have predicted it, is
  scaled by c. With many snapshots, this is how alarms come about.
- The least eigenvalue of their sample covariance is scaled by c, as alarms need with K near N.

- The same is done within the span of the strong interference and the steering vector. An estimator
  with a floor is misled by little else.

All have exact densities, so the weighted mean is unbiased for any estimator. Half of the trials
are left as they were drawn, so that no weight is over 2.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, UInt32

from jaxcov import linalg
from jaxcov.simulation import random
from jaxcov.simulation.cells import Scene
from jaxcov.simulation.scenario import Scenario, is_singular

White = Complex[Array, "trials K N"]

RUNGS = 24  # of the ladder; neighbours then overlap for any K and N
DEEPEST_RATE = 1e-16  # the lowest rung is about this unlikely by chance,
MIN_FACTOR = 1e-9  # and no lower than leaves an eigenvalue that double precision resolves
WAYS = 3
MIN_STRONG_RATIO = 10  # of an eigenvalue to the least, for it to count as strong interference


class _Weakness(NamedTuple):
    """The snapshots' coordinate along `filter` has this `energy`, and moves along `direction`."""

    energy: Float[Array, " trials"]
    freedom: int  # L: the energy has the density e^(L - 1) exp(-e), but for the `other_eigenvalues`
    filter: Complex[Array, "trials N"]
    direction: Complex[Array, "trials N"]
    other_eigenvalues: Float[Array, "trials other"]


def strong_span(scene: Scene) -> Complex[np.ndarray, "R N"]:
    """Orthonormal rows, of which the first is the whitened steering vector."""
    values, vectors = np.linalg.eigh(_training(scene).covariance)
    steering = vectors @ (vectors.conj().T @ scene.steering[0] / np.sqrt(values))
    strong = vectors[:, values > MIN_STRONG_RATIO * values[0]]
    return np.linalg.qr(np.column_stack([steering, strong])).Q.T


def can_draw(scene: Scene, snapshot_count: int) -> bool:
    """Whether the snapshots are Gaussian, and enough to have no eigenvalue of zero."""
    training = _training(scene)
    is_regular = not is_singular(training) and np.asarray(training.kappa).item() > 0
    return training.texture is None and is_regular and snapshot_count >= scene.steering.shape[-1]


def draw(
    scene: Scene, span: Complex[Array, "R N"], trials: UInt32[Array, " trials"], snapshot_count: int
) -> tuple[Complex[Array, "trials K N"], Float[Array, " trials"]]:
    """The snapshots, and each trial's weight: its true density over the one it was drawn with."""
    dimension = scene.steering.shape[-1]
    key = random.substream(jnp.asarray(scene.key_words), random.UNLUCKY_SUBSTREAM)
    drawn = random.complex_normal(key, trials, snapshot_count + 1, dimension)
    white = drawn[:, 1:]
    uniform = jnp.exp(-linalg.squared(drawn[:, 0, 0]))
    choice = (2 * WAYS * RUNGS * uniform).astype(int)  # the upper half choose nothing

    for way, weakness in enumerate(_weaknesses(white, span)):
        ladder = jnp.asarray(_ladder(weakness.freedom))
        factor = jnp.where(choice // RUNGS == way, ladder[choice % RUNGS], 1)
        change = linalg.scaled(weakness.direction, jnp.sqrt(factor)[:, None] - 1)
        white += linalg.inner(white, weakness.filter[:, None]) * change[:, None]

    log_ratios = jnp.concatenate([*map(_log_density_ratios, _weaknesses(white, span))], 1)
    log_mean_ratio = jax.nn.logsumexp(log_ratios, 1) - math.log(WAYS * RUNGS)
    snapshots = linalg.combine(white, jnp.asarray(_training(scene).root))
    return snapshots, 2 * jax.nn.sigmoid(-log_mean_ratio)


def _training(scene: Scene) -> Scenario:
    return scene.scenario if scene.secondary is None else scene.secondary


def _ladder(freedom: int) -> Float[np.ndarray, " rung"]:
    """An energy with L degrees of freedom is c of its mean at a rate near (c exp(1 - c))^L."""
    rarity = -math.log(DEEPEST_RATE) / freedom
    lowest = max(math.exp(-rarity - math.sqrt(2 * rarity)), MIN_FACTOR)
    return np.geomspace(1, lowest, RUNGS + 1)[1:]


def _weaknesses(white: White, span: Complex[Array, "R N"]) -> list[_Weakness]:
    _, count, dimension = white.shape
    freedom = count - dimension + 1
    values, vectors = linalg.principal(white)
    solved = linalg.filtered(vectors, 1 / values, span[:1])[:, 0]
    unpredicted = 1 / (solved * span[:1].conj()).sum(-1).real
    residual = linalg.scaled(solved, unpredicted[:, None])

    span_values, span_vectors = linalg.principal(linalg.inner(white, span))
    least_in_span = linalg.matmul(span_vectors[:, 0], span)
    span_freedom = count - len(span) + 1
    return [
        _Weakness(unpredicted, freedom, residual, span[:1], values[:, :0]),
        _Weakness(values[:, 0], freedom, vectors[:, 0], vectors[:, 0], values[:, 1:]),
        _Weakness(
            span_values[:, 0], span_freedom, least_in_span, least_in_span, span_values[:, 1:]
        ),
    ]


def _log_density_ratios(found: _Weakness) -> Float[Array, "trials rung"]:
    """Of the snapshots under each rung, over their true density.

    Eigenvalues repel one another by the square of each gap, and the least must have been the least
    before it was scaled.
    """
    factors = jnp.asarray(_ladder(found.freedom))[None]
    energy = found.energy[:, None]
    originals = energy / factors
    others = found.other_eigenvalues[..., None]
    gap_ratios = jnp.maximum(others - originals[:, None], 0) / (others - energy[:, None])
    repulsion = 2 * jnp.log(gap_ratios).sum(1)
    return energy - originals - found.freedom * jnp.log(factors) + repulsion
