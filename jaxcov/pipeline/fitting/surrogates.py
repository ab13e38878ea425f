"""Gaussian surrogates: frames with a recording's interference and no target."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Complex

from jaxcov import rounding
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.fitting.sampling import USUAL_QUANTILE, Cells
from jaxcov.pipeline.frames import Frame
from jaxcov.pipeline.stages import cubes
from jaxcov.pipeline.stages.doppler import doppler_spectra

MAX_POWER_OVER_USUAL = 6  # one channel of Gaussian interference passes this in 4 cells of 1,000
CELLS_PER_SNAPSHOT = 2  # the tapers correlate neighbouring cells, so they count as half
MAX_SPREAD = 0.5  # of N / K, which keeps the lower edge of the noise eigenvalues off zero


def surrogates(cells: Cells, design: Design, dtype: np.dtype, is_flat: bool) -> Iterator[Frame]:
    """Frames without end, from a fixed seed, with each Doppler bin's spatial covariance.

    They start white along their samples and go through the recording's own FFTs, which leave the
    same correlation between cells. `is_flat` gives all bins the one covariance of those that move,
    for noise and jammers. That is far steadier, and no target's spread of Doppler shows in it.
    """
    spectra = doppler_spectra(cells, design)[:, :, design.is_fitted]
    if is_flat and design.is_moving.any():
        one_bin = spectra[:, design.is_moving].reshape(len(spectra), 1, -1, design.channels)
        roots = np.repeat(_roots(one_bin, design), design.pulses, 0)
    else:
        unpadded = (
            np.arange(design.pulses) - design.pulses // 2
        ) * design.doppler_transform.padding
        rows = (np.rint(unpadded).astype(int) + design.dopplers // 2) % design.dopplers
        roots = _roots(spectra[:, rows], design)
    if design.radar.calibration is not None:  # it will be applied again
        factors = np.array(design.radar.calibration)
        roots = roots / np.where(factors == 0, 1, factors)[:, None]
    scale = float(abs(roots).max())  # keeps single precision in range
    roots = np.fft.ifftshift(roots / scale, 0).astype(np.complex64)
    rng = np.random.default_rng(0)
    is_transformed = design.radar.holds_cells and not design.has_independent_cells
    samples = design.range_transform.length if is_transformed else design.samples
    shape = design.pulses, design.channels, samples
    while True:
        white = rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]
        frame = np.fft.ifft(roots @ white, axis=0, norm="ortho")
        if is_transformed:
            frame = cubes.in_range(frame, design)
        if design.radar.range_doppler:
            frame = cubes.in_doppler(frame, design, axis=0)
        yield (frame.real if design.real else frame * 0.5**0.5).astype(dtype) * scale


def _roots(
    spectra: Complex[np.ndarray, "frame doppler range channel"], design: Design
) -> Complex[np.ndarray, "doppler channel channel"]:
    """The Hermitian root of each bin's covariance, less targets and sampling error."""
    _, bins, _, channels = spectra.shape
    snapshots = spectra.swapaxes(0, 1).reshape(bins, -1, channels)
    power = (abs(snapshots) ** 2).sum(-1, keepdims=True)
    kept = power <= MAX_POWER_OVER_USUAL * np.quantile(power, USUAL_QUANTILE, axis=1, keepdims=True)
    snapshots = snapshots * kept
    count = kept.sum(1)
    values, vectors = np.linalg.eigh(snapshots.mT @ snapshots.conj() / count[..., None])
    if not values.any():
        return vectors

    # White noise's sample eigenvalues spread between (1 -+ sqrt(N / K))^2, by the Marchenko-Pastur
    # law. Those within that spread of the lowest are replaced by their mean.
    independent = count / (CELLS_PER_SNAPSHOT * design.range_stretch)
    spread = np.sqrt(np.minimum(channels / independent, MAX_SPREAD))
    top = values[:, -1:]
    live = rounding.is_live(values)
    lowest = np.where(live, values, top).min(-1, keepdims=True)
    is_noise = live & (values <= lowest * ((1 + spread) / (1 - spread)) ** 2)
    noise = (values * is_noise).sum(-1, keepdims=True)
    noise /= np.maximum(is_noise.sum(-1, keepdims=True), 1)
    amplitudes = np.sqrt(np.where(is_noise, noise, values * live))
    return (vectors * amplitudes[:, None]) @ vectors.conj().mT
