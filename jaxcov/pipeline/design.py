"""`Design`: everything about a receiver that is fixed when it is compiled."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxcov import checks
from jaxcov.detection import Detector
from jaxcov.pipeline.geometry import Grid
from jaxcov.pipeline.radar import TAPERS, Radar, taper

MODES = "channels", "pulses", "both"
QUANTILES = {"os": 0.6, "ca": None}
CFARS = *QUANTILES, "none"
MOST_STEERING = 2**25


def check_choice(name: str, value: str) -> None:
    choices = {"adapt": MODES, "window": TAPERS, "cfar": CFARS}[name]
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}; got {value!r}")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Design:
    """`Pipeline` describes the fields that it shares.

    Attributes:
        shape: Of one frame, (pulse, channel, sample).
        real: The samples are real.
        detector: None for the receiver's own statistic, between the AMF and ACE.
        block: This many neighbouring cells share one estimate, which leaves them all out.
        stride: Only every so many cells of the window train.
        censor: Cells in which the fixed beams find a target do not train.
        steps: Looks in each Doppler bin, where pulses are adapted over.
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

    def __post_init__(self) -> None:
        for name in "adapt", "window", "cfar":
            check_choice(name, getattr(self, name))
        for name in "train", "guard", "block", "stride", "steps":
            vars(self)[name] = checks.as_count(name, getattr(self, name), int(name != "guard"))
        self.radar.check_channels(self.channels)
        if self.remove_static and self.pulses < 3:
            raise ValueError(f"removing static clutter needs 3 pulses or more, got {self.pulses}")
        if self.adapt == "both" and (size := self.looks * self.dimension) > MOST_STEERING:
            raise ValueError(
                f"adapting over {self.pulses} pulses and {self.channels} channels together needs "
                f"{size:,} steering entries; adapt over channels alone, or use fewer angles or "
                "pulses"
            )

    @property
    def pulses(self) -> int:
        return self.shape[0]

    @property
    def channels(self) -> int:
        return self.shape[1]

    @property
    def cells(self) -> int:
        return self.radar.cells(self.shape[2], self.real)

    @property
    def dimension(self) -> int:
        """N, the length of a snapshot."""
        groups = self.channels if self.adapt == "both" else self.radar.transmitters
        return self.channels if self.adapt == "channels" else self.pulses * groups

    @property
    def rows(self) -> int:
        """How many separate lines of snapshots along range a frame has."""
        return {"channels": self.pulses, "pulses": self.grid.size, "both": 1}[self.adapt]

    @property
    def looks(self) -> int:
        """How many steering vectors each snapshot is tested against."""
        return self.pulses * self.steps * self.grid.size // self.rows

    @property
    def snapshots(self) -> int:
        """K."""
        return len(range(0, 2 * self.train, self.stride))

    @property
    def reach(self) -> int:
        """Cells on each side that the map is normalised by."""
        return min(24, (self.cells - 1) // 2 - self.guard)

    @property
    def is_fmcw(self) -> bool:
        """The samples are raw, and range comes from an FFT."""
        return not (self.radar.compressed or self.radar.chirp_duration)

    @property
    def doppler_bins(self) -> Int[np.ndarray, " pulses"]:
        return np.arange(self.pulses) - self.pulses // 2

    @property
    def doppler_taper(self) -> Float[np.ndarray, " pulses"]:
        return taper(self.window, self.pulses)

    @functools.cached_property
    def grid(self) -> Grid:
        line = self.radar.spacing * np.arange(self.channels)[:, None]
        positions = line if self.radar.positions is None else np.array(self.radar.positions)
        return Grid.of(positions, 8 if self.adapt == "channels" else 4, self.angles)

    @property
    def beams(self) -> Complex[np.ndarray, "A C"]:
        return self.grid.steering(*self.grid.coordinates())

    @property
    def range_gain(self) -> float:
        """What compression multiplies the power of an echo in the middle of a cell by."""
        peak = self.radar.range_response(self.shape[2], self.window, np.zeros(1))[0, 0]
        mirrored = self.real and not self.radar.compressed  # half goes to the negative frequency
        return float(peak**2 / (1 + mirrored))

    def units(self) -> dict[str, tuple[str, float]]:
        return self.radar.units(self.pulses, self.shape[2])

    def tones(self, bins: Float[np.ndarray, " F"]) -> Complex[np.ndarray, "F pulses"]:
        """Echoes at these Doppler bins, as they are once static clutter has been removed."""
        tones = np.exp(2j * np.pi * np.outer(bins, np.arange(self.pulses) / self.pulses))
        weights = self.doppler_taper / self.doppler_taper.sum()
        return tones - (tones @ weights)[:, None] if self.remove_static else tones
