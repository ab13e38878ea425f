"""The SCM's detection probabilities, from Kelly's and Robey's distributions, by SciPy."""

from scipy import stats

import jaxcov as jc


def scm_detection(detector, threshold, sinr, n, k, swerling=0):
    """Given the loss factor rho, the statistic is a non-central F, or a scaled central one."""
    freedom = k - n + 1

    def given(rho):
        if detector is jc.amf:
            odds = threshold * rho / k
        else:
            odds = threshold / (1 - threshold) * (1 if detector is jc.kelly else 1 - rho)
        if swerling == 1:
            return (1 + odds / (1 + sinr * rho)) ** -freedom
        return stats.ncf.sf(freedom * odds, 2, 2 * freedom, 2 * sinr * rho)

    return stats.beta(freedom + 1, n - 1).expect(given, epsabs=0, epsrel=1e-6)


def scm_false_alarm(detector, threshold, n, k):
    return scm_detection(detector, threshold, 0.0, n, k, swerling=1)


def is_within(average, wanted, errors=4):
    return bool((abs(average.mean - wanted) <= errors * average.stderr).all())
