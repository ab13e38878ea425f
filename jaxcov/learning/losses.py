"""Losses of a `Covariance`, each averaged over its batch. Lower is better."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

from jaxcov import checks, linalg
from jaxcov._core.covariance import CovarianceLike, as_covariance
from jaxcov.detection import Detector, amf, mvdr
from jaxcov.simulation import Scenario

Scalar = Float[Array, ""]
TINY = 1e-30


def sinr_loss_db(
    cov: CovarianceLike, steering: Inexact[ArrayLike, "A N"], truth: Scenario
) -> Scalar:
    """How many dB the estimate's weights lose against the best ones, averaged over `steering`.

    `truth` is one scene, or one for each batch element; `Scenario(M)` wraps a known covariance.
    """
    ratio = truth.sinr(cov, steering) / truth.best_sinr(steering)
    return -10 * jnp.log10(ratio + TINY).mean()


def detection_loss(
    cov: CovarianceLike,
    absent: Inexact[ArrayLike, "*batch N"],
    present: Inexact[ArrayLike, "*batch N"],
    steering: Inexact[ArrayLike, "A N"],
    *,
    pfa: float = 1e-2,
    detector: Detector = amf,
    shared: int | tuple[int, ...] = (),
) -> Scalar:
    """A smooth miss probability, for cells without and with a target.

    Each statistic is the largest over `steering`. Each scene has its own threshold for `pfa`.

    Args:
        shared: The batch axes along which cells come from one scene. Their threshold is the mean
            level of the highest `pfa` of them, so they should hold several times 1 / pfa cells.
            With none, each cell is a scene, whose threshold is the multiple of its target-free
            statistic that an exponential distribution would give. That cannot see an estimate's
            scale vary within a scene, and is least noisy if `present` is `absent` plus the target.
    """
    checks.check_probability("pfa", pfa)
    checks.check_detector(detector)
    cov, steering = as_covariance(cov), jnp.atleast_2d(steering)
    null, target = (
        jnp.log(detector(cov, jnp.asarray(cell), steering).max(-1) + TINY)
        for cell in (absent, present)
    )
    if shared == ():
        return jax.nn.sigmoid(2 * (null + math.log(-math.log(pfa)) - target)).mean()
    axes = np.lib.array_utils.normalize_axis_tuple(shared, null.ndim, "shared")
    null = jnp.moveaxis(null, axes, range(-len(axes), 0))
    null = null.reshape(*null.shape[: null.ndim - len(axes)], -1)
    threshold = jax.lax.top_k(null, max(round(pfa * null.shape[-1]), 1))[0].mean(-1)
    return jax.nn.sigmoid(4 * (jnp.expand_dims(threshold, axes) - target)).mean()


def held_out_loss(
    cov: CovarianceLike,
    cells: Inexact[ArrayLike, "*batch H N"],
    steering: Inexact[ArrayLike, "A N"] | None = None,
) -> Scalar:
    """A loss from recorded cells that the estimate has not seen, with no truth and no labels.

    Alone, it is their Gaussian negative log likelihood per channel. With `steering` it is the dB
    of their power through the MVDR weights, which tracks the SINR loss up to a constant.
    """
    cov, cells = as_covariance(cov), checks.as_inexact(cells)
    if steering is None:
        return (cov.logdet() + cov.quadratic(cells).mean(-1)).mean() / cells.shape[-1]
    residue = linalg.power(mvdr(cov, jnp.atleast_2d(steering)), cells) / cells.shape[-2]
    return 10 * jnp.log10(residue + jnp.finfo(residue.dtype).tiny).mean()
