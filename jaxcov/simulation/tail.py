"""The level that a stream of values passes at a low rate: counted, or else extrapolated."""

import math

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxcov import checks

# A rate that is counted from n alarms is good to 1 / sqrt(n), relatively.
MIN_COUNTED_ALARMS = 50  # 14%; with fewer expected, the tail is fitted instead
RESAMPLES = 200  # of the fitted values, which gives the fit's standard error to 5%

# The fit takes the highest values only, as the Pareto law holds only in the tail. The two upper
# limits are choices; the lower is one value for each of the law's parameters.
MAX_FITTED_VALUES = 1000
VALUES_PER_FITTED_VALUE = 10
MIN_FITTED_VALUES = 2


class Tail:
    """Keeps the largest of the values that stream past, and finds the level passed at a low rate.

    Args:
        rate: The share of the values that are to exceed the threshold.
        total: How many values there are in all.

    Attributes:
        kept: How many of the largest values it needs. It is enough to add only those.

    Raises:
        ValueError: If `rate` is not between 0 and 1.

    Examples:
        >>> tail = Tail(0.1, 1000)
        >>> tail.add(np.arange(1000.0))
        >>> tail.threshold()
        899.5
    """

    def __init__(self, rate: float, total: int) -> None:
        checks.check_probability("pfa", rate)
        self._expected_alarms = rate * total
        fitted_count = min(MAX_FITTED_VALUES, total // VALUES_PER_FITTED_VALUE)
        # One more than these, as the base from which they are measured.
        self.kept = max(math.ceil(self._expected_alarms), fitted_count, MIN_FITTED_VALUES) + 1
        self._largest = np.empty(0)

    def add(self, values: ArrayLike) -> None:
        """Takes in more values, of any shape. Raises a ValueError if one is NaN."""
        values = np.ravel(values)
        if np.isnan(values).any():
            raise ValueError("the statistic is NaN on simulated data; try double precision")
        candidates = np.concatenate([self._largest, values])
        count = min(self.kept, len(candidates))
        self._largest = np.partition(candidates, -count)[-count:]

    @property
    def is_extrapolated(self) -> bool:
        """Whether the rate is too low to count, so that the threshold comes from a fit."""
        descending = self._descending()
        excesses = descending[:-1] - descending[-1]
        can_count = self._expected_alarms >= min(MIN_COUNTED_ALARMS, len(excesses))
        return not (can_count or _is_mostly_tied(excesses))

    def threshold(self) -> float:
        """An order statistic or, for a rate too low to count, a generalised Pareto fit."""
        if self.is_extrapolated:
            return self._fitted(self._descending())
        return self._passed_by(self._expected_alarms)

    def stderr(self) -> float:
        """The threshold's standard error. That of a fit takes the Pareto law to be true."""
        if not self.is_extrapolated:
            # The count of alarms scatters by about its root. Only the higher values are kept.
            fewer = self._expected_alarms - math.sqrt(self._expected_alarms)
            return self._passed_by(fewer) - self._passed_by(self._expected_alarms)
        rng = np.random.default_rng(0)
        descending = self._descending()
        resamples = np.sort(rng.choice(descending[:-1], (RESAMPLES, len(descending) - 1)))
        fits = [self._fitted(np.append(values[::-1], descending[-1])) for values in resamples]
        return float(np.std(fits))

    def _descending(self) -> Float[np.ndarray, " values"]:
        return np.sort(self._largest)[::-1]

    def _passed_by(self, alarms: float) -> float:
        # n values exceed a level midway between those at the places n - 1 and n.
        return float(np.interp(alarms - 0.5, np.arange(len(self._largest)), self._descending()))

    def _fitted(self, descending: Float[np.ndarray, " values"]) -> float:
        base = descending[-1]
        excesses = descending[:-1] - base
        if _is_mostly_tied(excesses):
            return float(descending[0])
        return float(base + _pareto_excess(excesses, self._expected_alarms))


def _is_mostly_tied(descending_excesses: Float[np.ndarray, " values"]) -> bool:
    """Whether half of them sit at the base or at the top, which leaves no slope to fit."""
    return not 0 < np.median(descending_excesses) < descending_excesses[0]


def _pareto_excess(descending_excesses: Float[np.ndarray, " values"], alarms: float) -> float:
    """The excess that `alarms` of these would pass, by a generalised Pareto law fitted to them.

    The law is P(Y > y) = (1 + shape y / scale)^(-1 / shape). Its parameters come from Hosking and
    Wallis's probability-weighted moments, a0 = E[Y] and a1 = E[Y P(Y)]:

        shape = 2 - a0 / (a0 - 2 a1)        scale = 2 a0 a1 / (a0 - 2 a1)
    """
    count = len(descending_excesses)
    share_above = np.linspace(0, 1, count)
    a0 = descending_excesses.mean()
    a1 = (descending_excesses * share_above).mean()
    shape = 2 - a0 / (a0 - 2 * a1)
    scale = 2 * a0 * a1 / (a0 - 2 * a1)
    log_rarity = math.log(count / alarms)
    if shape == 0:  # the exponential law
        return scale * log_rarity
    return scale * np.expm1(shape * log_rarity) / shape
