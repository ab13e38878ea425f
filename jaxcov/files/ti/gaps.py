"""Fills in the samples of lost packets, which would otherwise spread each echo over all Doppler."""

import numpy as np
from jaxtyping import Bool, Inexact

ORDER = 8  # the most pulses that one is predicted from, and so Dopplers in one range cell
EXAMPLES = 48  # the most places that a predictor is fitted at
MOST_LOST = 1 / 4  # of a frame's pulses


def filled(
    frame: Inexact[np.ndarray, "P C S"], lost: Bool[np.ndarray, "P C S"]
) -> Inexact[np.ndarray, "P C S"] | None:
    """Predicts each damaged pulse from whole ones, or gives None if too few are whole.

    In a range cell, the pulses are a sum of a few tones. The weights that predict one pulse from
    its neighbours therefore hold at every place in the frame and in every channel, and backward
    in time for the conjugates; so they are fitted where nothing was lost.
    """
    whole: np.ndarray = ~np.asarray(lost.any((1, 2)))
    if (~whole).mean() > MOST_LOST:
        return None
    window = np.hamming(frame.shape[-1])  # which, unlike Hann's, can be divided out again
    cells = np.fft.fft(frame * window).transpose(2, 0, 1)
    frame, kept = frame.copy(), np.flatnonzero(whole)
    for pulse in np.flatnonzero(~whole).tolist():
        nearest = kept[np.argsort(abs(kept - pulse), stable=True)] - pulse
        for order in range(min(ORDER, len(kept)), 0, -1):
            lags = np.array([0, *nearest[:order]])
            ahead, behind = _places(whole, lags, pulse), _places(whole, -lags, pulse)
            if (len(ahead) + len(behind)) * min(frame.shape[1], 2) >= 3 * order:
                break
        else:
            return None
        examples = np.concatenate([cells[:, ahead], cells[:, behind].conj()], 1)
        examples = examples.swapaxes(2, 3).reshape(len(cells), -1, len(lags))
        gram = examples.mT.conj() @ examples
        ridge = 1e-10 * np.trace(gram, axis1=1, axis2=2).real[:, None, None] + 1e-30
        weights = np.linalg.solve(gram[:, 1:, 1:] + ridge * np.eye(order), gram[:, 1:, :1])
        guess = np.fft.ifft((weights * cells[:, pulse + lags[1:]]).sum(1).T) / window
        np.copyto(frame[pulse], guess if np.iscomplexobj(frame) else guess.real, where=lost[pulse])
    return frame


def _places(whole: Bool[np.ndarray, " P"], lags: np.ndarray, near: int) -> np.ndarray:
    """Rows of pulses at these lags from one another that are all whole, the nearest first."""
    starts = np.arange(-lags.min(), len(whole) - lags.max())
    rows = starts[np.argsort(abs(starts - near), stable=True), None] + lags
    return rows[whole[rows].all(-1)][: EXAMPLES // 2]
