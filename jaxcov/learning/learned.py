"""The projection with its floor and condition number set by a small network."""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcov import checks, linalg, rules
from jaxcov._core.covariance import Covariance
from jaxcov._core.spectrum import Spectrum
from jaxcov.estimators.base import Estimator

# Saved weights were trained with these numbers, so none of them can change.
MAX_KAPPA = 1e7  # about the reciprocal of single precision's rounding error
SPECTRUM_POINTS = 12  # the network reads the log spectrum at this many evenly spaced ranks
LAYER_COUNT = 3
LOG_SPECTRUM_SCALE = 4  # with the next, a choice that brings the inputs near to unit size
TYPICAL_DIMENSION = 12
MAX_ACTIVATION = 1e4  # a guard, so that no weights can make the network overflow

# The inputs are the spectrum's points, log(K / N) and log N. The outputs are a score for each
# point, and an offset for each of the two bounds.
INPUT_COUNT = SPECTRUM_POINTS + 2
OUTPUT_COUNT = SPECTRUM_POINTS + 2
FLOOR_OFFSET = SPECTRUM_POINTS
KAPPA_OFFSET = SPECTRUM_POINTS + 1

INITIAL_OUTPUT_GAIN = 0.01  # so that the untrained network's outputs are all near 0

LogSpectrum = Float[Array, "*batch points"]  # from the least eigenvalue up to the largest


class LogBounds(NamedTuple):
    floor: Float[Array, "*batch"]  # relative to the largest eigenvalue
    kappa: Float[Array, "*batch"]


class LearnedFNE(Estimator):
    """`FNE` with sigma2 and kappa chosen for each cell from its scale-free sample spectrum.

    Whatever the weights, the estimate is positive definite with a condition number of at most
    1e7, and scaling the data scales it. It accepts any N and K, but is good only near those it
    was trained on. With nothing but zeros, the estimate is I. Start from `LearnedFNE.initial`.

    Attributes:
        weights: The network's three dense layers: the matrices `w0` to `w2`, and the biases `b0`
            to `b2`.
    """

    weights: dict[str, Array]

    @classmethod
    def initial(cls, key: PRNGKeyArray, width: int = 32) -> "LearnedFNE":
        """An untrained estimator, with its floor near the eigenvalues' geometric mean.

        Args:
            key: For the random weights.
            width: The size of each of the two hidden layers.

        Returns:
            An estimator for `train`. As it stands, it keeps the largest eigenvalue.

        Raises:
            ValueError: If `width` is not a positive integer.
        """
        checks.as_count("width", width, 1)
        shapes = itertools.pairwise((INPUT_COUNT, width, width, OUTPUT_COUNT))
        keys = jax.random.split(key, LAYER_COUNT)
        weights = {}
        for layer, ((inputs, outputs), layer_key) in enumerate(zip(shapes, keys, strict=True)):
            gain = math.sqrt(2 / inputs)  # keeps the power the same through a ReLU
            if layer == LAYER_COUNT - 1:
                gain *= INITIAL_OUTPUT_GAIN
            weights[f"w{layer}"] = gain * jax.random.normal(layer_key, (inputs, outputs))
            weights[f"b{layer}"] = jnp.zeros(outputs)
        return cls(weights)

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        """The estimate from a decomposition, which several estimators can share.

        Args:
            spectrum: Of the sample covariance.

        Returns:
            Its Frobenius projection, under the bounds that the network sets.

        Raises:
            ValueError: If the spectrum is that of a matrix with no count of snapshots.
        """
        count = jnp.maximum(spectrum.sample.count("LearnedFNE"), 1)
        dimension = spectrum.values.shape[-1]
        values = spectrum.values[..., -spectrum.vectors.shape[-2] :]  # the top min(K, N)
        is_empty = values[..., -1] == 0
        largest = jnp.where(is_empty, 1, values[..., -1])

        log_spectrum = _resampled(_log_relative(values, largest), jnp.minimum(count, dimension))
        log_bounds = self._log_bounds(log_spectrum, count, dimension)
        relative_floor = jnp.exp(jnp.maximum(log_bounds.floor, -math.log(MAX_KAPPA)))
        floor = jnp.where(is_empty, 1, largest * relative_floor)
        kappa = jnp.exp(jnp.minimum(log_bounds.kappa, math.log(MAX_KAPPA)))

        clipped = rules.balanced(spectrum.values, floor, kappa, likelihood=False)
        return Covariance.from_spectrum(spectrum, *clipped)

    def _log_bounds(
        self, log_spectrum: LogSpectrum, count: Float[Array, "*batch"], dimension: int
    ) -> LogBounds:
        """The log floor is a weighted mean of the log spectrum, plus an offset."""
        log_support = jnp.log(count / dimension)
        log_dimension = jnp.full_like(count, math.log(dimension / TYPICAL_DIMENSION))
        sizes = jnp.stack([log_support, log_dimension], -1)
        above_least = (log_spectrum - log_spectrum[..., :1]) / LOG_SPECTRUM_SCALE
        outputs = self._network(jnp.concatenate([above_least, sizes], -1))

        shares = jax.nn.softmax(outputs[..., :SPECTRUM_POINTS])
        log_floor = (shares * log_spectrum).sum(-1) + outputs[..., FLOOR_OFFSET]
        # Soft limits, as a floor at the top or a kappa of 1 would leave no gradient to learn from.
        log_span = jax.nn.softplus(-log_floor)  # from the floor up to the largest eigenvalue
        log_kappa = jax.nn.softplus(outputs[..., KAPPA_OFFSET] + log_span)
        return LogBounds(floor=-log_span, kappa=log_kappa)

    def _network(self, inputs: Float[Array, "*batch inputs"]) -> Float[Array, "*batch outputs"]:
        """Dense layers with a ReLU between them, in the precision of the inputs."""
        activations = inputs
        for layer in range(LAYER_COUNT):
            matrix = jnp.asarray(self.weights[f"w{layer}"], inputs.dtype)
            bias = jnp.asarray(self.weights[f"b{layer}"], inputs.dtype)
            if layer > 0:
                activations = jax.nn.relu(activations)
            activations = linalg.matmul(activations, matrix)
            activations += jnp.broadcast_to(bias, activations.shape)
            activations = jnp.clip(activations, -MAX_ACTIVATION, MAX_ACTIVATION)
        return activations


