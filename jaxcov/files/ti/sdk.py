"""Reads the .cfg files of TI's mmWave SDK: on each line, a command and its numbers.

This is the only place that knows where on its line each field lies.
"""

import re

from jaxcov.files.formats.settings import parse_number
from jaxcov.files.ti.commands import (
    AdcbufCfg,
    AdcCfg,
    BurstFrameCfg,
    ChannelCfg,
    ChirpCfg,
    ChirpComnCfg,
    ChirpTimingCfg,
    Commands,
    Compensation,
    FrameCfg,
    LvdsStreamCfg,
    ProfileCfg,
)

# The commands that are read, and the fewest and the most numbers that each takes in any SDK.
NUMBER_COUNTS = {
    "dfeDataOutputMode": (1, 1),
    "channelCfg": (2, 5),
    "adcCfg": (2, 2),
    "adcbufCfg": (4, 5),
    "profileCfg": (14, 14),
    "chirpCfg": (8, 8),
    "testFmkCfg": (4, 4),
    "chirpComnCfg": (7, 7),
    "chirpTimingCfg": (5, 5),
    "frameCfg": (6, 8),
    "ddmPhaseShiftAntOrder": (0, 99),  # only its presence matters
    "advFrameCfg": (0, 99),  # only its presence matters
    "bpmCfg": (2, 4),
    "lvdsStreamCfg": (4, 4),
    "compRangeBiasAndRxChanPhase": (3, 33),  # a range, and two for each of 1 to 16 antennas
    "antGeometry0": (1, 16),
    "antGeometry1": (1, 16),
    "antPhaseRot": (1, 16),
    "antGeometryCfg": (12, 34),  # two for each of 6 to 16 antennas, and up to two spacings
}
SPELLINGS = {name.lower(): name for name in NUMBER_COUNTS}
COMMENT = re.compile(r"[%#]|//")
PROMPT_END = ":/>"  # a log that was pasted from a terminal has "mmwDemo:/>" before each command
PLATFORM = re.compile(r"^[^\w\n]*+Platform[ \t]*+:[ \t]*+(\w+)", re.IGNORECASE | re.MULTILINE)


def parse(text: str) -> Commands:
    """The commands of a .cfg. Those that do not bear on the capture are skipped."""
    commands = Commands()
    for line_number, line in enumerate(text.splitlines(), start=1):
        words = _words(line)
        if not words:
            continue
        keyword = words[0].lower()
        if keyword == "flushcfg":
            commands = Commands()
        elif keyword == "setprofilecfg":
            commands.stream = _stream_in_words(words[1:], line_number)
        elif keyword in SPELLINGS:
            name = SPELLINGS[keyword]
            _apply(commands, name, _numbers(name, words[1:], line_number))
    platforms = PLATFORM.findall(text)
    commands.platform = platforms[-1].lower() if platforms else ""
    return commands


def _stream_in_words(words: list[str], line_number: int) -> LvdsStreamCfg:
    """The LVDS stream firmware's form of lvdsStreamCfg."""
    match [word.lower() for word in words]:
        case ["enable" | "disable" as header, data, "enable" | "disable" as software]:
            return LvdsStreamCfg(
                header == "enable", 1 if data == "adc" else 2, software == "enable"
            )
    raise ValueError(f"line {line_number}: setProfileCfg takes words such as disable ADC disable")


def _words(line: str) -> list[str]:
    uncommented = COMMENT.split(line)[0]
    _, _, command = uncommented.rpartition(PROMPT_END)
    return command.strip(' \t;,"').split()


def _numbers(name: str, words: list[str], line_number: int) -> list[float]:
    where = f"line {line_number}: {name}"
    fewest, most = NUMBER_COUNTS[name]
    if not fewest <= len(words) <= most:
        wanted = fewest if fewest == most else f"{fewest} to {most}"
        raise ValueError(f"{where} takes {wanted} numbers, and has {len(words)}; mend the line")
    return [parse_number(word, where) for word in words]


