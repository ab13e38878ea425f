"""Gaussian frames with a recording's interference and no target."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Complex, Inexact

from jaxcov.pipeline.design import Design
from jaxcov.pipeline.filters import doppler_spectra

OUTLIER = 6  # a cell this far over the usual power of its Doppler bin may be a target


def lookalikes(
    cells: Complex[np.ndarray, "F P C R"], design: Design, dtype: np.dtype
) -> Iterator[Inexact[np.ndarray, "P C S"]]:
    """Raw frames without end, from a fixed seed, with each Doppler bin's spatial covariance.

    They are white along their samples, so compression leaves the same correlation along range as
    it does on the recording.
    """
    rng, root = np.random.default_rng(0), _roots(doppler_spectra(cells, design))
    if design.radar.calibration is not None:  # it will be applied again
        factors = np.array(design.radar.calibration)
        root = root / np.where(factors == 0, 1, factors)[:, None]
    scale = float(abs(root).max())  # keeps single precision in range
    root = np.fft.ifftshift(root / scale, 0).astype(np.complex64)
    while True:
        white = rng.standard_normal((*design.shape, 2), np.float32).view(np.complex64)[..., 0]
        frame = np.fft.ifft(root @ white, axis=0, norm="ortho")
        yield (frame.real if design.real else frame * 0.5**0.5).astype(dtype) * scale


def _roots(spectra: Complex[np.ndarray, "F D R C"]) -> Complex[np.ndarray, "D C C"]:
    """The Hermitian root of each bin's covariance, less targets and sampling error."""
    x = spectra.swapaxes(0, 1).reshape(spectra.shape[1], -1, spectra.shape[-1])
    power = (abs(x) ** 2).sum(-1, keepdims=True)
    kept = power <= OUTLIER * np.quantile(power, 0.6, axis=1, keepdims=True)
    x, count = x * kept, kept.sum(1)
    d, u = np.linalg.eigh(x.mT @ x.conj() / count[..., None])
    if not d.any():
        return u
    # Eigenvalues within the spread of white noise's are replaced by their mean.
    ratio = np.sqrt(np.minimum(2 * d.shape[1] / count, 0.5))  # neighbouring cells count as half
    live = d > 1e-13 * d[:, -1:]
    lowest = np.where(live, d, d[:, -1:]).min(-1, keepdims=True)
    noise = live & (d <= lowest * ((1 + ratio) / (1 - ratio)) ** 2)
    mean = (d * noise).sum(-1, keepdims=True) / np.maximum(noise.sum(-1, keepdims=True), 1)
    return (u * np.sqrt(np.where(noise, mean, d * live))[:, None]) @ u.conj().mT