def with_floor_in_noise(untrained: LearnedFNE) -> LearnedFNE:
    """The same network, with each point of the spectrum weighing 1/e of the one below it.

    So the floor starts near the least eigenvalues, and not at the geometric mean of them all.
    """
    name = f"b{LAYER_COUNT - 1}"
    falling_scores = -np.arange(SPECTRUM_POINTS)
    output_bias = untrained.weights[name].at[:SPECTRUM_POINTS].set(falling_scores)
    return LearnedFNE(untrained.weights | {name: output_bias})


def _log_relative(
    values: Float[Array, "*batch rank"], largest: Float[Array, "*batch"]
) -> Float[Array, "*batch rank"]:
    """log(values / largest), levelling off at the lowest floor that is allowed."""
    # In two halves: the derivative of one division would square `largest`, which can overflow.
    half_scaled = linalg.scaled(values, 1 / jnp.sqrt(largest)[..., None])
    relative = half_scaled / jnp.sqrt(largest)[..., None]
    return jnp.log(jnp.where(values < 0, 0, relative) + 1 / MAX_KAPPA)


def _resampled(
    ascending: Float[Array, "*batch rank"], filled_count: Float[Array, "*batch"]
) -> LogSpectrum:
    """Linear interpolation at even steps over the top `filled_count` values, which K can fill."""
    dtype = ascending.dtype
    # Ranks count down from the top, where the largest value has rank 0.
    fractions = jnp.linspace(1, 0, SPECTRUM_POINTS, dtype=dtype)
    wanted_ranks = linalg.scaled(fractions, filled_count[..., None] - 1)
    ranks = jnp.arange(ascending.shape[-1] - 1, -1, -1, dtype=dtype)
    ranks, wanted_ranks = jnp.broadcast_arrays(ranks[:, None], wanted_ranks[..., None, :])
    shares = jnp.maximum(1 - abs(ranks - wanted_ranks), 0)  # (..., rank, points)
    return (ascending[..., None] * shares).sum(-2)