def _apply(commands: Commands, name: str, numbers: list[float]) -> None:
    """Changes `commands` as one line changes the device."""
    match name, numbers:
        case "dfeDataOutputMode", [mode]:
            commands.output_mode = mode
        case "channelCfg", [rx_mask, tx_mask, cascading]:
            commands.channel = ChannelCfg(rx_mask, tx_mask, cascading)
        case "channelCfg", [rx_mask, tx_mask, *_]:  # only a line of three states the cascading
            commands.channel = ChannelCfg(rx_mask, tx_mask)
        case "adcCfg", [bits_code, sample_format]:
            commands.adc = AdcCfg(bits_code, sample_format)
        case "adcbufCfg", [*subframe, real, iq_swap, not_interleaved, threshold]:
            commands.adc_buffer = AdcbufCfg(
                real, iq_swap, not_interleaved, bool(subframe), threshold
            )
        case "testFmkCfg", [real, iq_swap, not_interleaved, threshold]:
            commands.stream_buffer = AdcbufCfg(
                real, iq_swap, not_interleaved, chirp_threshold=threshold
            )
        case "chirpComnCfg", [
            decimation,
            _bits,
            _filter,
            samples,
            pattern,
            ramp_end_us,
            _high_pass,
        ]:
            commands.chirp_common = ChirpComnCfg(decimation, samples, pattern, ramp_end_us)
        case "chirpTimingCfg", [idle_us, skipped, _tx_start_us, slope, start_ghz]:
            commands.chirp_timing = ChirpTimingCfg(idle_us, skipped, slope, start_ghz)
        case "profileCfg", _:
            commands.profiles.append(_profile(numbers))
        case "chirpCfg", [first, last, profile_id, *variations, tx_mask]:
            commands.chirps.append(ChirpCfg(first, last, profile_id, tuple(variations), tx_mask))
        case "frameCfg", [first, last, loops, frames, *sdk4_samples, period_ms, _trigger, _delay]:
            commands.frame = FrameCfg(first, last, loops, frames, period_ms)
            # In the demos of this SDK, transmitters send together only for DDM.
            commands.uses_ddm |= bool(sdk4_samples)
        case "frameCfg", _:
            commands.burst_frame = BurstFrameCfg(*numbers)
        case "ddmPhaseShiftAntOrder", _:
            commands.uses_ddm = True
        case "advFrameCfg", _:
            commands.has_advanced_frame = True
        case "bpmCfg", [_subframe, enabled, _first_chirp, _second_chirp]:
            commands.uses_bpm = bool(enabled)
        case "bpmCfg", [enabled, *_]:
            commands.uses_bpm = bool(enabled)
        case "lvdsStreamCfg", [_subframe, header, data_format, software_data]:
            commands.stream = LvdsStreamCfg(header, data_format, software_data)
        case "compRangeBiasAndRxChanPhase", [range_bias_m, *gain_parts]:
            commands.compensation = Compensation(range_bias_m, tuple(gain_parts))
        case "antGeometry0", _:
            commands.azimuth_offsets = numbers
        case "antGeometry1", _:
            commands.elevation_offsets = numbers
        case "antPhaseRot", _:
            commands.phase_signs = numbers
        case "antGeometryCfg", _:
            commands.geometry = numbers


def _profile(numbers: list[float]) -> ProfileCfg:
    (
        profile_id,
        start_ghz,
        idle_us,
        adc_start_us,
        ramp_end_us,
        _tx_power,
        _tx_phase,
        slope_mhz_per_us,
        _tx_start_us,
        samples,
        sample_rate_ksps,
        _first_high_pass,
        _second_high_pass,
        _rx_gain,
    ) = numbers
    return ProfileCfg(
        profile_id=profile_id,
        start_ghz=start_ghz,
        idle_us=idle_us,
        adc_start_us=adc_start_us,
        ramp_end_us=ramp_end_us,
        slope_mhz_per_us=slope_mhz_per_us,
        samples=samples,
        sample_rate_ksps=sample_rate_ksps,
    )
