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
MIN_RATIO = 1e-30  # added before a logarithm, so that a ratio of 0 gives a finite loss

# A miss counts as sigmoid(steepness * log(threshold / statistic)). Both values are choices. The
# gentler goes with the noisier threshold, which rests on a single cell.
OWN_THRESHOLD_STEEPNESS = 2
SHARED_THRESHOLD_STEEPNESS = 4


def sinr_loss_db(
    cov: CovarianceLike, steering: Inexact[ArrayLike, "A N"], truth: Scenario
) -> Scalar:
    """How many dB of SINR the estimate's weights lose against the best ones.

    That is -10 log10(|w^H s|^2 / ((w^H M w) (s^H M^-1 s))), for the weights w = estimate^-1 s and
    the true covariance M. It is blind to the estimate's scale.

    Args:
        cov: The estimates.
        steering: Rows s.
        truth: One scene, or one for each batch element. `Scenario(M)` wraps a known covariance.

    Returns:
        The mean of the losses in dB, over the batch and the steering vectors.

    Raises:
        ValueError: If `cov` is not a covariance, or the steering vectors are not of length N.

    Examples:
        >>> truth = Scenario(np.diag([1.0, 9.0]))
        >>> round(float(sinr_loss_db(jnp.eye(2), jnp.ones((1, 2)), truth)), 1)
        4.4
    """
    achieved, best = jnp.broadcast_arrays(truth.sinr(cov, steering), truth.best_sinr(steering))
    ratio = achieved / best
    return -10 * jnp.log10(ratio + MIN_RATIO).mean()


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
    """A smooth probability of missing a target, at each scene's own threshold for `pfa`.

    A cell's statistic is its largest over `steering`. It counts as missed by a sigmoid of
    log(threshold / statistic).

    Args:
        cov: The estimates, one for each pair of cells.
        absent: Cells without a target, which set the thresholds.
        present: Cells with a target.
        steering: The steering vectors that the detector searches, as rows.
        pfa: The false-alarm rate.
        detector: `amf`, `kelly`, `ace`, or a function with their signature.
        shared: The batch axes along which cells come from one scene. Their threshold is the mean
            level of the highest `pfa` of them, so they should hold several times 1 / pfa cells.
            With none, each cell is a scene, whose threshold is the multiple of its target-free
            statistic that an exponential distribution would give. That cannot see an estimate's
            scale vary within a scene, and is least noisy if `present` is `absent` plus the target.

    Returns:
        The mean over the batch, from 0 to 1.

    Raises:
        ValueError: If `pfa` is not between 0 and 1, or the shapes or `shared` do not fit.
        TypeError: If `detector` is not a function.
    """
    checks.check_probability("pfa", pfa)
    checks.check_detector(detector)
    estimate = as_covariance(cov)
    rows = jnp.atleast_2d(steering)

    def log_statistic(cells: Inexact[ArrayLike, "*batch N"]) -> Float[Array, "*batch"]:
        return jnp.log(detector(estimate, jnp.asarray(cells), rows).max(-1) + MIN_RATIO)

    log_absent = log_statistic(absent)
    log_present = log_statistic(present)
    if shared == ():
        # An exponential statistic passes -log(pfa) times its mean with probability pfa.
        log_threshold = log_absent + math.log(-math.log(pfa))
        steepness = OWN_THRESHOLD_STEEPNESS
    else:
        log_threshold = _mean_of_highest(log_absent, pfa, shared)
        steepness = SHARED_THRESHOLD_STEEPNESS
    return jax.nn.sigmoid(steepness * (log_threshold - log_present)).mean()


def held_out_loss(
    cov: CovarianceLike,
    cells: Inexact[ArrayLike, "*batch H N"],
    steering: Inexact[ArrayLike, "A N"] | None = None,
) -> Scalar:
    """A loss from recorded cells that the estimate M has not seen, with no truth and no labels.

    Without `steering` it is (log det M + mean x^H M^-1 x) / N, the Gaussian negative log likelihood
    per channel. With it, it is 10 log10 mean |w^H x|^2 for the MVDR weights w, which tracks the
    SINR loss up to a constant.

    Args:
        cov: The estimates.
        cells: H held-out snapshots x for each estimate.
        steering: Rows, to judge the weights for these directions and not the whole of M.

    Returns:
        The mean over the batch, and over any steering vectors.

    Raises:
        ValueError: If `cov` is not a covariance, or the shapes disagree.
    """
    cov = as_covariance(cov)
    cells = checks.as_inexact(cells)
    if steering is None:
        negative_log_likelihood = cov.logdet() + cov.quadratic(cells).mean(-1)
        return negative_log_likelihood.mean() / cells.shape[-1]
    weights = mvdr(cov, jnp.atleast_2d(steering))
    output_power = linalg.power(weights, cells) / cells.shape[-2]
    return 10 * jnp.log10(output_power + jnp.finfo(output_power.dtype).tiny).mean()


def _mean_of_highest(values: Array, share: float, shared: int | tuple[int, ...]) -> Array:
    """The mean of the highest `share` of the values along the shared axes, kept with length 1."""
    axes = np.lib.array_utils.normalize_axis_tuple(shared, values.ndim, "shared")
    shared_last = jnp.moveaxis(values, axes, range(-len(axes), 0))
    scenes_shape = shared_last.shape[: values.ndim - len(axes)]
    by_scene = shared_last.reshape(*scenes_shape, -1)
    highest, _ = jax.lax.top_k(by_scene, max(round(share * by_scene.shape[-1]), 1))
    return jnp.expand_dims(highest.mean(-1), axes)
