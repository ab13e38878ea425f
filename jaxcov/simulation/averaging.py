"""Means and standard errors over trials that are never all held at once.

The devices reduce each step's trials to two moments, and the host adds those to a running tally in
double precision.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxcov.simulation.trials import AXIS


class Average(NamedTuple):
    """A mean over trials, and its standard error."""

    mean: np.ndarray
    stderr: np.ndarray


def moments(
    values: Float[Array, "trials columns"], valid: Bool[Array, " trials"]
) -> Float[Array, "2 columns"]:
    """The mean over the valid trials of all devices, stacked on the sum of squares about it.

    The squares are relative to the mean's, which keeps any unit within single precision.
    """
    valid = valid[:, None]
    total = jax.lax.psum(jnp.where(valid, values, 0).sum(0), AXIS)
    mean = total / jax.lax.psum(valid.sum(), AXIS)
    relative_deviations = jnp.where(valid, (values - mean) / jnp.where(mean == 0, 1, mean), 0)
    relative_squares = jax.lax.psum((relative_deviations**2).sum(0), AXIS)
    return jnp.stack([mean, relative_squares])


@dataclasses.dataclass(frozen=True)
class Tally:
    """The mean of the trials so far, and their sum of squares about it."""

    trial_count: int
    mean: np.ndarray
    squares: np.ndarray

    @classmethod
    def empty(cls, shape: tuple[int, ...]) -> "Tally":
        return cls(0, np.zeros(shape), np.zeros(shape))

    def with_step(self, trial_count: int, step_moments: Float[np.ndarray, "2 ..."]) -> "Tally":
        """The tally once it includes a step's `moments`.

        Two groups of m and n trials, whose means differ by d, have together the squares of each
        and d^2 m n / (m + n).
        """
        step_mean, relative_squares = step_moments.astype(float)
        total_count = self.trial_count + trial_count
        step_share = trial_count / total_count
        shift = step_mean - self.mean
        within_step = relative_squares * step_mean**2
        between_groups = shift**2 * self.trial_count * step_share
        return Tally(
            trial_count=total_count,
            mean=self.mean + shift * step_share,
            squares=self.squares + (within_step + between_groups),
        )

    def average(self) -> Average:
        variance_of_mean = self.squares / (self.trial_count * (self.trial_count - 1.0))
        return Average(self.mean, np.sqrt(variance_of_mean))
