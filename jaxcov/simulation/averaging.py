"""Means and standard errors over trials that are never all held at once.

The devices reduce each step's trials to their moments, and the host adds those to a running tally
in double precision. `accumulate` is the loop behind `monte_carlo`, `sweep` and the thresholds.
"""

import dataclasses
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from jaxcov.progress import progress_bar
from jaxcov.simulation.trials import AXIS, Step

Record = dict[str, str | int | float | complex]  # a row of a table


class Average(NamedTuple):
    """A Monte Carlo estimate, and its standard error.

    Attributes:
        mean: The estimate.
        stderr: Its standard deviation from one seed to another, of the same shape.
    """

    mean: np.ndarray
    stderr: np.ndarray

    def to_records(self, **axes: ArrayLike) -> list[Record]:
        """A row for each entry, ready for `pandas.DataFrame` or `csv.DictWriter`.

        Args:
            **axes: For each axis in order, its name and the values along it. With none, the
                columns `axis_0`, `axis_1`, ... hold the indices.

        Returns:
            Dictionaries of plain Python values: the axes, then `mean` and `stderr`.

        Raises:
            ValueError: If the axes do not have the shape of `mean`.

        Examples:
            >>> Average(np.array([0.5]), np.array([0.1])).to_records(power_db=[30])
            [{'power_db': 30, 'mean': 0.5, 'stderr': 0.1}]
        """
        shape = np.shape(self.mean)
        axes = axes or {f"axis_{axis}": np.arange(length) for axis, length in enumerate(shape)}
        labels = [np.ravel(values) for values in axes.values()]
        lengths = tuple(len(values) for values in labels)
        if lengths != shape:
            raise ValueError(
                f"the axes have lengths {lengths} and the result has shape {shape}; "
                "name each of its axes, in order"
            )
        columns = dict(zip(axes, np.meshgrid(*labels, indexing="ij"), strict=True))
        return records(columns | {"mean": self.mean, "stderr": self.stderr})


def records(columns: dict[str, np.ndarray]) -> list[Record]:
    """The rows of a table whose columns broadcast together."""
    flattened = [column.ravel().tolist() for column in np.broadcast_arrays(*columns.values())]
    return [dict(zip(columns, row, strict=True)) for row in zip(*flattened, strict=True)]


def moments(
    values: Float[Array, "trials columns"], valid: Bool[Array, " trials"]
) -> Float[Array, "4 columns"]:
    """Over the valid trials of all devices: a centre, a unit, and two sums about that centre.

    The centre is the mean, to rounding. The sums are of the deviations and of their squares, in
    the unit, which is the mean magnitude and keeps any scale within single precision.
    """
    values = jnp.where(valid[:, None], values, 0)
    count = jax.lax.psum(valid.sum(), AXIS)
    centre = jax.lax.psum(values.sum(0), AXIS) / count
    unit = jax.lax.psum(abs(values).sum(0), AXIS) / count
    deviations = jnp.where(valid[:, None], (values - centre) / jnp.where(unit == 0, 1, unit), 0)
    residue = jax.lax.psum(deviations.sum(0), AXIS)
    squares = jax.lax.psum((deviations**2).sum(0), AXIS)
    return jnp.stack([centre, unit, residue, squares])


@dataclasses.dataclass(frozen=True)
class Tally:
    """The mean of the trials so far, and their sum of squares about it."""

    trial_count: int
    mean: np.ndarray
    squares: np.ndarray

    @classmethod
    def empty(cls, shape: tuple[int, ...]) -> "Tally":
        return cls(0, np.zeros(shape), np.zeros(shape))

    def with_step(self, trial_count: int, step_moments: Float[np.ndarray, "4 ..."]) -> "Tally":
        """The tally once it includes a step's `moments`.

        Two groups of m and n trials, whose means differ by d, have together the squares of each
        and d^2 m n / (m + n).
        """
        centre, unit, residue, squares = step_moments.astype(float)
        step_mean = centre + unit * residue / trial_count
        total_count = self.trial_count + trial_count
        step_share = trial_count / total_count
        shift = step_mean - self.mean
        within_step = np.maximum(squares - residue**2 / trial_count, 0) * unit**2
        between_groups = shift**2 * self.trial_count * step_share
        return Tally(
            trial_count=total_count,
            mean=self.mean + shift * step_share,
            squares=self.squares + (within_step + between_groups),
        )

    def average(self) -> Average:
        variance_of_mean = self.squares / (self.trial_count * (self.trial_count - 1.0))
        return Average(self.mean, np.sqrt(variance_of_mean))


def accumulate(
    steps: Iterable[Step],
    tally: Tally,
    *,
    total: int,
    progress: bool = False,
    save: Callable[[Tally], None] | None = None,
) -> Tally:
    """Adds steps, whose experiments return `moments`, to a tally.

    Args:
        steps: From a `Runner`.
        tally: The trials so far. Its last axis but one is over the experiments.
        total: The trials in the whole job, for the progress bar.
        progress: Whether to show that bar.
        save: Called after each step.
    """
    with progress_bar(progress, total, "trials", tally.trial_count) as bar:
        for step in steps:
            tally = tally.with_step(step.trial_count, np.stack(step.results, axis=-2))
            bar.update(step.trial_count)
            if save:
                save(tally)
    return tally


def with_counting_floor(share: Average, trials: int) -> Average:
    """A share that was counted as 0 or 1 is not exact: it gets the error of a single count."""
    return Average(share.mean, np.maximum(share.stderr, 1 / trials))
