"""Reads mmWave Studio's _LogFile.txt, which lists each call to the device in the device's units.

    20-Nov-2021 13:51:56: API:ChannelConfig,7,15,0,

The last number is the call's result, which is 0 for success. A log covers a whole sitting, so its
last settings are those of the capture that it was saved with.
"""

import re

from jaxcov.files.formats.settings import parse_number
from jaxcov.files.ti.commands import (
    ADVANCED_FRAMES,
    PLAIN_FRAMES,
    REAL_FORMAT,
    AdcbufCfg,
    AdcCfg,
    ChannelCfg,
    ChirpCfg,
    Commands,
    FrameCfg,
    LvdsStreamCfg,
    ProfileCfg,
)

CALL = re.compile(r"\bAPI:\s*+(\w++) *+[,;\t](.*)", re.IGNORECASE)
SEPARATOR = re.compile(r"[,;\t]")
# The calls that are read, and the fewest numbers that each has before its result.
NUMBER_COUNTS = {
    "ChannelConfig": 2,
    "AdcOutConfig": 2,
    "DataFmtConfig": 5,
    "DataPathConfig": 2,
    "LaneConfig": 1,
    "ProfileConfig": 11,
    "ChirpConfig": 8,
    "BpmChirpConfig": 3,
    "FrameConfig": 5,
    "AdvancedFrameConfig": 1,
}
SPELLINGS = {name.lower(): name for name in NUMBER_COUNTS}
NEEDED_CALLS = ("ChannelConfig", "AdcOutConfig", "ProfileConfig", "ChirpConfig", "FrameConfig")

# The units of mmWaveLink. A frequency is a count of 2^-26 of a scale that depends on the band.
SCALE_77_GHZ = 3.6
SCALE_60_GHZ = 2.7
COUNTS_PER_SCALE = 2**26
SLOPE_MHZ_PER_US_PER_GHZ = 900e3  # a count of slope, over a count of frequency
CHIRP_TICKS_PER_US = 100
FRAME_TICKS_PER_MS = 200e3
CHIP_OF_60_GHZ = re.compile(r"6[48](\d\d|xx)", re.IGNORECASE)
MAX_77_GHZ_SWEEP_END = 81.5  # the band ends at 81 GHz, and a device refuses a sweep well past it
PACKET_FORMAT_MASK = 0x3F  # the bits of DataPathConfig's format that say what is sent


def is_log(text: str) -> bool:
    """Whether any line logs a call."""
    return bool(CALL.search(text))


def parse(text: str) -> Commands:
    """The commands that the last successful calls stand for."""
    commands = Commands()
    chip = ""
    applied: list[str] = []
    for line_number, line in enumerate(text.splitlines(), start=1):
        call = CALL.search(line)
        if not call:
            continue
        keyword = call[1].lower()
        if keyword == "select_chip_version":
            chip = call[2]
        elif keyword in SPELLINGS:
            name = SPELLINGS[keyword]
            *numbers, result = _numbers(name, call[2], line_number)
            if result == 0:
                _apply(commands, name, numbers, chip, previous=applied[-1] if applied else "")
                applied.append(name)
    missing = [name for name in NEEDED_CALLS if name not in applied]
    if missing and commands.output_mode != ADVANCED_FRAMES:
        raise ValueError(
            f"this log has no successful {missing[0]}; give the log of the sitting that set the "
            "radar up, or Studio's .mmwave.json"
        )
    return commands


def _numbers(name: str, fields: str, line_number: int) -> list[float]:
    where = f"line {line_number}: {name}"
    words = SEPARATOR.split(fields.strip(' \t,;"'))
    if len(words) <= NUMBER_COUNTS[name]:
        raise ValueError(f"{where} is cut short; copy the log again")
    return [parse_number(word, where) for word in words]


def _apply(commands: Commands, name: str, numbers: list[float], chip: str, previous: str) -> None:
    match name, numbers:
        case "ChannelConfig", [tx_mask, rx_mask, *cascading]:
            commands.channel = ChannelCfg(rx_mask, tx_mask, any(cascading[:1]))
        case "AdcOutConfig", [bits_code, sample_format, *_]:
            commands.adc = AdcCfg(bits_code, sample_format)
        case "DataFmtConfig", [_rx_mask, _bits, sample_format, iq_swap, not_interleaved, *_]:
            commands.adc_buffer = AdcbufCfg(sample_format == REAL_FORMAT, iq_swap, not_interleaved)
        case "DataPathConfig", [_interface, packet_format, *_]:
            commands.stream = LvdsStreamCfg(data_format=int(packet_format) & PACKET_FORMAT_MASK)
        case "LaneConfig", [lane_mask, *_]:
            commands.lanes = int(lane_mask).bit_count()
        case "ProfileConfig", _:
            commands.profiles.append(_profile(numbers, chip))
        case "ChirpConfig", [first, last, profile_id, start, slope, idle, adc_start, tx_mask, *_]:
            variations = (start, slope, idle, adc_start)
            commands.chirps.append(ChirpCfg(first, last, profile_id, variations, tx_mask))
        case "BpmChirpConfig", [_first, _last, *phases]:
            commands.uses_bpm |= any(phases)
        case "FrameConfig", [first, last, frames, loops, period, *_]:
            commands.frame = FrameCfg(first, last, loops, frames, period / FRAME_TICKS_PER_MS)
            commands.output_mode = PLAIN_FRAMES
        case "AdvancedFrameConfig", [subframes, *_]:
            # Studio logs every plain frame again, as an advanced frame of one sub-frame.
            if subframes > 1 or previous not in ("FrameConfig", name):
                commands.output_mode = ADVANCED_FRAMES


def _profile(numbers: list[float], chip: str) -> ProfileCfg:
    profile_id, start, idle, adc_start, ramp_end, _power, _phase, slope, *rest = numbers
    _tx_start, samples, sample_rate_ksps, *_ = rest

    def at_scale(scale_ghz: float) -> ProfileCfg:
        count_ghz = scale_ghz / COUNTS_PER_SCALE
        return ProfileCfg(
            profile_id=profile_id,
            start_ghz=start * count_ghz,
            idle_us=idle / CHIRP_TICKS_PER_US,
            adc_start_us=adc_start / CHIRP_TICKS_PER_US,
            ramp_end_us=ramp_end / CHIRP_TICKS_PER_US,
            slope_mhz_per_us=slope * count_ghz * SLOPE_MHZ_PER_US_PER_GHZ,
            samples=samples,
            sample_rate_ksps=sample_rate_ksps,
        )

    profile = at_scale(SCALE_77_GHZ)
    end_ghz = profile.start_ghz + profile.slope_mhz_per_us * profile.ramp_end_us / 1e3
    if CHIP_OF_60_GHZ.search(chip) or max(profile.start_ghz, end_ghz) > MAX_77_GHZ_SWEEP_END:
        return at_scale(SCALE_60_GHZ)
    return profile
