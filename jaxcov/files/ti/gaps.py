"""Fills in the samples of lost packets, which would otherwise spread each echo over all Doppler.

In a range cell, the pulses are a sum of a few tones, so each is a linear combination of its
neighbours:

    x[p] = sum over k of w[k] x[p + lag[k]]

The same weights hold at every p and in every channel, and backward in time for the conjugates. So
they are fitted by least squares where nothing was lost, for each range cell apart.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Inexact, Int

# These are choices, which `test_lost_packets_are_filled_to_the_noise` holds to their purpose.
MAX_ORDER = 8  # the pulses that one is predicted from, and so the Dopplers in one range cell
MAX_EXAMPLES_EACH_WAY = 24  # the places that a predictor is fitted at, forward and again backward
MIN_EQUATIONS_PER_WEIGHT = 3
MAX_COUNTED_CHANNELS = 2  # all see the same tones, so further ones do not count as more equations
MAX_LOST_SHARE = 1 / 4  # of a frame's pulses

# Diagonal loading, only so that a cell with fewer tones than weights, or none, can be solved.
RELATIVE_LOADING = 1e-10
MIN_LOADING = 1e-30


class _Predictor(NamedTuple):
    """Where to fit the weights. An example is a whole pulse, and then those that predict it."""

    lags: Int[np.ndarray, " order"]
    forward_examples: Int[np.ndarray, "forward order+1"]
    backward_examples: Int[np.ndarray, "backward order+1"]


def filled(
    frame: Inexact[np.ndarray, "pulse channel sample"],
    lost: Bool[np.ndarray, "pulse channel sample"],
) -> Inexact[np.ndarray, "pulse channel sample"] | None:
    """A copy of the frame with its lost samples predicted, or None if too few pulses are whole."""
    is_damaged = np.asarray(lost.any(axis=(1, 2)))
    if is_damaged.mean() > MAX_LOST_SHARE:
        return None
    _, channels, samples = frame.shape
    taper = np.hamming(samples)  # which, unlike Hann's, can be divided out again
    cells = np.fft.fft(frame * taper).transpose(2, 0, 1)  # (range, pulse, channel)

    mended = frame.copy()
    for pulse in np.flatnonzero(is_damaged).tolist():
        predictor = _longest_predictor(~is_damaged, pulse, channels)
        if predictor is None:
            return None
        neighbours = cells[:, pulse + predictor.lags]
        predicted_cells = (_fit_weights(cells, predictor) * neighbours).sum(axis=1)
        predicted: np.ndarray = np.fft.ifft(predicted_cells.T) / taper
        if not np.iscomplexobj(frame):
            predicted = predicted.real
        np.copyto(mended[pulse], predicted, where=lost[pulse])
    return mended


def _longest_predictor(
    is_whole: Bool[np.ndarray, " pulse"], pulse: int, channels: int
) -> _Predictor | None:
    """From as many of the nearest whole pulses as there are examples enough for."""
    nearest_lags = _nearest_first(np.flatnonzero(is_whole), pulse) - pulse
    for order in range(min(MAX_ORDER, len(nearest_lags)), 0, -1):
        lags = nearest_lags[:order]
        forward = _examples(is_whole, lags, pulse)
        backward = _examples(is_whole, -lags, pulse)
        equations = (len(forward) + len(backward)) * min(channels, MAX_COUNTED_CHANNELS)
        if equations >= MIN_EQUATIONS_PER_WEIGHT * order:
            return _Predictor(lags, forward, backward)
    return None


def _examples(
    is_whole: Bool[np.ndarray, " pulse"], lags: Int[np.ndarray, " order"], near: int
) -> Int[np.ndarray, "examples order+1"]:
    """Pulses, each with those at these lags from it, where all are whole; the nearest first."""
    offsets = np.array([0, *lags])
    within_frame = np.arange(-offsets.min(), len(is_whole) - offsets.max())
    candidates = _nearest_first(within_frame, near)[:, None] + offsets
    return candidates[is_whole[candidates].all(axis=-1)][:MAX_EXAMPLES_EACH_WAY]


def _nearest_first(pulses: Int[np.ndarray, " count"], near: int) -> Int[np.ndarray, " count"]:
    return pulses[np.argsort(abs(pulses - near), stable=True)]


def _fit_weights(
    cells: Complex[np.ndarray, "range pulse channel"], predictor: _Predictor
) -> Complex[np.ndarray, "range order 1"]:
    """Solves the normal equations of each range cell."""
    order = len(predictor.lags)
    forward = cells[:, predictor.forward_examples]  # (range, example, order + 1, channel)
    backward = cells[:, predictor.backward_examples].conj()
    examples = np.concatenate([forward, backward], axis=1)
    equations = examples.mT.reshape(len(cells), -1, order + 1)

    gram = equations.mT.conj() @ equations
    among_neighbours = gram[:, 1:, 1:]
    with_predicted = gram[:, 1:, :1]
    energy = np.trace(gram, axis1=1, axis2=2).real[:, None, None]
    loading = RELATIVE_LOADING * energy + MIN_LOADING
    return np.linalg.solve(among_neighbours + loading * np.eye(order), with_predicted)
