"""The projection on short windows of pulses, extended to the whole dwell."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxcov import checks, linalg
from jaxcov._core.banded import Banded
from jaxcov._core.covariance import Covariance, derived, estimate_of
from jaxcov._core.sample import Sample
from jaxcov._core.spectrum import Spectrum, decompose, with_underflow_mark
from jaxcov.estimators.automatic import AutoFNE
from jaxcov.estimators.base import Estimator, static
from jaxcov.estimators.independence import distinct_count
from jaxcov.estimators.linear import SCM

# With several channels each pulse of a window adds C unknowns, so the window is short. Three past
# pulses predict a clutter ridge of any ordinary slope.
SPACE_TIME_ORDER = 3
# Neighbouring space-time windows share three of their four pulses, so each counts as only part of
# a snapshot. Counted whole, they would make ordinary scatter in the noise look like interference.
OVERLAP_DISCOUNT = 0.5
MAX_DISCOUNT_PER_DIMENSION = 2  # as with many windows that scatter is small anyway
MIN_WINDOW_PULSES = 2  # one to predict, and one to predict it from


class Autoregressive(Estimator):
    """For interference that is stationary over evenly spaced pulses, from very few snapshots.

    Every run of `order + 1` pulses in a snapshot is a sample of the same small covariance R, so
    K snapshots give many. `AutoFNE` estimates R from them all. The result is the maximum-entropy
    extension of R to the whole dwell: each later pulse is predicted from those before it.

    **It is for pulses, and is harmful across real antennas,** whose errors of gain and phase break
    the stationarity. In STAP the channels may have any errors, as only the pulses are windowed.

    The estimate's `solve`, `quadratic` and `logdet` form nothing of size N x N. Its `matrix`,
    `eigenvalues` and `whiten` do.

    Args:
        channels: C. A snapshot holds N = pulses * C numbers with the channel changing fastest, as
            in `space_time_steering`.
        order: How many past pulses predict the next. By default a window has half of the pulses
            for one channel, and four pulses for several. With one channel, it nulls no more
            strong tones than its order, so raise it where they fill over half of the Doppler bins.

    Raises:
        ValueError: If `channels` or `order` is not a positive integer. When it is called, if
            `channels` does not divide N, or there are no more pulses than `order`.

    Examples:
        >>> tone = 10 * jnp.exp(0.7j * jnp.arange(16))
        >>> cov = Autoregressive()(tone[None])  # one snapshot
        >>> bool(cov.quadratic(tone) < 1e-3 * cov.quadratic(tone.conj()))
        True
    """

    channels: int = static(default=1)
    order: int | None = static(default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if np.ndim(self.channels):
            raise ValueError("make the estimator and then call it, as in Autoregressive()(x)")
        fields = vars(self)  # the way to write to a frozen dataclass
        fields["channels"] = checks.as_count("channels", self.channels, 1)
        if self.order is not None:
            fields["order"] = checks.as_count("order", self.order, 1)

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        sample = spectrum.sample  # the compiler drops the decomposition, as nothing reads it
        dimension = sample.data.shape[-1]
        length = self.window_length(dimension)
        pulses = dimension // self.channels
        count = distinct_count(sample, "Autoregressive")
        window = window_estimate(sample, count, self.channels, length)
        window = derived(window, sample, window.converged)
        if length == pulses:
            return window
        return _extended(window, self.channels, pulses)

    def _decomposed_rows(self, snapshots: Inexact[np.ndarray, "batch K N"]) -> np.ndarray:
        length = self.window_length(snapshots.shape[-1])
        return np.asarray(linalg.windows(jnp.asarray(snapshots), self.channels, length))

    def window_length(self, dimension: int) -> int:
        """The pulses in a window.

        Args:
            dimension: N, the length of a snapshot.

        Returns:
            `order + 1`, or the default for so many pulses.

        Raises:
            ValueError: If `channels` does not divide N, or there are no more pulses than `order`.
        """
        pulses, left_over = divmod(dimension, self.channels)
        if left_over:
            raise ValueError(
                f"snapshots of N = {dimension} do not hold whole pulses of {self.channels} "
                "channels; give Autoregressive the number of channels in each pulse, and "
                "snapshots (..., K, N) with N = pulses * channels"
            )
        if self.order is None:
            wanted = pulses // 2 if self.channels == 1 else SPACE_TIME_ORDER + 1
            return min(max(wanted, MIN_WINDOW_PULSES), pulses)
        if self.order >= pulses:
            raise ValueError(
                f"an order of {self.order} needs at least {self.order + 1} pulses, and the "
                f"snapshots have {pulses}; lower it, or leave it out"
            )
        return self.order + 1


def window_estimate(
    sample: Sample, count: Float[Array, "*batch"], channels: int, length: int
) -> Covariance:
    """`AutoFNE` on all the windows of `length` pulses, in a sample of `count` snapshots."""
    matrix = _window_matrix(sample, channels, length)
    if not sample.is_matrix:
        matrix = with_underflow_mark(matrix, sample.snapshots)
    count = count * (sample.data.shape[-1] // channels - length + 1)
    if channels == 1:
        # One channel's statistics are the same when it is reversed and conjugated.
        matrix = matrix / 2 + matrix[..., ::-1, ::-1].conj() / 2
        count = 2 * count
    elif matrix.shape[-1] < sample.data.shape[-1]:
        size = matrix.shape[-1]
        discount = jnp.minimum(OVERLAP_DISCOUNT * count, MAX_DISCOUNT_PER_DIMENSION * size)
        count = jnp.maximum(count - discount, jnp.minimum(count, size))  # enough for their rank
    return AutoFNE().from_spectrum(decompose(Sample.of_matrix(matrix, count)))


def _window_matrix(sample: Sample, channels: int, length: int) -> Inexact[Array, "*batch LC LC"]:
    """The sample covariance of the windows."""
    width = length * channels
    starts = range(0, sample.data.shape[-1] - width + 1, channels)
    if sample.is_matrix:
        blocks = [sample.data[..., i : i + width, i : i + width] / len(starts) for i in starts]
        return sum(blocks[1:], blocks[0])

    count = sample.data.shape[-2] * len(starts)
    if sample.weights is None:
        return linalg.window_outer(sample.data, channels=channels, width=width) / count
    # On one side only, as a square root of the weights would have no derivative at zero.
    weighted = linalg.scaled(sample.data, sample.weights[..., None] / count)
    left = linalg.windows(weighted, channels, length)
    right = linalg.windows(sample.data, channels, length)
    return linalg.hermitian_part(linalg.inner(left.mT, right.mT))


def _extended(window: Covariance, channels: int, pulses: int) -> Banded:
    """Finds the filters F = B Q^-1/2 of `Banded`, without forming Q, which would lose precision.

    Let G be the last C columns of R^-1/2. Then Q = G^H G, and F is R^-1/2 times G made orthonormal.
    """
    estimate = estimate_of(window)
    last_pulse = jnp.eye(window._dimension, dtype=estimate.spectrum.vectors.dtype)[-channels:]
    columns = window.whiten(last_pulse)
    # Their sample covariance has the eigenvalues of Q / C, and whitens them to the length sqrt(C).
    spanned = SCM().from_spectrum(decompose(columns))
    filters = window.whiten(spanned.whiten(columns) / math.sqrt(channels))
    logdet_q = spanned.logdet() + channels * math.log(channels)
    return Banded(estimate, window._tally, window.converged, filters, logdet_q, pulses)
