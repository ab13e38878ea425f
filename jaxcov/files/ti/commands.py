"""The commands of a TI configuration, with the fields that jaxcov reads.

An SDK .cfg and each of mmWave Studio's files are read into these. Each field is a number in the
units of a .cfg. Whoever uses one checks its range.
"""

import dataclasses
from typing import NamedTuple, TypeVar

Command = TypeVar("Command")

# The values of dfeDataOutputMode.
PLAIN_FRAMES = 1
CONTINUOUS = 2
ADVANCED_FRAMES = 3

# The values of adcCfg's format. Between these two is complex 1x.
REAL_FORMAT = 0
COMPLEX_2X_FORMAT = 2  # the upper half of its spectrum is the image band, which holds no echo


class ChannelCfg(NamedTuple):
    """Which antennas are enabled. Bit n of a mask is antenna n."""

    rx_mask: float
    tx_mask: float
    cascading: float = 0


class AdcCfg(NamedTuple):
    """What the converter makes."""

    bits_code: float  # 0, 1 or 2, for 12, 14 or 16 bits
    format: float


class AdcbufCfg(NamedTuple):
    """The order in which the samples leave the device."""

    real: float
    iq_swap: float  # 1 puts Q first
    not_interleaved: float  # 1 sends each receiver's chirp whole
    names_subframe: bool = False  # as every SDK's line does but the xWR14xx's
    chirp_threshold: float = 1  # the chirps that are sent as one block; 0 is as many as fit


class ProfileCfg(NamedTuple):
    """The shape of a chirp."""

    profile_id: float
    start_ghz: float
    idle_us: float  # before the ramp
    adc_start_us: float  # from the start of the ramp
    ramp_end_us: float
    slope_mhz_per_us: float
    samples: float
    sample_rate_ksps: float


class ChirpCfg(NamedTuple):
    """The profile and the transmitters of the chirps from one index to another."""

    first_index: float
    last_index: float
    profile_id: float
    variations: tuple[float, ...]  # of the start frequency, slope, idle time and ADC start
    tx_mask: float


class FrameCfg(NamedTuple):
    """A loop is the chirps from one index to another, and a frame is so many loops."""

    first_chirp: float
    last_chirp: float
    loops: float
    frames: float  # 0 is endless
    period_ms: float


class ChirpComnCfg(NamedTuple):
    """With `ChirpTimingCfg`, the xWRL6432's profile."""

    decimation: float  # of 100 Msps
    samples: float
    mimo_pattern: float
    ramp_end_us: float


class ChirpTimingCfg(NamedTuple):
    """With `ChirpComnCfg`, the xWRL6432's profile."""

    idle_us: float
    skipped_samples: float  # from the start of the ramp
    slope_mhz_per_us: float
    start_ghz: float


class BurstFrameCfg(NamedTuple):
    """The xWRL6432's frameCfg: a frame is so many bursts of so many chirps."""

    chirps_per_burst: float
    accumulated: float  # how many ramps are summed into each chirp; 0 is one
    burst_period_us: float
    bursts: float
    period_ms: float
    frames: float  # 0 is endless


class LvdsStreamCfg(NamedTuple):
    """What is streamed to the capture card."""

    header: float = 0
    data_format: float = 0  # up to 1 is samples alone
    software_data: float = 0


class Compensation(NamedTuple):
    """compRangeBiasAndRxChanPhase: the calibration that TI's demo measures."""

    range_bias_m: float = 0.0
    gain_parts: tuple[float, ...] = ()  # real, then imaginary, for each virtual antenna


@dataclasses.dataclass
class Commands:
    """All that a configuration says. As on the device, a repeated command replaces the earlier."""

    output_mode: float | None = None  # dfeDataOutputMode
    has_advanced_frame: bool = False  # advFrameCfg
    uses_bpm: bool = False  # bpmCfg: binary phase modulation
    uses_ddm: bool = False  # transmitters that send together are told apart by Doppler
    platform: str = ""  # as the visualiser's header names it, in lower case
    channel: ChannelCfg | None = None
    adc: AdcCfg | None = None
    adc_buffer: AdcbufCfg | None = None
    stream_buffer: AdcbufCfg | None = None  # testFmkCfg: the same, for the LVDS stream firmware
    profiles: list[ProfileCfg] = dataclasses.field(default_factory=list)
    chirps: list[ChirpCfg] = dataclasses.field(default_factory=list)
    frame: FrameCfg | None = None
    chirp_common: ChirpComnCfg | None = None
    chirp_timing: ChirpTimingCfg | None = None
    burst_frame: BurstFrameCfg | None = None
    stream: LvdsStreamCfg = LvdsStreamCfg()
    lanes: int | None = None  # how many LVDS lanes are enabled; only Studio says
    compensation: Compensation = Compensation()
    # Each of these has an entry for each virtual antenna.
    azimuth_offsets: list[float] | None = None  # antGeometry0, in half wavelengths
    elevation_offsets: list[float] | None = None  # antGeometry1, in half wavelengths
    phase_signs: list[float] | None = None  # antPhaseRot
    geometry: list[float] | None = None  # antGeometryCfg: a row and a column, then two spacings

    @property
    def is_low_power(self) -> bool:
        """Whether they are an xWRL6432's, which has commands of its own."""
        return self.chirp_common is not None or self.chirp_timing is not None


def required(command: Command | None, name: str) -> Command:
    """The command, which the configuration must have."""
    if command is None:
        raise ValueError(f"it has no {name}; give the radar's whole configuration")
    return command
