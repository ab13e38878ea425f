"""Closed-form thresholds for the sample covariance, whose detectors are CFAR."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcov import checks
from jaxcov.detection.statistics import Detector, ace, amf, kelly

# The grid on which the loss factor is integrated. Its accuracy, down to a rate of 1e-9, is pinned
# by test_closed_forms_against_hypergeometric_ones.
GRID_POINTS = 4001
GRID_REACH = 6  # the grid spans sinh(6), about 200, standard deviations on each side

# The bracket in which the threshold is sought.
MIN_LOG_ODDS = -60  # so low that the rate is 1, to rounding
MAX_LOG_ODDS = 700  # exp overflows double precision at about 710


class Quadrature(NamedTuple):
    """Nodes and weights that turn a mean over the loss factor rho into a sum."""

    logit: Float[np.ndarray, " points"]  # log(rho / (1 - rho))
    log_weight: Float[np.ndarray, " points"]  # the weights sum to 1


def scm_threshold(pfa: float, *, n: int, k: int, detector: Detector = amf) -> float:
    """The threshold with false-alarm rate `pfa` for one steering vector, with `SCM()`.

    It holds for complex Gaussian data of any covariance. For another estimator, or a search over
    steering vectors, use `jaxcov.simulation.calibrate`.

    Given Reed, Mallett and Brennan's loss factor rho ~ Beta(k - n + 2, n - 1), a threshold t is
    passed at the rate (1 + c)^-(k - n + 1), where c is t rho / k for the AMF, t / (1 - t) for
    Kelly's test, and (1 - rho) t / (1 - t) for ACE.

    Args:
        pfa: The false-alarm rate.
        n: The length of a snapshot.
        k: The number of training snapshots, at least `n`.
        detector: `amf`, `kelly` or `ace`.

    Returns:
        The threshold t on the detector's linear statistic.

    Raises:
        ValueError: If `pfa` is not between 0 and 1, k < n, the detector is another one, or it is
            ACE and n is 1.

    Examples:
        >>> round(scm_threshold(1e-3, n=8, k=16, detector=kelly), 4)
        0.5358
    """
    checks.check_probability("pfa", pfa)
    if detector not in (amf, kelly, ace):
        raise ValueError("closed forms exist for amf, kelly and ace; calibrate any other detector")
    min_dimension = 2 if detector is ace else 1  # in one dimension, ACE is always 1
    freedom = checks.as_count("k", k, 1) - checks.as_count("n", n, min_dimension) + 1
    if freedom < 1:
        raise ValueError(f"the closed forms need k >= n, got k = {k}, n = {n}; use calibrate")

    # c is the "odds", t / k or t / (1 - t), times a factor: 1, rho or 1 - rho.
    if detector is kelly or n == 1:
        odds = pfa ** (-1 / freedom) - 1
    else:
        odds = _odds_over_loss_factor(pfa, freedom, n, detector)
    return k * odds if detector is amf else odds / (1 + odds)


def _odds_over_loss_factor(pfa: float, freedom: int, dimension: int, detector: Detector) -> float:
    """The odds at which the mean of (1 + odds * factor)^-freedom over rho equals `pfa`."""
    from scipy import optimize, special  # here, so that `import jaxcov` does not wait for it

    rho = _beta_quadrature(freedom + 1, dimension - 1)
    log_factor = special.log_expit(rho.logit if detector is amf else -rho.logit)

    def log_rate_over_pfa(log_odds: float) -> float:
        log_rate_given_rho = -freedom * np.logaddexp(0, log_odds + log_factor)
        return special.logsumexp(rho.log_weight + log_rate_given_rho) - math.log(pfa)

    return math.exp(optimize.brentq(log_rate_over_pfa, MIN_LOG_ODDS, MAX_LOG_ODDS))


def _beta_quadrature(alpha: int, beta: int) -> Quadrature:
    """The trapezoid rule for rho ~ Beta(alpha, beta), in logit(rho).

    There the density is rho^alpha (1 - rho)^beta, smooth and with exponential tails, so the rule
    converges geometrically, however small the rate.
    """
    from scipy import special

    mode = math.log(alpha / beta)
    deviation = math.sqrt(1 / alpha + 1 / beta)
    offsets = np.sinh(np.linspace(-GRID_REACH, GRID_REACH, GRID_POINTS)) * deviation
    logit = mode + offsets
    log_density = alpha * special.log_expit(logit) + beta * special.log_expit(-logit)
    log_weight = log_density + np.log(np.gradient(offsets))
    return Quadrature(logit, log_weight - special.logsumexp(log_weight))
