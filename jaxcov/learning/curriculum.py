"""The simulated scenes that the shipped estimator is trained on. Powers are over the noise.

There are three families. Clutter over pulses is stationary, and teaches the structure. Real arrays
are nearly so, and teach how far to trust it. The rest have none, and teach when to do without.
Each range below is drawn from evenly, or evenly in its logarithm, and is meant to be generous.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from numpy.random import Generator

from jaxcov.estimators.independence import MIN_SNAPSHOTS_TO_SEE_OVERSAMPLING, OVERSAMPLING_FACTOR

Matrix = Complex[np.ndarray, "N N"]
Range = tuple[float, float]

PULSES_SHARE = 0.5
ARRAY_SHARE = 0.3
MIN_LARGE_DIMENSION = 32
LARGE_SPACE_TIME_SHARE = 0.2  # more of the large scenes are STAP, which is what makes N large
STEERING_COUNT = 12  # directions, or Dopplers, in which each estimate is judged

USUAL_SUPPORT = 1 / 8, 2  # K / N, where it matters most
ANY_SUPPORT = 1 / 32, 32
USUAL_SUPPORT_SHARE = 0.6

# A scene has one or two parts that fluctuate apart, each with up to this many spectral lines.
MAX_LINES = 2
SECOND_PART_SHARE = 2 / 3
PULSES_JAMMER_SHARE = 0.15  # of the parts, that are narrow lines and not clutter
ARRAY_JAMMER_SHARE = 0.6
CLUTTER_DB = -5, 50
JAMMER_DB = 10, 80
CLUTTER_WIDTH = 2e-3, 0.2  # the spectrum's spread, in cycles per sample
JAMMER_WIDTH = 1e-5, 0.03
LINE_SPACING = 0.08  # between lines that overlap into one skewed spectrum, as a sea's do
FLAT_BAND_SHARE = 0.15
GAUSSIAN_LINE_SHARE = 0.45
TAIL_EXPONENT = 0.8, 2  # the others' correlation is exp(-|lag|^this), with 1 for a Lorentzian line

TEXTURE_SHAPE = 0.1, 10  # of the Gamma law of each snapshot's power
# Range cells are often finer than the resolution, so that neighbouring snapshots are correlated.
OVERSAMPLED_SHARE = 0.3
OVERSAMPLING = 1, 2.5  # the cells to one resolution cell
OUT_OF_BAND_DB = -40, -10  # what is left outside the signal's band
DOPPLER_WANDER = 3e-3, 0.05  # from snapshot to snapshot, in cycles per pulse

CHANNEL_ERROR = 2e-3, 2.0  # of the phase in radians; the gain's, in nepers, is a quarter of it
GAIN_PER_PHASE_ERROR = 1 / 4
POSITION_ERROR = 1e-3, 1.0  # in element spacings
COUPLING = 3e-3, 0.3  # between neighbouring elements
DEAD_CHANNEL_SHARE = 0.05

UNSTRUCTURED_SHARES = {"random": 0.55, "diagonal": 0.1, "space-time": 0.35}
SPAN_DB = 3, 70  # of the eigenvalues of a covariance with no structure
# The share of those that have equal eigenvalues over a few quiet ones, as many jammers give.
PLATEAU_SHARE = 0.35
RIDGE_SLOPE = 0.3, 2.5
INTERNAL_MOTION = 1e-5, 0.01  # the clutter's own spread, in cycles per pulse
MIN_SPACE_TIME_DIMENSION = 8
ROOT_LOAD = 1e-13  # of the trace, which lets a singular covariance be factored


class Scene(NamedTuple):
    parts: list[Matrix]  # the interference
    noise: Float[np.ndarray, " N"]
    steering: Complex[np.ndarray, "A N"]
    wander: float = 0.0


class Example(NamedTuple):
    matrix: Matrix  # the sample covariance
    snapshot_count: float
    truth: Matrix  # the covariance, over all textures and Dopplers
    steering: Complex[np.ndarray, "A N"]


def example(rng: Generator, dimension: int) -> Example:
    """A random scene, and the sample covariance of a random number of its snapshots."""
    family = rng.random()
    if dimension >= MIN_LARGE_DIMENSION and rng.random() < LARGE_SPACE_TIME_SHARE:
        scene = _space_time(rng, dimension)
    elif family < PULSES_SHARE:
        scene = over_pulses(rng, dimension)
    elif family < PULSES_SHARE + ARRAY_SHARE:
        scene = across_an_array(rng, dimension)
    else:
        scene = without_structure(rng, dimension)
    support = USUAL_SUPPORT if rng.random() < USUAL_SUPPORT_SHARE else ANY_SUPPORT
    count = max(round(dimension * _log_uniform(rng, support)), 1)
    is_oversampled = rng.random() < OVERSAMPLED_SHARE
    x = snapshots(rng, scene, count, is_oversampled)
    # `AutoFNE` sometimes sees that in the snapshots, and then counts fewer.
    is_seen = (
        is_oversampled and MIN_SNAPSHOTS_TO_SEE_OVERSAMPLING <= count < dimension and _coin(rng)
    )
    counted = count // OVERSAMPLING_FACTOR if is_seen else count
    return Example(x.T @ x.conj() / count, float(counted), covariance(scene), scene.steering)


def snapshots(
    rng: Generator, scene: Scene, count: int, is_oversampled: bool
) -> Complex[np.ndarray, "K N"]:
    """Half of the scenes are spiky, and in half of those the two parts spike together."""
    size = len(scene.noise)
    textures = np.ones((len(scene.parts), count, 1))
    if _coin(rng):
        shape = _log_uniform(rng, TEXTURE_SHAPE)
        textures = rng.gamma(shape, 1 / shape, textures.shape)
        if _coin(rng):
            textures[:] = textures[0]

    band = np.ones(2 * count)  # twice as long, so that the last snapshot is not beside the first
    if is_oversampled:
        is_outside = abs(np.fft.fftfreq(len(band))) > 0.5 / rng.uniform(*OVERSAMPLING)
        band[is_outside] = 10 ** (rng.uniform(*OUT_OF_BAND_DB) / 10)

    def speckle() -> Complex[np.ndarray, "K N"]:
        spectrum = _normal(rng, len(band), size) * np.sqrt(band / band.mean())[:, None]
        return np.fft.ifft(spectrum, axis=0, norm="ortho")[:count]

    x = np.zeros((count, size), complex)
    for part, texture in zip(scene.parts, textures, strict=True):
        root = np.linalg.cholesky(part + ROOT_LOAD * np.trace(part).real * np.eye(size))
        x += np.sqrt(texture) * speckle() @ root.T
    if scene.wander:
        x *= _tones(rng.normal(0, scene.wander, count), np.arange(size))
    return x + np.sqrt(scene.noise) * speckle()


def covariance(scene: Scene) -> Matrix:
    lags = _lags(np.arange(len(scene.noise)))
    spread = np.exp(-2 * (np.pi * scene.wander * lags) ** 2)
    return sum(scene.parts) * spread + np.diag(scene.noise)


def over_pulses(rng: Generator, size: int) -> Scene:
    """Clutter and narrow lines. In half of the scenes the Doppler wanders."""
    times = np.arange(size)
    wander = _log_uniform(rng, DOPPLER_WANDER) if _coin(rng) else 0.0
    return Scene(_parts(rng, times, PULSES_JAMMER_SHARE), np.ones(size), _scan(rng, times), wander)


def across_an_array(rng: Generator, size: int) -> Scene:
    """Jammers and clutter on a line with errors of gain and phase, and perhaps other faults."""
    positions = np.arange(size, dtype=float)
    if _coin(rng):
        positions += rng.normal(0, _log_uniform(rng, POSITION_ERROR), size)
    gains = _gains(rng, size)
    response = np.diag(gains)
    if _coin(rng):
        coupling = _log_uniform(rng, COUPLING) * np.exp(2j * np.pi * rng.random())
        response += coupling * gains[:, None] * (abs(_lags(np.arange(size))) == 1)
    if rng.random() < DEAD_CHANNEL_SHARE:
        response[rng.integers(size)] = 0

    parts = [
        response @ part @ response.conj().T for part in _parts(rng, positions, ARRAY_JAMMER_SHARE)
    ]
    noise = abs(gains) ** 2 if _coin(rng) else np.ones(size)  # before the gains, or after
    is_calibrated = _coin(rng)
    steering = _scan(rng, positions) @ response.T if is_calibrated else _scan(rng, np.arange(size))
    return Scene(parts, noise, steering)


def without_structure(rng: Generator, size: int) -> Scene:
    """Random eigenvectors, channels of unequal power, or pulses and channels stacked for STAP."""
    steering = _scan(rng, np.arange(size)) if _coin(rng) else _normal(rng, STEERING_COUNT, size)
    kind = rng.choice(list(UNSTRUCTURED_SHARES), p=list(UNSTRUCTURED_SHARES.values()))
    if kind == "space-time" and size >= MIN_SPACE_TIME_DIMENSION:
        return _space_time(rng, size)

    levels_db = rng.uniform(0, rng.uniform(*SPAN_DB), size)
    rank = size if _coin(rng) else round(_log_uniform(rng, (1, size)))
    if rng.random() < PLATEAU_SHARE:
        levels_db = np.full(size, levels_db.max())
        rank = size - round(_log_uniform(rng, (1, size - 1)))
    values = 10 ** (levels_db / 10) * (np.arange(size) < rank)
    vectors = np.eye(size) if kind == "diagonal" else np.linalg.qr(_normal(rng, size, size)).Q
    return Scene([(vectors * values) @ vectors.conj().T + 0j], np.ones(size), steering)


def _space_time(rng: Generator, size: int) -> Scene:
    channels = rng.choice([count for count in range(2, size // 2 + 1) if size % count == 0])
    pulse, channel = np.divmod(np.arange(size), channels)
    along_ridge = rng.uniform(*RIDGE_SLOPE) * pulse + channel
    clutter = _part(rng, along_ridge, rng.uniform(-0.5, 0.5), is_jammer=False)
    motion = np.exp(-2 * (np.pi * _log_uniform(rng, INTERNAL_MOTION) * _lags(pulse)) ** 2)
    parts = [clutter * motion]
    if _coin(rng):
        same_pulse = _lags(pulse) == 0
        parts.append(_part(rng, channel, rng.uniform(-0.5, 0.5), is_jammer=True) * same_pulse)
    gains = _gains(rng, channels)[channel]
    parts = [gains[:, None] * part * gains.conj() for part in parts]
    dopplers = rng.uniform(-0.5, 0.5, STEERING_COUNT)
    return Scene(parts, np.ones(size), _tones(dopplers, pulse) * _scan(rng, channel))


def _gains(rng: Generator, channels: int) -> Complex[np.ndarray, " channel"]:
    log_gains = GAIN_PER_PHASE_ERROR * rng.normal(size=channels) + 1j * rng.normal(size=channels)
    return np.exp(_log_uniform(rng, CHANNEL_ERROR) * log_gains)


def _parts(rng: Generator, places: np.ndarray, jammer_share: float) -> list[Matrix]:
    centre = rng.uniform(-0.5, 0.5)
    parts = [_part(rng, places, centre, rng.random() < jammer_share)]
    if rng.random() < SECOND_PART_SHARE:
        centre = rng.normal(centre, LINE_SPACING) if _coin(rng) else rng.uniform(-0.5, 0.5)
        parts.append(_part(rng, places, centre, rng.random() < jammer_share))
    return parts


def _part(rng: Generator, places: np.ndarray, centre: float, is_jammer: bool) -> Matrix:
    """One or more spectral lines: jammers anywhere, or clutter round the centre."""
    lags = _lags(places)
    total = np.zeros(lags.shape, complex)
    for _ in range(rng.integers(MAX_LINES) + 1):
        power = 10 ** (rng.uniform(*(JAMMER_DB if is_jammer else CLUTTER_DB)) / 10)
        width = _log_uniform(rng, JAMMER_WIDTH if is_jammer else CLUTTER_WIDTH)
        frequency = rng.uniform(-0.5, 0.5) if is_jammer else rng.normal(centre, LINE_SPACING / 2)
        shape = rng.random()
        if is_jammer or shape < FLAT_BAND_SHARE:
            coherence = np.sinc(4 * width * lags)
        else:
            is_gaussian = shape < FLAT_BAND_SHARE + GAUSSIAN_LINE_SHARE
            exponent = 2 if is_gaussian else rng.uniform(*TAIL_EXPONENT)
            coherence = np.exp(-(abs(2 * np.pi * width * lags) ** exponent) / 2)
        total += power * coherence * np.exp(2j * np.pi * frequency * lags)
    return total


def _scan(rng: Generator, places: np.ndarray) -> Complex[np.ndarray, "A N"]:
    """Steering vectors at even steps of frequency, from a random start."""
    return _tones((np.arange(STEERING_COUNT) + rng.random()) / STEERING_COUNT - 0.5, places)


def _tones(frequencies: np.ndarray, places: np.ndarray) -> np.ndarray:
    return np.exp(2j * np.pi * np.outer(frequencies, places))


def _lags(places: np.ndarray) -> np.ndarray:
    return places[:, None] - places


def _normal(rng: Generator, *shape: int) -> np.ndarray:
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def _log_uniform(rng: Generator, limits: Range) -> float:
    low, high = limits
    return low * (high / low) ** rng.random()


def _coin(rng: Generator) -> bool:
    return rng.random() < 0.5
