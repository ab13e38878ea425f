"""`Design`: everything about a receiver that is fixed when it is compiled."""

import dataclasses
import functools
from collections.abc import Collection

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxcov import checks
from jaxcov.detection import Detector
from jaxcov.detection.windows import check_window
from jaxcov.pipeline.geometry import Grid
from jaxcov.pipeline.modes import MODES, Mode
from jaxcov.pipeline.radar import TAPERS, Radar, taper

CFARS = "cross", "os", "ca", "none"
CLUTTERS = "gaussian", "spiky"
CHOICES: dict[str, Collection[str]] = {
    "adapt": MODES,
    "window": TAPERS,
    "cfar": CFARS,
    "clutter": CLUTTERS,
}

# Range cells on each side that set a background. More would gain under 0.5 dB in noise, and would
# follow clutter less closely.
MAX_CFAR_REACH = 24
# Transmit leakage lies within a few cells of zero beat frequency, on either side. In a complex FFT
# the negative side is this last share of the range, which a receiver's IF filter cuts anyway.
LEAKAGE_SHARE = 1 / 32
MIN_FITTED_CELLS = 64  # in fewer, a person who walks about would fill the range as clutter does
MIN_PULSES_TO_REMOVE_STATIC = 3  # with fewer, the taper leaves no Doppler bin clear of the notch

NO_PHASE = (
    "this range-Doppler cube holds magnitudes or dB, and adaptation needs the phase; save the "
    "complex cube, before the magnitude is taken and the channels are summed"
)


