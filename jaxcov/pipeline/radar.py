"""What is known of the radar: how its samples become range cells, and bins become units."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Complex, Float
from numpy.typing import ArrayLike

from jaxcov import checks
from jaxcov.pipeline.tapers import Taper, Transform, taper

# The filters run on JAX's arrays, and in `fit` on NumPy's. The two share no type that mypy knows.
if TYPE_CHECKING:
    AnyArray: TypeAlias = Any
else:
    AnyArray = jax.Array | np.ndarray

LIGHT = 299_792_458.0  # m/s
DOPPLER_ORDERS = "centred", "fft"


def times(x: AnyArray, factor: np.ndarray) -> AnyArray:
    """x times a constant that spans its last axes, in the precision of x."""
    dtype = np.result_type(x.dtype, np.complex64 if np.iscomplexobj(factor) else np.float32)
    batch_axes = (1,) * (x.ndim - factor.ndim)
    return x.astype(dtype) * factor.astype(dtype).reshape(batch_axes + factor.shape)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Radar:
    """The waveform and the array. Every field is optional, and in SI units.

    Attributes:
        compressed: The last axis already holds range cells. With `slope` they are the bins of an
            FMCW radar's FFT, and without it a pulsed radar's samples.
        chirp_duration: If given, range comes from matched filtering of exp(j pi slope t^2),
            which needs `slope` and `sample_rate`. Otherwise it comes from an FFT, as for FMCW.
        slope: Of the chirp, in Hz/s; negative if it falls.
        sample_rate: In Hz. With `slope`, it gives range in metres.
        carrier: In Hz. With `prf`, it gives velocity.
        prf: The pulse repetition frequency of one transmitter, which gives Doppler in Hz.
        spacing: Between the channels of a uniform line, in wavelengths.
        positions: In place of `spacing`: a row (x), (x, y) or (x, y, z) for each channel, in
            wavelengths. Broadside is +y and up is +z, as for `array_steering`.
        transmitters: The channels are this many equal groups under TDM-MIMO: group t is
            sampled t / transmitters of a pulse interval late.
        calibration: The complex factor that multiplies each channel.
        range_bias: What the radar adds to every range, in metres.
        range_doppler: Both FFTs are done, so frames are complex (Doppler, channel, range). This
            takes the place of `compressed`.
        doppler_order: Of such a cube. Zero Doppler is at index pulses // 2 if it is "centred", and
            at 0 for "fft".
        range_padding: Of frames that hold range cells: the FFT's size over the number of samples,
            or by how much a pulsed radar oversamples. Left as None, `fit` measures it.
        doppler_padding: The same for a cube's Doppler FFT, over the number of pulses.
        range_fft: The range FFT's size, where the frames hold only some of its bins.
        first_range_bin: The first bin that the frames hold. Rows count range bins as the FFT does.

    Raises:
        ValueError: If a field is outside its range, or matched filtering lacks what it needs.

    Examples:
        >>> _, metres = Radar(slope=30e12, sample_rate=5e6).units(32, 128)["range_m"]
        >>> round(metres, 3)
        0.195
    """

    compressed: bool = False
    chirp_duration: float | None = None
    slope: float | None = None
    sample_rate: float | None = None
    carrier: float | None = None
    prf: float | None = None
    spacing: float = 0.5
    positions: ArrayLike | None = None
    transmitters: int = 1
    calibration: ArrayLike | None = None
    range_bias: float = 0.0
    range_doppler: bool = False
    doppler_order: str = "centred"
    range_padding: float | None = None
    doppler_padding: float | None = None
    range_fft: int | None = None
    first_range_bin: int = 0

    def __post_init__(self) -> None:
        for name in "chirp_duration", "slope", "sample_rate", "carrier", "prf", "spacing":
            if (value := getattr(self, name)) is not None:
                if not 0 < (abs(value) if name == "slope" else value) < math.inf:
                    raise ValueError(f"{name} must be a positive, finite number, got {value}")
                vars(self)[name] = float(value)
        if not math.isfinite(bias := float(self.range_bias)):
            raise ValueError(f"range_bias must be a finite number of metres, got {bias}")
        vars(self)["range_bias"] = bias
        if self.doppler_order not in DOPPLER_ORDERS:
            raise ValueError(f"doppler_order must be centred or fft; got {self.doppler_order!r}")
        if self.doppler_order != "centred" and not self.range_doppler:
            raise ValueError(
                "doppler_order is for range-Doppler cubes; name a doppler axis in --axes, or give "
                "range_doppler=True"
            )
        if self.range_doppler:
            vars(self)["compressed"] = False
        self._check_cube()
        if self.chirp_duration and (self.holds_cells or not (self.slope and self.sample_rate)):
            raise ValueError("matched filtering needs raw samples, the slope and the sample rate")
        vars(self)["transmitters"] = checks.as_count("transmitters", self.transmitters, 1)
        # Held as tuples, so that a Radar can be hashed and be part of a compiled program.
        if self.positions is not None:
            vars(self)["positions"] = tuple(map(tuple, _as_positions(self.positions).tolist()))
        if self.calibration is not None:
            vars(self)["calibration"] = tuple(_as_calibration(self.calibration).tolist())

    def _check_cube(self) -> None:
        for name in "range_padding", "doppler_padding":
            if (padding := getattr(self, name)) is not None:
                if not 1 <= padding < math.inf:
                    raise ValueError(
                        f"{name} is the FFT's size over the number of samples, so 1 or more; "
                        f"got {padding}"
                    )
                vars(self)[name] = float(padding)
        if self.range_fft is not None:
            vars(self)["range_fft"] = checks.as_count("range_fft", self.range_fft, 1)
        vars(self)["first_range_bin"] = checks.as_count("first_range_bin", self.first_range_bin, 0)
        if self.doppler_padding and not self.range_doppler:
            raise ValueError(
                "doppler_padding is for range-Doppler cubes; name a doppler axis in --axes, or "
                "give range_doppler=True"
            )
        for name in "range_padding", "range_fft", "first_range_bin":
            if getattr(self, name) and not self.holds_cells:
                raise ValueError(
                    f"{name} is for frames that hold range cells; name a range axis in --axes, or "
                    "give compressed=True or range_doppler=True"
                )
        if self.first_range_bin and not self.range_fft and (self.slope or self.range_doppler):
            raise ValueError(
                "first_range_bin says that the frames hold only some bins of the range FFT, so "
                "give that FFT's size too, as range_fft (--range-fft)"
            )

    @property
    def holds_cells(self) -> bool:
        """The frames' last axis holds range cells, and not raw samples."""
        return self.compressed or self.range_doppler

    def check_channels(self, channels: int) -> None:
        """Raises ValueError unless the array's description suits so many channels."""
        for name in "positions", "calibration":
            if (given := getattr(self, name)) is not None and len(given) != channels:
                raise ValueError(
                    f"{name} has {len(given)} rows and the frames have {channels} channels; give "
                    "one row for each channel, or check the axis order"
                )
        if channels % self.transmitters:
            raise ValueError(
                f"{channels} channels do not split into {self.transmitters} equal groups; check "
                "the number of transmitters and the axis order"
            )

    def delays(self, channels: int) -> Float[np.ndarray, " channels"]:
        """How late each channel is sampled, in pulse intervals."""
        return np.arange(channels) // (channels // self.transmitters) / self.transmitters

    def compress(self, x: AnyArray, window: Taper) -> AnyArray:
        """Samples to range cells. A matched filter is unweighted, and keeps full overlaps only.

        Args:
            x: Raw samples along the last axis.
            window: The taper of a range FFT.

        Returns:
            Complex range cells along the last axis, with the power of white noise kept. A JAX
            array keeps its precision. Anything else gives a NumPy array in double precision.
        """
        x = checks.as_inexact(x) if isinstance(x, jax.Array) else np.asarray(x) * np.float64(1)
        fft = x.__array_namespace__().fft
        samples = x.shape[-1]
        cells = self.cells(samples, real=not np.iscomplexobj(x))
        if self.compressed:
            return x.astype(np.result_type(x.dtype, np.complex64))
        if self.chirp_duration:
            replica = np.fft.fft(self._replica(), samples)
            return fft.ifft(times(fft.fft(x), replica.conj()))[..., :cells]
        if self.slope and self.slope < 0:  # the beat frequency falls with range
            return fft.ifft(times(x, samples * taper(window, samples)))[..., :cells]
        return fft.fft(times(x, taper(window, samples)))[..., :cells]

    def cells(self, samples: int, real: bool) -> int:
        """How many range cells `compress` gives."""
        if not self.chirp_duration:
            return samples // 2 if real and not self.compressed else samples
        assert self.sample_rate
        length = round(self.chirp_duration * self.sample_rate)
        if not 1 <= length <= samples:
            raise ValueError(
                f"the chirp lasts {length} samples and each pulse has {samples}; "
                "check the chirp duration (s), the sample rate (Hz) and the axis order"
            )
        return samples - length + 1

    def range_response(
        self, samples: int, window: Taper, offsets: Float[np.ndarray, " O"]
    ) -> Float[np.ndarray, "O lag"]:
        """The amplitude that a unit echo at each offset from a cell leaves in the cells around it.

        Lags are in an FFT's order. Cells that came compressed are taken to have had `window`.
        """
        if self.chirp_duration:
            replica = self._replica()
            echoes = np.fft.fft(self._replica(offsets[:, None]) * len(replica) ** 0.5, 2 * samples)
            return abs(np.fft.ifft(echoes * np.fft.fft(replica, 2 * samples).conj()))
        fft = Transform(window, samples, samples)
        return fft.response(offsets) / (fft.weights.sum() if self.compressed else 1)

    def echoes(self, samples: int, cells: Float[np.ndarray, " T"]) -> Complex[np.ndarray, "T S"]:
        """The samples of unit echoes at these ranges, which are in cells and need not be whole."""
        sample = np.arange(samples)
        delay = cells[:, None]
        if self.compressed:
            return (sample == np.rint(delay)).astype(complex)
        if not self.chirp_duration:
            return np.exp(2j * np.pi * np.sign(self.slope or 1) * delay * sample / samples)
        assert self.slope and self.sample_rate
        length = len(self._replica())
        from_middle = sample - delay - (length - 1) / 2
        chirp = np.exp(1j * np.pi * self.slope * (from_middle / self.sample_rate) ** 2)
        return np.where(abs(from_middle) < length / 2, chirp, 0)

    def range_spectrum(self, cells: int, window: Taper) -> Float[np.ndarray, " cells"]:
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

    def _replica(self, delay: float | np.ndarray = 0.0) -> Complex[np.ndarray, "... length"]:
        assert self.chirp_duration and self.slope and self.sample_rate
        length = round(self.chirp_duration * self.sample_rate)
        t = (np.arange(length) - (length - 1) / 2 - delay) / self.sample_rate
        return np.exp(1j * np.pi * self.slope * t**2) / length**0.5

    def units(self, pulses: int, samples: int) -> dict[str, tuple[str, float]]:
        """Each physical quantity that follows from what is known: its bin, and the step per bin."""
        steps = {}
        if self.sample_rate and self.slope and not self.chirp_duration:
            swept = abs(self.slope) * (self.range_fft or samples) / self.sample_rate
            steps["range_m"] = "range_bin", LIGHT / (2 * swept)
        elif self.sample_rate and (self.chirp_duration or self.holds_cells):
            steps["range_m"] = "range_bin", LIGHT / (2 * self.sample_rate)
        if self.prf:
            steps["doppler_hz"] = "doppler_bin", self.prf / pulses
        if self.prf and self.carrier:
            steps["velocity_m_s"] = "doppler_bin", LIGHT * self.prf / (2 * self.carrier * pulses)
        return steps


def _as_positions(given: ArrayLike) -> Float[np.ndarray, "channels D"]:
    positions = np.asarray(given)
    positions = positions[:, None] if positions.ndim == 1 else positions
    if positions.ndim != 2 or not 1 <= positions.shape[1] <= 3 or positions.dtype.kind not in "iuf":
        raise ValueError(
            f"positions must be real, with one row (x), (x, y) or (x, y, z) for each channel; got "
            f"{positions.dtype} {positions.shape}. Transpose it if the channels are its columns"
        )
    if not np.isfinite(positions).all():
        raise ValueError("positions holds NaN or Inf; give every channel a place, in wavelengths")
    return positions.astype(float)


def _as_calibration(given: ArrayLike) -> Complex[np.ndarray, " channels"]:
    factors = np.atleast_1d(np.squeeze(given))
    if factors.ndim != 1 or factors.dtype.kind not in "iufc":
        raise ValueError(
            "calibration must be one complex factor for each channel, got "
            f"{factors.dtype} {factors.shape}"
        )
    if not np.isfinite(factors).all() or not factors.any():
        raise ValueError("calibration must be finite and not all zero; 1 leaves a channel as it is")
    return factors.astype(complex)
