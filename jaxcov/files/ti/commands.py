"""The commands of a TI configuration, with the fields that jaxcov reads.

Both an SDK .cfg and mmWave Studio's .mmwave.json are read into these. Each field is a number as
the file states it, in TI's units. Whoever uses one checks its range.
"""

import dataclasses
import math
from typing import NamedTuple, TypeVar

Command = TypeVar("Command")

# The values of dfeDataOutputMode.
PLAIN_FRAMES = 1
CONTINUOUS = 2
ADVANCED_FRAMES = 3

# The values of adcCfg's format: 0 is real, and both 1 and 2 are complex.
REAL_FORMAT = 0
MAX_FORMAT = 2

MAX_MAGNITUDE = 1e12  # no field comes near this, and products of a few such numbers stay finite
MAX_QUOTED_CHARACTERS = 20  # of something that should have been a number, in a message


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
    channel: ChannelCfg | None = None
    adc: AdcCfg | None = None
    adc_buffer: AdcbufCfg | None = None
    profiles: list[ProfileCfg] = dataclasses.field(default_factory=list)
    chirps: list[ChirpCfg] = dataclasses.field(default_factory=list)
    frame: FrameCfg | None = None
    stream: LvdsStreamCfg = LvdsStreamCfg()
    lanes: int | None = None  # how many LVDS lanes are enabled; only Studio says
    compensation: Compensation = Compensation()
    # Each of these has an entry for each virtual antenna.
    azimuth_offsets: list[float] | None = None  # antGeometry0, in half wavelengths
    elevation_offsets: list[float] | None = None  # antGeometry1, in half wavelengths
    phase_signs: list[float] | None = None  # antPhaseRot


def required(command: Command | None, name: str) -> Command:
    """The command, which the configuration must have."""
    if command is None:
        raise ValueError(
            f"it has no {name}; give the whole .cfg or .mmwave.json of an xWR14xx to xWR68xx"
        )
    return command


def parse_number(value: object, where: str) -> float:
    """A field's value, from a number, a boolean, or decimal or hexadecimal text."""
    try:
        text = str(int(value) if isinstance(value, bool) else value).strip().lower()
        number = float(int(text, 16)) if text.startswith("0x") else float(text)
    except (ValueError, OverflowError):
        number = math.nan
    if not abs(number) < MAX_MAGNITUDE:
        quoted = str(value)[:MAX_QUOTED_CHARACTERS]
        raise ValueError(f"{where} has {quoted!r}; write a number, such as 57.14")
    return number


def whole_number(name: str, value: float, lowest: int, highest: int) -> int:
    """A field that must be a whole number from `lowest` to `highest`."""
    if value != int(value) or not lowest <= value <= highest:
        raise ValueError(f"{name} must be a whole number from {lowest} to {highest}, got {value:g}")
    return int(value)