def check_choice(name: str, value: str) -> None:
    if value not in CHOICES[name]:
        raise ValueError(f"{name} must be one of {', '.join(CHOICES[name])}; got {value!r}")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Design:
    """`Pipeline` describes the fields that it shares.

    The defaults from `offset_per_chirp` on are those of a receiver file of version 1.

    Attributes:
        shape: Of one frame, (pulse, channel, sample).
        real: The samples are real.
        detector: None for the receiver's own statistic, between the AMF and ACE.
        block: This many neighbouring cells share one estimate, which leaves them all out.
        stride: Only every so many cells of the window train.
        censor: Cells in which the conventional beamformer finds a target do not train.
        steps: Steering vectors in each Doppler bin, where pulses are adapted over.
        offset_per_chirp: The ADC's offset is taken from each chirp, not from the whole frame.
        scale_free: An estimate only places the nulls, and the CFAR alone follows the noise's level.
        image: The relative amplitude of each echo's mirror image, from an imbalance of I and Q.
        reported: The first range cell that is reported, and the one after the last; None for all.
    """

    shape: tuple[int, int, int]
    real: bool = False
    radar: Radar = Radar()
    adapt: str = "channels"
    window: str = "hann"
    cfar: str = "os"
    angles: int | None = None
    remove_static: bool = False
    detector: Detector | None = None
    train: int = 8
    guard: int = 3
    block: int = 1
    stride: int = 1
    censor: bool = False
    steps: int = 1
    offset_per_chirp: bool = False
    scale_free: bool = False
    image: float = 0.0
    reported: tuple[int, int] | None = None

    def __post_init__(self) -> None:
        for name in "adapt", "window", "cfar":
            check_choice(name, getattr(self, name))
        for name, least in {"train": 1, "guard": 0, "block": 1, "stride": 1, "steps": 1}.items():
            vars(self)[name] = checks.as_count(name, getattr(self, name), least)
        if self.reported is not None:
            start, stop = (checks.as_count("reported", end, 0) for end in self.reported)
            vars(self)["reported"] = start, stop
        if self.radar.range_doppler and self.real:
            raise ValueError(NO_PHASE)
        self.radar.check_channels(self.channels)
        if self.remove_static and self.pulses < MIN_PULSES_TO_REMOVE_STATIC:
            raise ValueError(
                f"removing static clutter needs {MIN_PULSES_TO_REMOVE_STATIC} pulses or more, got "
                f"{self.pulses}"
            )
        self.mode.check()

    def check_window(self) -> None:
        """Raises ValueError if a block and its training cells do not fit in the range."""
        if self.block > self.cells:
            raise ValueError(
                f"a block of {self.block} cells is longer than the {self.cells} there are"
            )
        check_window(self.cells - self.block + 1, self.train, self.guard)

    @property
    def mode(self) -> Mode:
        """What `adapt` means for frames of this design."""
        return MODES[self.adapt](self)

    @property
    def pulses(self) -> int:
        return self.shape[0]

    @property
    def channels(self) -> int:
        return self.shape[1]

    @property
    def samples(self) -> int:
        return self.shape[2]

    @property
    def cells(self) -> int:
        """How many range cells there are."""
        return self.radar.cells(self.samples, self.real)

    @property
    def dimension(self) -> int:
        """N, the length of a snapshot."""
        return self.mode.dimension

    @property
    def snapshots(self) -> int:
        """K, the number of training cells."""
        return len(range(0, 2 * self.train, self.stride))

    @property
    def reach(self) -> int:
        """Range cells on each side that set a cell's background."""
        return min(MAX_CFAR_REACH, (self.cells - 1) // 2 - self.guard)

    @property
    def is_fmcw(self) -> bool:
        """Range comes from an FFT of raw samples, here or before they were made a cube."""
        return not (self.radar.compressed or self.radar.chirp_duration)

    @property
    def is_complex_fmcw(self) -> bool:
        """The far end of the range holds the negative beat frequencies."""
        return self.is_fmcw and not self.real

    @property
    def has_azimuth(self) -> bool:
        return self.grid.azimuth.points > 1

    @property
    def has_elevation(self) -> bool:
        return self.grid.elevation.points > 1

    @property
    def has_metres(self) -> bool:
        return "range_m" in self.units()

    @property
    def ranges(self) -> Float[np.ndarray, " range"]:
        """Of the middle of each cell: in metres if the radar gives them, else in bins."""
        bins = np.arange(self.cells, dtype=float)
        if not self.has_metres:
            return bins
        _, step = self.units()["range_m"]
        return step * bins - self.radar.range_bias

    @property
    def doppler_bins(self) -> Int[np.ndarray, " doppler"]:
        return np.arange(self.pulses) - self.pulses // 2

    @property
    def is_moving(self) -> Bool[np.ndarray, " doppler"]:
        """The Doppler bins outside the taper's main lobe round an echo at rest."""
        return abs(self.doppler_bins) > 1

    @property
    def doppler_taper(self) -> Float[np.ndarray, " pulse"]:
        return taper(self.window, self.pulses)

    @property
    def is_reported(self) -> Bool[np.ndarray, " range"]:
        """The range cells within the user's limits."""
        start, stop = self.reported or (0, self.cells)
        cell = np.arange(self.cells)
        return (start <= cell) & (cell < stop)

    @property
    def is_fitted(self) -> Bool[np.ndarray, " range"]:
        """The reported range cells and, if they are few, enough of those round them."""
        start, stop = self.reported or (0, self.cells)
        length = min(max(stop - start, MIN_FITTED_CELLS), self.cells)
        start = int(np.clip((start + stop - length) // 2, 0, self.cells - length))
        cell = np.arange(self.cells)
        return (start <= cell) & (cell < start + length)

    @property
    def can_hold_target(self) -> Bool[np.ndarray, "doppler range"]:
        """The reported cells that are clear of the radar's own signals."""
        return self.is_clear & self.is_reported

    @property
    def is_clear(self) -> Bool[np.ndarray, "doppler range"]:
        """Of the ADC's offset and the transmit leakage."""
        allowed = np.ones((self.pulses, self.cells), bool)
        if self.is_fmcw:
            allowed[:, 0] = False
        if self.is_complex_fmcw:
            leakage = max(round(LEAKAGE_SHARE * self.cells), 1)
            allowed[self.pulses // 2, -leakage:] = False
        return allowed

    @functools.cached_property
    def grid(self) -> Grid:
        if self.radar.positions is None:
            positions = self.radar.spacing * np.arange(self.channels)[:, None]
        else:
            positions = np.array(self.radar.positions)
        return Grid.of(positions, self.mode.directions_per_beamwidth, self.angles)

    @property
    def beams(self) -> Complex[np.ndarray, "direction channel"]:
        """The spatial steering vector of each searched direction."""
        return self.grid.beams

    @functools.cached_property
    def range_gain(self) -> float:
        """What compression multiplies the power of an echo in the middle of a cell by."""
        peak = self.radar.range_response(self.samples, self.window, np.zeros(1))[0, 0]
        if self.real and not self.radar.compressed:  # half goes to the negative frequency
            return float(peak**2 / 2)
        return float(peak**2)

    @functools.cached_property
    def spectrum_gain(self) -> float:
        """The same for compression and the Doppler FFT together."""
        return self.range_gain * float(self.doppler_taper.sum()) ** 2

    def units(self) -> dict[str, tuple[str, float]]:
        return self.radar.units(self.pulses, self.samples)

    def tones(self, bins: Float[np.ndarray, " tone"]) -> Complex[np.ndarray, "tone pulse"]:
        """Echoes at these Doppler bins, as they are once static clutter has been removed."""
        tones = np.exp(2j * np.pi * np.outer(bins, np.arange(self.pulses) / self.pulses))
        weights = self.doppler_taper / self.doppler_taper.sum()
        return tones - (tones @ weights)[:, None] if self.remove_static else tones
