"""Closed-form thresholds for the sample covariance, whose detectors are CFAR."""

import math

import numpy as np

from jaxcov import checks
from jaxcov.detection.statistics import Detector, ace, amf, kelly


def scm_threshold(pfa: float, *, n: int, k: int, detector: Detector = amf) -> float:
    """The threshold with false-alarm rate `pfa` in one steering direction, for `SCM()`.

    It holds for any covariance of complex Gaussian data, with k >= n snapshots. For another
    estimator, or a search over directions, use `jaxcov.simulation.calibrate`.

    Given the loss factor rho ~ Beta(k - n + 2, n - 1), each rate is (1 + c)^-(k - n + 1), where
    c is t rho / k for the AMF, t / (1 - t) for Kelly, and (1 - rho) t / (1 - t) for ACE.

    Examples:
        >>> round(scm_threshold(1e-3, n=8, k=16, detector=kelly), 4)
        0.5358
    """
    from scipy import optimize, special

    checks.check_probability("pfa", pfa)
    if detector not in (amf, kelly, ace):
        raise ValueError("closed forms exist for amf, kelly and ace; calibrate any other detector")
    freedom = checks.as_count("k", k, 1) - checks.as_count("n", n, 2 if detector is ace else 1) + 1
    if freedom < 1:
        raise ValueError(f"the closed forms need k >= n, got k = {k}, n = {n}; use calibrate")
    if detector is kelly or n == 1:
        odds = pfa ** (-1 / freedom) - 1
    else:
        # The trapezoid rule in logit(rho) converges geometrically, however small the rate.
        a, b = freedom + 1, n - 1
        steps = np.sinh(np.linspace(-6, 6, 4001)) * math.sqrt(1 / a + 1 / b)
        logit = math.log(a / b) + steps
        density = a * special.log_expit(logit) + b * special.log_expit(-logit)
        weights = density + np.log(np.gradient(steps))
        weights -= special.logsumexp(weights)
        share = special.log_expit(logit if detector is amf else -logit)

        def excess(log_odds: float) -> float:
            rates = -freedom * np.logaddexp(0, log_odds + share)
            return special.logsumexp(weights + rates) - math.log(pfa)

        odds = math.exp(optimize.brentq(excess, -60, 700))
    return k * odds if detector is amf else odds / (1 + odds)
