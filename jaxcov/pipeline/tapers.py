"""Tapers, and the tapered, zero-padded FFT that makes range cells or Doppler bins."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

TAPERS: dict[str, Callable[[int], np.ndarray]] = {
    "hann": np.hanning,
    "hamming": np.hamming,
    "blackman": np.blackman,
    "none": np.ones,
}

Taper = str | tuple[float, ...]  # a name, or the weights in a form that can be hashed
Window = Taper | tuple[Taper, Taper]  # one for both axes, or the Doppler taper and the range taper


class _LeftOpen(str):
    """A taper's name that the user did not give, so that `fit` may measure another."""


DEFAULT_WINDOW = _LeftOpen("hann")


def is_left_open(window: object) -> bool:
    return isinstance(window, _LeftOpen)


def as_window(given: object) -> Window:
    """Checks a name, an array of weights, or a pair of those."""
    if _is_pair(given):
        doppler, range_ = (_as_taper(each) for each in given)  # type: ignore[attr-defined]
        return doppler if isinstance(doppler, str) and doppler == range_ else (doppler, range_)
    return _as_taper(given)


def on_each_axis(window: Window) -> tuple[Taper, Taper]:
    """The Doppler taper and the range taper."""
    return window if _is_pair(window) else (window, window)  # type: ignore[return-value]


def stated_lengths(window: Window) -> list[int | None]:
    """Of the two tapers, where an array was given for that axis alone."""
    is_pair = _is_pair(window)
    return [
        len(each) if is_pair and not isinstance(each, str) else None
        for each in on_each_axis(window)
    ]


def _is_pair(given: object) -> bool:
    is_two = isinstance(given, list | tuple) and len(given) == 2
    return is_two and all(isinstance(each, str) or np.ndim(each) for each in given)  # type: ignore[attr-defined]


def _as_taper(given: object) -> Taper:
    if isinstance(given, str):
        if given not in TAPERS:
            raise ValueError(f"window must be one of {', '.join(TAPERS)}; got {given!r}")
        return given
    weights = np.asarray(given)
    is_vector = weights.ndim == 1 and weights.dtype.kind in "iuf"
    if not (is_vector and np.isfinite(weights).all() and weights.sum() > 0):
        raise ValueError(
            f"window must be one of {', '.join(TAPERS)}, a row of real weights with a positive "
            "sum, or a pair of those: the Doppler taper and then the range taper"
        )
    return tuple(weights.astype(float).tolist())


def peaked(shape: Taper, length: int) -> Float[np.ndarray, " length"]:
    """A named taper peaks at 1 and has no zero at its ends. An array is stretched to the length."""
    if isinstance(shape, str):
        return TAPERS[shape](length + 2)[1:-1]
    middles = (np.arange(length) + 0.5) * len(shape) / length - 0.5
    return np.interp(middles, np.arange(len(shape)), shape)


def taper(shape: Taper, length: int) -> Float[np.ndarray, " length"]:
    """With unit energy, so that white noise keeps its power."""
    weights = peaked(shape, length)
    return weights / np.linalg.norm(weights)


class Transform(NamedTuple):
    """An FFT of `size` bins, over `length` tapered samples and then zeros."""

    shape: Taper
    length: int
    size: int

    @property
    def padding(self) -> float:
        return self.size / self.length

    @property
    def weights(self) -> Float[np.ndarray, " length"]:
        """With unit energy."""
        return taper(self.shape, self.length)

    @property
    def norm(self) -> float:
        """Of the taper as a user applies it, which is by how much it scales a cube's noise."""
        return float(np.linalg.norm(peaked(self.shape, self.length)))

    def tones(self, bins: Float[np.ndarray, " tone"]) -> Complex[np.ndarray, "tone length"]:
        """The samples of unit echoes at these bins, which need not be whole."""
        return np.exp(2j * np.pi * np.outer(bins, np.arange(self.length) / self.size))

    def __call__(self, samples: np.ndarray) -> Complex[np.ndarray, "... size"]:
        """Along the last axis, with the power of white noise kept."""
        return np.fft.fft(samples * self.weights.astype(samples.real.dtype), self.size)

    def response(self, offsets: Float[np.ndarray, " offset"]) -> Float[np.ndarray, "offset size"]:
        """The amplitude that a unit echo at each offset from bin 0 leaves in every bin."""
        return abs(self(self.tones(offsets)))

    def in_words(self) -> str:
        if isinstance(self.shape, str):
            name = "no taper" if self.shape == "none" else f"a {self.shape.title()} taper"
        else:
            likest = max(TAPERS, key=lambda name: taper(name, self.length) @ self.weights)
            name = "a nearly flat taper" if likest == "none" else f"a taper like {likest.title()}'s"
        padding = f"padded {self.padding:.3g} times" if self.size > self.length else "no padding"
        return f"{name}, {padding}"
