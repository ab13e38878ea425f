"""The cell under test: its chance of a false alarm or a detection in each trial, on the devices.

Where `conditional` has a formula the chance is exact, given the trial's estimate. Otherwise a cell
is drawn, and the chance is 0 or 1.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, UInt32
from numpy.typing import ArrayLike

from jaxcov import checks, linalg
from jaxcov._autodiff.arithmetic import reciprocal, root
from jaxcov._core.covariance import Covariance
from jaxcov.detection import Detector, ace, amf, kelly
from jaxcov.simulation import conditional, random
from jaxcov.simulation.scenario import Scenario, root_given_texture

Trials = UInt32[Array, " trials"]

# Half the cells have their texture stretched by this many of its standard deviations, which is
# about where the alarms at a rate of 1e-6 come from. It affects only the standard error.
TEXTURE_STRETCH = 4


class Scene(NamedTuple):
    """What is drawn from, and where the detector points."""

    key_words: UInt32[np.ndarray, "2"]
    scenario: Scenario  # of the cell under test
    secondary: Scenario | None  # of the training snapshots, if it is another
    steering: Complex[np.ndarray, "A N"]

    def draw(
        self, trials: Trials, snapshot_count: int, cell_first: bool = False
    ) -> tuple[Complex[Array, "trials K N"], Complex[Array, "trials N"]]:
        """The training snapshots and a cell with no target. Checkpoints depend on their order."""
        key = random.as_key(self.key_words)
        drawn = self.scenario.draw(key, trials, snapshot_count + 1)
        training = drawn
        if self.secondary is not None:
            training = self.secondary.draw(key, trials, snapshot_count + 1)
        if cell_first:
            return training[:, 1:], drawn[:, 0]
        return training[:, :-1], drawn[:, -1]

    def draw_training(self, trials: Trials, snapshot_count: int) -> Complex[Array, "trials K N"]:
        """The training snapshots of `draw`, alone."""
        scenario = self.scenario if self.secondary is None else self.secondary
        return scenario.draw(random.as_key(self.key_words), trials, snapshot_count)


class Levels(NamedTuple):
    """Thresholds t, in the two forms that the devices use."""

    thresholds: Float[np.ndarray | Array, "... P"]
    odds: Float[np.ndarray | Array, "... P"]  # t / (1 - t), which single precision holds near t = 1


@dataclasses.dataclass(frozen=True)
class Decision:
    """A detector and a target model. It is part of the compiled program.

    Attributes:
        detector: The statistic.
        is_search: Whether a false alarm is that of the largest over several steering vectors.
        swerling: 0 for a steady target, and 1 for one whose amplitude is complex Gaussian.
        always_counts: Set for a checkpoint whose earlier trials were counted.
    """

    detector: Detector
    is_search: bool
    swerling: int = 0
    always_counts: bool = False

    @classmethod
    def of(cls, detector: Detector, steering: np.ndarray, swerling: int = 0) -> "Decision":
        """From a user's arguments. Their own detector is wrapped anew, so it is traced anew."""
        checks.check_detector(detector)
        if swerling not in (0, 1):
            raise ValueError(
                f"swerling must be 0 (a steady target) or 1 (a fluctuating one), got {swerling!r}"
            )
        if detector not in (amf, kelly, ace):
            detector = functools.partial(detector)
        return cls(detector, len(steering) > 1, swerling)

    @property
    def is_normalised(self) -> bool:
        """Whether it is Kelly's test or ACE, whose statistics lie between 0 and 1."""
        return self.detector in (kelly, ace)

    @property
    def counts_false_alarms(self) -> bool:
        return self.is_search or not self._has_formula

    @property
    def counts_detections(self) -> bool:
        return not self._has_formula or (self.is_normalised and self.swerling == 0)

    @property
    def _has_formula(self) -> bool:
        return not self.always_counts and (self.detector is amf or self.is_normalised)

    def as_thresholds(self, given: ArrayLike) -> Float[np.ndarray, "..."]:
        """A user's thresholds, checked against the range of the statistic."""
        values = np.asarray(given, float)
        lowest = 0 if self._has_formula else -math.inf
        highest = 1 if self.is_normalised else math.inf
        is_good = (values > lowest) & (values < highest)
        if not (values.size and is_good.all()):
            raise ValueError(
                f"this detector's thresholds lie between {lowest} and {highest}, in linear units "
                f"(from dB: 10 ** (dB / 10)); got {values[~is_good].tolist()}"
            )
        return values

    def levels(self, thresholds: Float[np.ndarray, "... P"]) -> Levels:
        """Thresholds for the devices. An error bar may have taken them out of range."""
        smallest = float(np.finfo(np.float32).tiny)
        if self._has_formula:
            thresholds = np.maximum(thresholds, smallest)
        if not self.is_normalised:
            return Levels(thresholds, thresholds)
        return Levels(thresholds, thresholds / np.maximum(1 - thresholds, np.finfo(float).eps))

    def largest(
        self, cov: Covariance, cell: Complex[Array, "trials N"], scene: Scene
    ) -> Float[Array, " trials"]:
        """The statistic of the whole search."""
        statistic = self.detector(cov, cell, jnp.asarray(scene.steering))
        wanted = len(cell), len(scene.steering)
        if jnp.shape(statistic) != wanted:
            raise ValueError(
                f"the detector must return one statistic for each cell and steering vector, here "
                f"{wanted}, as jaxcov.amf does; got {jnp.shape(statistic)}"
            )
        return statistic.max(-1)

    def false_alarms(
        self,
        cov: Covariance,
        cell: Complex[Array, "trials N"],
        scene: Scene,
        trials: Trials,
        levels: Levels,
    ) -> Float[Array, "trials P"]:
        """Numbers whose mean over the trials is each threshold's false-alarm rate."""
        if self.counts_false_alarms:
            return _passes(self.largest(cov, cell, scene), levels)
        steering = jnp.asarray(scene.steering)[0]
        if scene.scenario.texture is None:
            return self._gaussian(cov, jnp.asarray(scene.scenario.root), steering, levels)
        texture, weight = _stretched_texture(scene, trials)
        rows = root_given_texture(scene.scenario, texture)
        return weight[:, None] * self._gaussian(cov, rows, steering, levels)

    def detections(
        self,
        cov: Covariance,
        cell: Complex[Array, "trials N"],
        scene: Scene,
        trials: Trials,
        levels: Levels,
        targets: Complex[np.ndarray, "A T N"],
    ) -> Float[Array, "trials A T P"]:
        """The chance that each target, alone in the cell, passes in its own steering direction."""
        rows = jnp.asarray(scene.scenario.root)
        if scene.scenario.texture is not None:
            rows = root_given_texture(scene.scenario, _texture(scene, trials))
        amplitude = jnp.ones((len(trials), 1))
        if self.swerling == 1:
            key = random.substream(jnp.asarray(scene.key_words), random.TARGET_SUBSTREAM)
            amplitude = random.complex_normal(key, trials, 1, 1)[:, 0]

        def chance(steering: Complex[Array, " N"], target: Complex[Array, " N"]) -> Array:
            if self.counts_detections:
                statistic = self.detector(cov, cell + amplitude * target, steering[None])
                return _passes(statistic[:, 0], levels)
            if self.swerling == 1:  # the cell is still Gaussian, with one more row in its root
                target_row = jnp.broadcast_to(target, (*rows.shape[:-2], 1, len(target)))
                with_target = jnp.concatenate([rows, target_row], -2)
                return self._gaussian(cov, with_target, steering, levels)
            weights = _amf_weights(cov, steering)
            return conditional.rician_exceeds(
                jnp.asarray(levels.thresholds),
                variance=linalg.power(weights, rows),
                mean_power=linalg.power(weights, target[None]),
            )

        over_targets = jax.vmap(chance, in_axes=(None, 0), out_axes=1)
        over_directions = jax.vmap(over_targets, out_axes=1)
        return over_directions(jnp.asarray(scene.steering), jnp.asarray(targets))

    def _gaussian(
        self,
        cov: Covariance,
        rows: Complex[Array, "*#trials R N"],
        steering: Complex[Array, " N"],
        levels: Levels,
    ) -> Float[Array, "trials P"]:
        """The chance for a cell of zero mean, whose covariance is the sum of r r^H over `rows`."""
        if not self.is_normalised:
            variance = linalg.power(_amf_weights(cov, steering), rows)
            return conditional.gaussian_exceeds(jnp.asarray(levels.thresholds), variance)
        offset = jnp.asarray(cov.count if self.detector is kelly else 0, float)
        odds = jnp.asarray(levels.odds)
        return conditional.normalised_exceeds(cov.whiten(rows), cov.whiten(steering), odds, offset)


