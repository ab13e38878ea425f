"""The estimator that ships trained: a learned spectrum, trusted as far as the snapshots allow."""

import importlib.resources
import json
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from jaxcov import linalg
from jaxcov._core.covariance import Covariance, derived
from jaxcov._core.faint import measured_values
from jaxcov._core.sample import Known, Sample
from jaxcov._core.spectrum import Spectrum, decompose
from jaxcov.estimators import FNE, AutoFNE, Estimator
from jaxcov.estimators.autoregressive import window_estimate
from jaxcov.estimators.independence import independent_counts
from jaxcov.learning import convolution

SHIPPED_FILE = "pretrained.json"  # as `jaxcov pretrain` writes it

# Saved weights were trained with these numbers, so none of them can change.
POINTS_PER_BIN = 4  # of the frequency grid, so that the network's reach is in resolution cells
WINDOW_SHARES = 1 / 4, 1 / 2, 1  # of N: the windows whose spectra it reads, beside `AutoFNE`'s
STARTING_SPECTRUM = 1  # the one that it corrects, which is that of `Autoregressive`'s window
LOG_POWER_SCALE = 4  # brings logarithms of power near to unit size
TRAINED_DIMENSIONS = 4, 64  # outside these ranges, it is told the nearer end
TRAINED_SUPPORT = 1 / 32, 32  # K / N
TYPICAL_DIMENSION = 16
FADING_SUPPORT = 8, 64  # K / N, over which it fades into `AutoFNE`: little is left to gain there
# Larger scenes are few in training, so there the network has a say only on stationary data. It has
# none once the windows' mean eigenvalue, in dB, is this far over `AutoFNE`'s.
MAX_UNGUARDED_DIMENSION = 32
MAX_MISFIT_DB = 1.0
MAX_LOG_FACTOR = 20  # 87 dB: no weights can move a power further
MIN_ASYMMETRY = 0.01  # that it reads: far under what chance gives
MIN_SAMPLE_EIGENVALUE = 1e-3  # that it reads, over the floor, as the logarithm of zero is no input

VERSION_COUNT = len(WINDOW_SHARES) + 1  # the estimates that it reads: each window's, and `AutoFNE`
# A spectrum for each version; the least and the mean eigenvalue for each, and for S; K / N and N;
# and the asymmetry.
INPUT_COUNT = VERSION_COUNT + 2 * (VERSION_COUNT + 1) + 3
LOCAL_OUTPUTS = 2  # at each frequency: the trust in the starting spectrum, and a correction
POOLED_OUTPUTS = 3  # the factors a, b and c

# The projection's bounds. They are guards, which a well-conditioned blend does not meet.
MIN_FLOOR_SHARE = 1e-6  # of `AutoFNE`'s floor
MAX_KAPPA = 1e12
MIN_FLOOR_EPSILONS = 2  # of the top eigenvalue, under which lies only rounding error


class Evidence(NamedTuple):
    """All that the estimator reads of a sample. No weight bears on it."""

    floor: Float[Array, "*batch"]  # `AutoFNE`'s, which is the unit of the rest
    sample: Inexact[Array, "*batch N N"]  # S
    plain: Inexact[Array, "*batch N N"]  # `AutoFNE`'s estimate
    symmetric: Inexact[Array, "*batch N N"]  # the same, averaged forward and backward
    log_start: Float[Array, "*batch frequency"]
    inputs: Float[Array, "*batch frequency input"]
    share: Float[Array, "*batch"]  # of the learned blend in the estimate; the rest is A


