"""What a sweep measures in each trial, on the devices."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PyTree

from jaxcov import linalg
from jaxcov._autodiff.arithmetic import divide
from jaxcov._core.covariance import Covariance
from jaxcov._core.spectrum import decompose
from jaxcov.simulation.averaging import moments
from jaxcov.simulation.cells import Decision, Levels, Scene
from jaxcov.simulation.conditional import MARCUM_NODES
from jaxcov.simulation.estimates import estimate
from jaxcov.simulation.scenario import Scenario
from jaxcov.simulation.trials import Chunk


class Inputs(NamedTuple):
    """The arrays that every trial shares, for E estimators, A steering vectors and T targets."""

    scene: Scene
    estimators: list[PyTree]
    target_steering: Complex[np.ndarray, "A N"] | None  # None if it is the scene's steering
    targets: Complex[np.ndarray, "A T N"]  # T is 0 if detection is not measured
    # For each count of snapshots and each estimator. Both are empty if no threshold is in use.
    false_alarm_levels: list[list[Levels]]
    detection_levels: list[list[Levels]]


class Columns(NamedTuple):
    """Where each quantity lies in an estimator's row of results. Checkpoints store this order."""

    sinr: slice
    converged: slice
    error: slice
    detection: slice
    false_alarm: slice

    @classmethod
    def of(
        cls, steering_count: int, with_error: bool, detection_count: int, false_alarm_count: int
    ) -> "Columns":
        sinr = slice(0, steering_count)
        converged = slice(sinr.stop, sinr.stop + 1)
        error = slice(converged.stop, converged.stop + (1 if with_error else 0))
        detection = slice(error.stop, error.stop + detection_count)
        false_alarm = slice(detection.stop, detection.stop + false_alarm_count)
        return cls(sinr, converged, error, detection, false_alarm)

    @property
    def width(self) -> int:
        return self.false_alarm.stop


@dataclasses.dataclass(frozen=True)
class Measurement:
    """The experiment at one count of snapshots: every estimator, on the same draws."""

    place: int  # among the sweep's counts
    snapshot_count: int
    with_error: bool
    decision: Decision | None  # None if no threshold is in use

    def __call__(self, inputs: Inputs, chunk: Chunk) -> Float[Array, "4 E columns"]:
        """The chunk's `moments` of each estimator's `Columns`."""
        scene = inputs.scene
        trials = chunk.indices
        k = self.snapshot_count
        if self.decision:
            snapshots, cell = scene.draw(trials, k)
        else:
            snapshots = scene.draw_training(trials, k)
        spectrum = decompose(snapshots)  # once, for all the estimators that can share it

        columns = []
        for index, estimator in enumerate(inputs.estimators):
            cov = estimate(estimator, snapshots, spectrum)
            columns.append(_sinr(cov, inputs))
            columns.append(cov.converged[:, None])
            if self.with_error:
                columns.append(_relative_squared_error(cov, scene.scenario))
            if self.decision and inputs.detection_levels:
                levels = inputs.detection_levels[self.place][index]
                chances = self.decision.detections(cov, cell, scene, trials, levels, inputs.targets)
                columns.append(chances.reshape(len(trials), -1))
            if self.decision and inputs.false_alarm_levels:
                levels = inputs.false_alarm_levels[self.place][index]
                columns.append(self.decision.false_alarms(cov, cell, scene, trials, levels))
        values = jnp.concatenate([column.astype(float) for column in columns], -1)
        found = moments(values, chunk.valid)
        return found.reshape(len(found), len(inputs.estimators), -1)

    def numbers_per_trial(self, inputs: Inputs) -> int:
        """Roughly the working set of one trial, which sizes the chunks."""
        steering_count, target_count, dimension = inputs.targets.shape
        rows = self.snapshot_count + steering_count
        if self.with_error or self.decision:
            rows += dimension
        if not (self.decision and inputs.detection_levels):
            return rows * dimension
        level_count = jax.tree.leaves(inputs.detection_levels)[0].size
        per_target = dimension * dimension + level_count * max(dimension, MARCUM_NODES)
        return rows * dimension + steering_count * target_count * per_target


def _sinr(cov: Covariance, inputs: Inputs) -> Float[Array, "trials A"]:
    """|w^H p|^2 / (w^H M w), for the weights w of each steering vector and its target's p."""
    scene = inputs.scene
    if inputs.target_steering is None:
        return scene.scenario.sinr(cov, scene.steering)
    weights = linalg.unit_scale(cov.solve(scene.steering))
    signal = linalg.squared((weights.conj() * inputs.target_steering).sum(-1))
    return divide(signal, linalg.power(weights, jnp.asarray(scene.scenario.root)))


def _relative_squared_error(cov: Covariance, scenario: Scenario) -> Float[Array, "trials 1"]:
    """||estimate - M||^2 / ||M||^2, in the Frobenius norm."""
    truth = scenario.covariance
    unit = abs(truth).max()  # keeps the squares within single precision
    squared_error = linalg.squared((cov.matrix() - truth) / unit).sum((-2, -1))
    return squared_error[:, None] / linalg.squared(truth / unit).sum()