def _amf_weights(cov: Covariance, steering: Complex[Array, " N"]) -> Complex[Array, "trials 1 N"]:
    """The w for which the AMF is |w^H x|^2."""
    rows = steering[None]
    return linalg.scaled(cov.solve(rows), reciprocal(root(cov.quadratic(rows)))[..., None])


def _passes(statistic: Float[Array, " trials"], levels: Levels) -> Float[Array, "trials P"]:
    """1 or 0, and NaN for a statistic that is NaN, which must not pass for a miss."""
    statistic = statistic[:, None]
    return jnp.where(jnp.isnan(statistic), jnp.nan, statistic > levels.thresholds)


def _texture(scene: Scene, trials: Trials) -> Float[Array, " trials"]:
    assert scene.scenario.texture is not None
    key = random.substream(jnp.asarray(scene.key_words), random.CELL_TEXTURE_SUBSTREAM)
    return random.gamma(key, trials, 1, scene.scenario.texture)[:, 0]


def _stretched_texture(
    scene: Scene, trials: Trials
) -> tuple[Float[Array, " trials"], Float[Array, " trials"]]:
    """Textures that are often large, and the importance weights that make up for it.

    Rare alarms come from rare spikes. A Gamma texture of shape a, stretched by c, has
    c^-a exp(a tau (1 - 1 / c)) times the true density. Only half are stretched, so no weight is
    over 2.
    """
    shape = scene.scenario.texture
    assert shape is not None
    stretch = 1 + TEXTURE_STRETCH / math.sqrt(shape)
    key = random.substream(jnp.asarray(scene.key_words), random.STRETCH_SUBSTREAM)
    texture = _texture(scene, trials) * jnp.where(random.coin(key, trials), stretch, 1)
    log_density_ratio = shape * (texture * (1 - 1 / stretch) - math.log(stretch))
    return texture, 2 * jax.nn.sigmoid(-log_density_ratio)