class LearnedToeplitz(Estimator):
    """`AutoFNE`, blended with a stationary model by a small network. Start from `pretrained()`.

    The network reads the Capon spectra of the whole snapshots and of shorter windows in them. It
    gives a power spectrum, whose transform is a Toeplitz matrix T, and the factors a, b and c:

        M = project(a A + b F + c S + T, sigma2, kappa)

    A is `AutoFNE`'s estimate, and F the same averaged forward and backward. Where the windows
    disagree with the whole, the data are not stationary, and it has learned to fall back on A.

    Whatever the weights, M is positive definite, and scaling the data scales it. Its condition
    number is at most 1e12, or about 4e6 in single precision. From K = 64 N it is A, and so
    tends to the sample covariance. Past N = 32 it is also A unless the data look stationary. It
    forms and decomposes N x N matrices, even for K < N.

    Attributes:
        weights: The network's, by layer.
    """

    weights: dict[str, Array]

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        """The estimate from a decomposition, which several estimators can share.

        Args:
            spectrum: Of the sample covariance.

        Returns:
            The projection of the blend.

        Raises:
            ValueError: If the spectrum is that of a matrix with no count of snapshots.
        """
        evidence = read(spectrum)
        blend = Sample.of_matrix(blended(self.weights, evidence), Known(None))
        rounding = MIN_FLOOR_EPSILONS * float(jnp.finfo(evidence.floor.dtype).eps)
        kappa = min(MAX_KAPPA, 1 / rounding)
        cov = FNE(MIN_FLOOR_SHARE * evidence.floor, kappa).from_spectrum(decompose(blend))
        return derived(cov, spectrum.sample, cov.converged)


def pretrained() -> LearnedToeplitz:
    """An estimator for any N and K, trained on simulated scenes alone. It needs no parameter.

    With few snapshots it gains several dB over `AutoFNE` where the interference is stationary along
    the snapshot, as it is over pulses. Elsewhere it is about as good. It is a pytree, so `train`
    or optax can fine-tune it. `jaxcov pretrain` trains its weights again from a seed.

    Returns:
        The estimator, with the weights that ship in the package.

    Examples:
        >>> tone = 10 * jnp.exp(0.7j * jnp.arange(16))
        >>> cov = pretrained()(tone[None] * jnp.array([[1.0], [-0.6j]]))  # two snapshots
        >>> bool(cov.quadratic(tone) < 1e-2 * cov.quadratic(tone.conj()))
        True
    """
    text = importlib.resources.files(__package__).joinpath(SHIPPED_FILE).read_text("utf-8")
    stored = json.loads(text)["content"]["items"]["weights"]["items"]
    return LearnedToeplitz(
        {name: jnp.asarray(np.array(each["array"], each["dtype"])) for name, each in stored.items()}
    )


def read(spectrum: Spectrum) -> Evidence:
    sample = spectrum.sample
    dimension = spectrum.values.shape[-1]
    sample.count("the pretrained estimator")  # raises if it is not known
    count = independent_counts(spectrum, measured_values(spectrum)).snapshots
    plain = AutoFNE().from_spectrum(spectrum)
    lengths = [math.ceil(share * dimension) for share in WINDOW_SHARES]
    windowed = [window_estimate(sample, count, channels=1, length=length) for length in lengths]
    symmetric = windowed[-1]  # its window is the whole snapshot, taken forward and backward
    versions = [*windowed, plain]

    floor = plain.eigenvalues[..., 0]
    log_floor = jnp.log(floor)[..., None]
    tones = _tones(dimension, floor)
    log_spectra = [_log_capon(version, tones) - log_floor for version in versions]
    per_floor = jnp.exp(-log_floor)  # unlike 1 / floor, its derivative is in range for any unit
    in_floors = [version.eigenvalues * per_floor for version in versions]
    sample_values = spectrum.resolved() * spectrum.unit[..., None] * per_floor
    log_levels = []
    for values in *in_floors, sample_values + MIN_SAMPLE_EIGENVALUE:
        log_levels += [jnp.log(values[..., :1]), jnp.log(values).mean(-1, keepdims=True)]

    support = count / dimension
    log_support = jnp.log(jnp.clip(support, *TRAINED_SUPPORT))[..., None]
    log_size = math.log(np.clip(dimension, *TRAINED_DIMENSIONS) / TYPICAL_DIMENSION)
    sizes = [log_support, jnp.full_like(log_support, log_size)]
    powers = [log_power / LOG_POWER_SCALE for log_power in log_spectra + log_levels]
    matrix = sample.matrix()
    asymmetry = jnp.log(MIN_ASYMMETRY + count * _asymmetry(matrix, symmetric))[..., None]
    return Evidence(
        floor=floor,
        sample=linalg.scaled(matrix, per_floor[..., None]),
        plain=linalg.scaled(plain.matrix(), per_floor[..., None]),
        symmetric=linalg.scaled(symmetric.matrix(), per_floor[..., None]),
        log_start=log_spectra[STARTING_SPECTRUM],
        inputs=jnp.stack(jnp.broadcast_arrays(*powers, *sizes, asymmetry), -1),
        share=_share(support, in_floors[STARTING_SPECTRUM], in_floors[-1]),
    )


