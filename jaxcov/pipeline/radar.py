"""What is known of the radar: how its samples become range cells, and bins become units."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Complex, Float, Inexact

LIGHT = 299_792_458.0
TAPERS: dict[str, Callable[[int], np.ndarray]] = {
    "hann": np.hanning,
    "hamming": np.hamming,
    "blackman": np.blackman,
    "none": np.ones,
}


def taper(name: str, length: int) -> Float[np.ndarray, " length"]:
    """A window of unit energy with no zero at its ends, so white noise keeps its power."""
    window = TAPERS[name](length + 2)[1:-1]
    return window / np.linalg.norm(window)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Radar:
    """All in SI units, and all optional.

    Attributes:
        compressed: The last axis already holds range cells.
        chirp_duration: If given, range comes from matched filtering of exp(j pi slope t^2),
            which needs `slope` and `sample_rate`. Otherwise it comes from an FFT, as for FMCW.
        spacing: Between channels, in wavelengths.
    """

    compressed: bool = False
    chirp_duration: float | None = None
    slope: float | None = None
    sample_rate: float | None = None
    carrier: float | None = None
    prf: float | None = None
    spacing: float = 0.5

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            size = abs(value) if name == "slope" and value else value
            if name != "compressed" and size is not None and not 0 < size < math.inf:
                raise ValueError(f"{name} must be a positive, finite number, got {value}")
        if self.chirp_duration and (self.compressed or not (self.slope and self.sample_rate)):
            raise ValueError("matched filtering needs raw samples, the slope and the sample rate")

    def compress(
        self, x: Inexact[np.ndarray, "... S"], window: str
    ) -> Complex[np.ndarray, "... R"]:
        """Samples to range cells. A matched filter is unweighted, and keeps full overlaps only."""
        samples = x.shape[-1]
        if self.compressed:
            return x.astype(complex)
        if not (self.chirp_duration and self.slope and self.sample_rate):
            cells = np.fft.fft(x * taper(window, samples))
            return cells if np.iscomplexobj(x) else cells[..., : samples // 2]
        length = round(self.chirp_duration * self.sample_rate)
        if not 1 <= length <= samples:
            raise ValueError(
                f"the chirp lasts {length} samples and each pulse has {samples}; "
                "check the chirp duration (s), the sample rate (Hz) and the axis order"
            )
        replica = np.fft.fft(self._replica(), samples)
        return np.fft.ifft(np.fft.fft(x) * replica.conj())[..., : samples - length + 1]

    def range_spectrum(self, cells: int, window: str) -> Float[np.ndarray, " cells"]:
        """The power spectrum along range, of mean 1, that compression leaves on white noise."""
        if self.compressed:
            return np.ones(cells)
        if self.chirp_duration:
            replica = self._replica()
            power = abs(np.fft.fft(replica, cells * math.ceil(len(replica) / cells))) ** 2
            power = power.reshape(cells, -1).mean(-1)
        else:
            power = taper(window, cells) ** 2
        return power / power.mean()

    def _replica(self) -> Complex[np.ndarray, " length"]:
        assert self.chirp_duration and self.slope and self.sample_rate
        length = round(self.chirp_duration * self.sample_rate)
        t = (np.arange(length) - (length - 1) / 2) / self.sample_rate
        return np.exp(1j * np.pi * self.slope * t**2) / length**0.5

    def units(self, pulses: int, samples: int) -> dict[str, tuple[str, float]]:
        """Each physical quantity that follows from what is known: its bin, and the step per bin."""
        steps = {}
        if self.sample_rate and (self.chirp_duration or self.compressed):
            steps["range_m"] = "range_bin", LIGHT / (2 * self.sample_rate)
        elif self.sample_rate and self.slope:
            steps["range_m"] = (
                "range_bin",
                LIGHT * self.sample_rate / (2 * abs(self.slope) * samples),
            )
        if self.prf:
            steps["doppler_hz"] = "doppler_bin", self.prf / pulses
        if self.prf and self.carrier:
            steps["velocity_m_s"] = "doppler_bin", LIGHT * self.prf / (2 * self.carrier * pulses)
        return steps
