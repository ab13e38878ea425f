"""What a sweep measures in each trial, on the devices."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, PyTree, UInt32

from jaxcov import linalg
from jaxcov._core.covariance import Covariance, as_covariance
from jaxcov._core.spectrum import decompose
from jaxcov.detection import Detector
from jaxcov.estimators import Estimator
from jaxcov.simulation import random
from jaxcov.simulation.averaging import moments
from jaxcov.simulation.scenario import Scenario
from jaxcov.simulation.trials import Chunk


class Inputs(NamedTuple):
    """The arrays that every trial shares, for E estimators, A steering vectors and T targets."""

    key_words: UInt32[np.ndarray, "2"]
    scenario: Scenario
    estimators: list[PyTree]
    steering: Complex[np.ndarray, "A N"]
    target_amplitudes: Float[np.ndarray, "A T"]  # T is 0 if detection is not measured
    thresholds: dict[int, Float[np.ndarray, " E"]]  # for each count of snapshots


class Columns(NamedTuple):
    """Where each quantity lies in an estimator's row of results. Checkpoints store this order."""

    sinr: slice
    converged: slice
    error: slice
    detection: slice

    @classmethod
    def of(cls, steering_count: int, with_error: bool, target_count: int) -> "Columns":
        sinr = slice(0, steering_count)
        converged = slice(sinr.stop, sinr.stop + 1)
        error = slice(converged.stop, converged.stop + (1 if with_error else 0))
        detection = slice(error.stop, error.stop + steering_count * target_count)
        return cls(sinr, converged, error, detection)

    @property
    def width(self) -> int:
        return self.detection.stop


@dataclasses.dataclass(frozen=True)
class Measurement:
    """The experiment at one count of snapshots: every estimator, on the same draws."""

    snapshot_count: int
    with_error: bool
    detector: Detector

    def __call__(self, inputs: Inputs, chunk: Chunk) -> Float[Array, "2 E*columns"]:
        """The chunk's `moments` of each estimator's `Columns`, side by side."""
        with_targets = inputs.target_amplitudes.size > 0
        drawn_count = self.snapshot_count + 1 if with_targets else self.snapshot_count
        drawn = inputs.scenario.draw(random.as_key(inputs.key_words), chunk.indices, drawn_count)
        snapshots = drawn[:, : self.snapshot_count]
        under_test = drawn[:, -1]
        spectrum = decompose(snapshots)  # once, for all the estimators that can share it
        thresholds = inputs.thresholds[self.snapshot_count]

        columns = []
        for estimator, threshold in zip(inputs.estimators, thresholds, strict=True):
            if isinstance(estimator, Estimator):
                cov = estimator.from_spectrum(spectrum)
            else:
                cov = as_covariance(estimator(snapshots))
            columns.append(inputs.scenario.sinr(cov, inputs.steering))
            columns.append(cov.converged[:, None])
            if self.with_error:
                columns.append(_relative_squared_error(cov, inputs.scenario))
            if with_targets:
                detected = self._detect(cov, under_test, threshold, inputs)
                columns.append(detected.reshape(len(chunk.indices), -1))
        values = jnp.concatenate([column.astype(float) for column in columns], -1)
        return moments(values, chunk.valid)

    def numbers_per_trial(self, inputs: Inputs) -> int:
        """Roughly the working set of one trial, which sizes the chunks."""
        steering_count, dimension = inputs.steering.shape
        rows = self.snapshot_count + steering_count
        if self.with_error:
            rows += dimension
        basis_rows = min(dimension, self.snapshot_count)  # each target is solved against these
        rows += inputs.target_amplitudes.size * basis_rows
        return rows * dimension

    def _detect(
        self,
        cov: Covariance,
        interference: Complex[Array, "trials N"],
        threshold: Float[Array, ""],
        inputs: Inputs,
    ) -> Bool[Array, "trials A T"]:
        """Whether each target, added alone to the interference, is found in its own direction."""

        def statistic(
            steering: Complex[Array, " N"], amplitude: Float[Array, ""]
        ) -> Float[Array, " trials"]:
            return self.detector(cov, interference + amplitude * steering, steering[None])[:, 0]

        over_targets = jax.vmap(statistic, in_axes=(None, 0), out_axes=1)
        over_directions = jax.vmap(over_targets, out_axes=1)
        amplitudes = jnp.asarray(inputs.target_amplitudes)
        return over_directions(jnp.asarray(inputs.steering), amplitudes) > threshold


def _relative_squared_error(cov: Covariance, scenario: Scenario) -> Float[Array, "trials 1"]:
    """||estimate - M||^2 / ||M||^2, in the Frobenius norm."""
    truth = scenario.covariance
    unit = abs(truth).max()  # keeps the squares within single precision
    squared_error = linalg.squared((cov.matrix() - truth) / unit).sum((-2, -1))
    return squared_error[:, None] / linalg.squared(truth / unit).sum()
