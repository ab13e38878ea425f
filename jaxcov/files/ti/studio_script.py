"""Reads the settings out of a Lua script for mmWave Studio, which is parsed and never run."""

import itertools
import re
from collections.abc import Iterator

from jaxcov.files.formats import lua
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
from jaxcov.files.ti.lanes import FOUR_LANES, TWO_LANES
from jaxcov.files.ti.studio_log import PACKET_FORMAT_MASK

STUDIO_CALL = re.compile(r"^[^%\n]*\bar1 *+\. *+\w++\s*+\(", re.MULTILINE)
INTERFACE = "ar1"
PART_VARIABLE = "partId"  # which TI's scripts read from the device, and then branch on
PART_NUMBER = re.compile(r"\d+")
# For each call that is read: how many arguments it may have, and which of them matter.
ARGUMENTS = {
    "ChanNAdcConfig": ((10, 11), range(11)),
    "ProfileConfig": ((18, 23), (0, 1, 2, 3, 4, 11, 13, 14)),
    "ChirpConfig": ((10, 11), range(11)),
    "FrameConfig": ((7, 8), range(5)),
    "DataPathConfig": ((3,), (1,)),
    "LVDSLaneConfig": ((8,), range(1, 5)),
    "CaptureCardConfig_Mode": ((6,), (1,)),
}
# Studio 3.1's form has a power and a phase for a fourth transmitter, and three switches at the end.
LONG_PROFILE_LENGTH = 23
AS_SHORT_PROFILE = *range(8), *range(9, 12), *range(13, 20)
NEEDED_CALLS = ("ChanNAdcConfig", "ProfileConfig", "ChirpConfig", "FrameConfig")
# The leading arguments that say which of several things a call sets.
KEY_LENGTHS = {"ProfileConfig": 1, "ChirpConfig": 2}
CARD_MODE_OF_FOUR_LANES = 1
REMEDY = "give the capture's _LogFile.txt or a .mmwave.json instead"


def is_script(text: str) -> bool:
    """Whether it calls Studio."""
    return bool(STUDIO_CALL.search(text))


def parse(text: str, board: str | None) -> Commands:
    """The commands that the script's last calls stand for.

    Args:
        text: The script.
        board: A key of `BOARDS`, which decides the branches on the device's part number.

    Raises:
        ValueError: If a setting is missing, or only running the script would decide it.
    """
    known = {PART_VARIABLE: float(PART_NUMBER.findall(board)[0])} if board else {}
    calls = list(_checked(lua.calls_in(text, INTERFACE, known)))
    commands = _with_modes(calls)
    if commands.output_mode == ADVANCED_FRAMES:
        return commands
    settings = _last_settings(calls)
    for name in NEEDED_CALLS:
        if all(each != name for each, _ in settings):
            raise ValueError(f"this script never calls ar1.{name}; {REMEDY}")
    for name, numbers in settings:
        _apply(commands, name, numbers)
    # A device with four lanes enables one for each receiver, and the card still stores them all.
    card_modes = [numbers[1] for name, numbers in settings if name == "CaptureCardConfig_Mode"]
    if card_modes == [CARD_MODE_OF_FOUR_LANES]:
        commands.lanes = FOUR_LANES
    elif card_modes and commands.lanes in (None, FOUR_LANES):
        commands.lanes = TWO_LANES

    # A script does not set the interleaving: Studio does, for the devices with four lanes.
    if commands.adc_buffer is not None and commands.lanes is not None:
        not_interleaved = commands.lanes != FOUR_LANES
        commands.adc_buffer = commands.adc_buffer._replace(not_interleaved=not_interleaved)
    else:
        commands.adc_buffer = None
    return commands


def _checked(calls: list[lua.Call]) -> Iterator[lua.Call]:
    """Studio's own calls. A `return` before any frame is set was not taken, as a capture exists."""
    is_straight = any(call.name == "FrameConfig" and call.is_certain for call in calls)
    certain = {call.name for call in calls if call.is_certain}
    has_setting = False
    has_frame = False
    has_started = False
    may_have_stopped = False
    for call in calls:
        is_setting = call.name in ARGUMENTS
        doubt = ""
        if not call.name and has_setting:
            doubt = "reaches code that this script does not show, which could change the settings"
        elif is_setting and has_started:
            doubt = "changes a setting after the radar has started, so captures may differ"
        elif is_setting and is_straight and call.name not in (*certain, *NEEDED_CALLS):
            doubt = f"may or may not call ar1.{call.name}"
        if doubt:
            raise ValueError(f"line {call.line} {doubt}; {REMEDY}")
        has_setting |= is_setting
        has_frame |= call.name == "FrameConfig"
        has_started |= call.name == "StartFrame" and call.is_certain
        may_have_stopped |= call.name == "return" and has_frame
        if call.name == "ProfileConfig" and len(call.arguments) == LONG_PROFILE_LENGTH:
            call = call._replace(arguments=[call.arguments[place] for place in AS_SHORT_PROFILE])
        yield call._replace(is_certain=call.is_certain and not may_have_stopped)