def _asymmetry(
    matrix: Inexact[Array, "*batch N N"], symmetric: Covariance
) -> Float[Array, "*batch"]:
    """The mean square of the whitened difference between S and its reverse.

    By chance it is about 1 / K. An array's errors add to it, so it shows when the snapshots are so
    many that those errors cost more than the structure gains.
    """
    difference = matrix - matrix[..., ::-1, ::-1].conj()
    whitened = symmetric.solve(difference.mT)
    return abs((whitened * whitened.mT).real.mean((-2, -1)))


def _share(
    support: Float[Array, "*batch"],
    window_values: Float[Array, "*batch L"],
    plain_values: Float[Array, "*batch N"],
) -> Float[Array, "*batch"]:
    start, end = FADING_SUPPORT
    faded = jnp.clip(jnp.log(support / start) / math.log(end / start), 0, 1)
    share = (1 - faded) ** 2
    if plain_values.shape[-1] <= MAX_UNGUARDED_DIMENSION:
        return share
    # A mean log eigenvalue is the entropy of one sample. Averaging windows that differ raises it.
    misfit_db = 10 * (jnp.log10(window_values).mean(-1) - jnp.log10(plain_values).mean(-1))
    return share * jnp.clip(1 - misfit_db / MAX_MISFIT_DB, 0, 1) ** 2


def blended(weights: convolution.Weights, evidence: Evidence) -> Inexact[Array, "*batch N N"]:
    """a A + b F + c S + T, in the data's own unit."""
    local, pooled = convolution.apply(weights, evidence.inputs)
    trust, correction = jnp.unstack(local.astype(evidence.floor.dtype), axis=-1)
    # With no trust the spectrum is flat, and T is a diagonal load.
    spectrum = jnp.exp(jax.nn.sigmoid(trust) * evidence.log_start) * _factor(correction)
    on_plain, on_symmetric, on_sample = jnp.unstack(_factor(pooled.astype(trust.dtype)), axis=-1)

    share = evidence.share
    blend = _toeplitz(spectrum * share[..., None], like=evidence.plain)
    for matrix, factor in (
        (evidence.plain, share * on_plain + (1 - share)),
        (evidence.symmetric, share * on_symmetric),
        (evidence.sample, share * on_sample),
    ):
        blend += linalg.scaled(matrix, factor[..., None, None])
    return linalg.scaled(blend, evidence.floor[..., None, None])


def _factor(output: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.exp(MAX_LOG_FACTOR * jnp.tanh(output / MAX_LOG_FACTOR))


def _tones(dimension: int, like: Array) -> Complex[Array, "frequency N"]:
    points = POINTS_PER_BIN * dimension
    turns = (jnp.arange(points)[:, None] * jnp.arange(dimension)[None]) % points
    phase = turns.astype(like.dtype) * (2 * math.pi / points)
    return jax.lax.complex(jnp.cos(phase), jnp.sin(phase))


def _log_capon(
    cov: Covariance, tones: Complex[Array, "frequency N"]
) -> Float[Array, "... frequency"]:
    """log(L / a^H R^-1 a), which for white noise is the logarithm of its power."""
    length = cov._dimension
    return math.log(length) - jnp.log(cov.quadratic(tones[:, :length]))


def _toeplitz(spectrum: Float[Array, "... frequency"], like: Array) -> Inexact[Array, "... N N"]:
    """The covariance of a process with this power spectrum, real if `like` is."""
    size = like.shape[-1]
    batch = spectrum.shape[:-1]
    # Entry k is the correlation at a lag of -k, round the circle.
    correlation = jnp.fft.fft(spectrum, norm="forward")
    if not jnp.iscomplexobj(like):
        correlation = correlation.real
    lags = jnp.concatenate([correlation[..., :size], correlation[..., -size:]], -1)
    # Copies laid end to end, and cut one entry short, each start one lag later than the one before.
    repeated = jnp.tile(lags, size)[..., : size * (2 * size - 1)]
    return repeated.reshape(*batch, size, 2 * size - 1)[..., :size]
