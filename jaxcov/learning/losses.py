"""Losses of a `Covariance`, each averaged over its batch. Lower is better."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

from jaxcov import checks, linalg
from jaxcov.covariance import CovarianceLike, as_covariance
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
) -> Scalar:
    """A smooth miss probability, for cells without and with a target.

    The threshold is the mean level of the highest `pfa` of the target-free statistics, so the
    batch should hold several times 1 / pfa cells. Each statistic is the largest over `steering`.
    """
    checks.check_probability("pfa", pfa)
    cov = as_covariance(cov)
    null, target = (
        jnp.log(detector(cov, jnp.asarray(cell), jnp.atleast_2d(steering)).max(-1) + TINY).ravel()
        for cell in (absent, present)
    )
    threshold = jax.lax.top_k(null, max(round(pfa * null.size), 1))[0].mean()
    return jax.nn.sigmoid(4 * (threshold - target)).mean()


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