def _with_modes(calls: list[lua.Call]) -> Commands:
    commands = Commands()
    for call in calls:
        if call.name.endswith("Config_mult"):
            raise ValueError("it sets up a cascade of devices, and only one is supported")
        if call.name == "FrameConfig" and call.is_certain:
            commands.output_mode = PLAIN_FRAMES
        elif call.name.startswith(("AdvanceFrameConfig", "AdvancedFrameConfig")):
            commands.output_mode = ADVANCED_FRAMES
        elif "PerChirpPhaseShifter" in call.name:
            commands.uses_ddm |= any(phase != 0 for phase in call.arguments[2:])
        elif call.name == "BpmConfig":
            phases = call.arguments[2:]  # after the first and the last chirp
            commands.uses_bpm |= any(phase != 0 for phase in phases)
    return commands


def _last_settings(calls: list[lua.Call]) -> list[tuple[str, list[float]]]:
    """A call that is surely made replaces the last such. Those that may be made must agree."""
    certain: dict[tuple[lua.Value | str, ...], lua.Call] = {}
    rivals: dict[tuple[lua.Value | str, ...], list[lua.Call]] = {}
    for call in calls:
        if call.name in ARGUMENTS:
            key = (call.name, *call.arguments[: KEY_LENGTHS.get(call.name, 0)])
            rivals[key] = rivals.pop(key, [])  # so that the keys are in the order of their last use
            if call.is_certain:
                certain[key] = call
            else:
                rivals[key].append(call)

    settings = []
    for key, uncertain in rivals.items():
        first, *others = [certain[key], *uncertain] if key in certain else uncertain
        numbers = _numbers(first)
        for other in others:
            if _numbers(other) != numbers:
                raise ValueError(
                    f"lines {first.line} and {other.line} set ar1.{first.name} differently, and "
                    f"only running the script would choose; name the --board if it depends on "
                    f"{PART_VARIABLE}, or {REMEDY}"
                )
        settings.append((first.name, numbers))

    spans = sorted(numbers[:2] for name, numbers in settings if name == "ChirpConfig")
    doubtful = [call for call in calls if call.name == "ChirpConfig" and not call.is_certain]
    if doubtful and any(later[0] <= earlier[1] for earlier, later in itertools.pairwise(spans)):
        raise ValueError(
            f"line {doubtful[0].line}: only running the script would tell which ar1.ChirpConfig "
            f"is the last to set each chirp; {REMEDY}"
        )
    return settings


def _numbers(call: lua.Call) -> list[float]:
    """With 0 for each argument that does not matter."""
    where = f"line {call.line}: ar1.{call.name}"
    counts, needed = ARGUMENTS[call.name]
    if len(call.arguments) not in counts:
        raise ValueError(
            f"{where} has {len(call.arguments)} arguments, and only its form with {counts[0]} is "
            f"known; {REMEDY}"
        )
    numbers = []
    for place, value in enumerate(call.arguments):
        if place in needed and value is None:
            raise ValueError(
                f"{where} has an argument that only running the script would give, as it rests "
                f"on a table, a call, a branch or another file; write numbers, or {REMEDY}"
            )
        numbers.append(parse_number(value, where) if place in needed else 0)
    return numbers


def _mask(switches: list[float]) -> int:
    return sum(1 << antenna for antenna, is_on in enumerate(switches) if is_on)


def _apply(commands: Commands, name: str, numbers: list[float]) -> None:
    match name, numbers:
        case "ChanNAdcConfig", [*tx, rx0, rx1, rx2, rx3, bits_code, sample_format, iq_swap]:
            commands.channel = ChannelCfg(_mask([rx0, rx1, rx2, rx3]), _mask(tx))
            commands.adc = AdcCfg(bits_code, sample_format)
            commands.adc_buffer = AdcbufCfg(sample_format == REAL_FORMAT, iq_swap, True)
        case "ProfileConfig", [profile_id, start_ghz, idle_us, adc_start_us, ramp_end_us, *rest]:
            *_powers_and_phases, slope, _tx_start, samples, rate, _hpf1, _hpf2, _gain = rest
            commands.profiles.append(
                ProfileCfg(
                    profile_id, start_ghz, idle_us, adc_start_us, ramp_end_us, slope, samples, rate
                )
            )
        case "ChirpConfig", [first, last, profile_id, start, slope, idle, adc_start, *tx]:
            variations = (start, slope, idle, adc_start)
            commands.chirps.append(ChirpCfg(first, last, profile_id, variations, _mask(tx)))
        case "FrameConfig", [first, last, frames, loops, period_ms, *_]:
            commands.frame = FrameCfg(first, last, loops, frames, period_ms)
        case "DataPathConfig", [_interface, packet_format, _]:
            commands.stream = LvdsStreamCfg(data_format=int(packet_format) & PACKET_FORMAT_MASK)
        case "LVDSLaneConfig", [_format, *switches, _msb_first, _end_pulse, _crc]:
            commands.lanes = _mask(switches).bit_count()
