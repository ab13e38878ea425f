"""What a TI configuration says of the capture and of the radar."""

import dataclasses
import os
import warnings
from typing import NamedTuple

from jaxcov.files.errors import blamed
from jaxcov.files.text import read_text
from jaxcov.files.ti import sdk, studio
from jaxcov.files.ti.antennas import Channels, virtual_array
from jaxcov.files.ti.boards import MAX_ANTENNA_MASK, RX_PER_DEVICE, antennas_in, board_name
from jaxcov.files.ti.commands import (
    ADVANCED_FRAMES,
    MAX_FORMAT,
    PLAIN_FRAMES,
    REAL_FORMAT,
    Commands,
    LvdsStreamCfg,
    required,
    whole_number,
)
from jaxcov.files.ti.lanes import FOUR_LANES, LANE_COUNTS, TWO_LANES
from jaxcov.files.ti.waveform import waveform_of
from jaxcov.pipeline import Radar

ADC_BITS = (12, 14, 16)  # by adcCfg's code
SAMPLES_ONLY_FORMAT = 1  # of lvdsStreamCfg; higher formats add other data
MAX_FRAMES = 2**32  # only a bound on nonsense


@dataclasses.dataclass(frozen=True, kw_only=True)
class Config:
    """A TI radar and the layout of its captures, as `read_config` returns them.

    Attributes:
        radar: For `Pipeline`. Its carrier is the middle of the sampled sweep.
        shape: Of one frame, (loops, transmitters x receivers, samples).
        frames: How many were asked for; 0 is endless.
        lanes: How many LVDS lanes the capture holds, 2 or 4.
        bits: The width of a sample: 12, 14 or 16.
        real: The samples have no Q.
        q_first: Q comes before I.
        interleaved: The receivers alternate within a chirp.
        extras: What the capture holds besides samples, in words.
        antennas: Where the positions came from, in words.
        doubt: A warning that holds unless the positions are given some other way.
    """

    radar: Radar
    shape: tuple[int, int, int]
    frames: int
    lanes: int
    bits: int
    real: bool
    q_first: bool
    interleaved: bool
    extras: str
    antennas: str
    doubt: str = ""

    @property
    def receivers(self) -> int:
        """How many receive antennas are enabled."""
        _, channels, _ = self.shape
        return channels // self.radar.transmitters


class _SampleFormat(NamedTuple):
    bits: int
    real: bool
    q_first: bool
    interleaved: bool


def read_config(path: str | os.PathLike[str], board: str | None = None) -> Config:
    """Reads an mmWave SDK .cfg, or mmWave Studio's .mmwave.json.

    With T transmitters in TDM-MIMO, the radar's `prf` is 1 / (T (idle time + ramp end time)).

    Args:
        path: The configuration that made the capture.
        board: "1443", "1642", "1843", "6843isk", "6843ods" or "6843aop". Without one the usual
            antennas are assumed, with a warning where boards differ.

    Returns:
        The radar and the capture's layout, for `Recording(path, config=...)`.

    Raises:
        ValueError: If the board is unknown, or the configuration is incomplete, contradicts
            itself, or uses sub-frames, several profiles, chirp variations, BPM or a cascade.
        OSError: If the file cannot be opened.

    Examples:
        >>> import pathlib, tempfile
        >>> text = '''
        ... channelCfg 15 5 0
        ... adcCfg 2 1
        ... adcbufCfg -1 0 1 1 1
        ... profileCfg 0 77 40 7 60 0 0 60 1 256 5000 0 0 30
        ... chirpCfg 0 0 0 0 0 0 0 1
        ... chirpCfg 1 1 0 0 0 0 0 4
        ... frameCfg 0 1 32 0 100 1 0
        ... '''
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "profile.cfg")
        ...     _ = path.write_text(text)
        ...     config = read_config(path, board="1843")
        >>> config.shape, config.radar.transmitters, config.radar.prf
        ((32, 8, 256), 2, 5000.0)
    """
    config = read_quietly(path, board)
    if config.doubt:
        warnings.warn(config.doubt, stacklevel=2)
    return config


def read_quietly(path: str | os.PathLike[str], board: str | None) -> Config:
    """`read_config`, for a caller that decides for itself whether to warn of `Config.doubt`."""
    if board is not None:
        board = board_name(board)
    with blamed(path):
        text = read_text(path)
        commands = studio.parse(text) if studio.is_json(text) else sdk.parse(text)
        return _interpret(commands, board)


def _interpret(commands: Commands, board: str | None) -> Config:
    _refuse_other_modes(commands)
    channel = required(commands.channel, "channelCfg")
    if channel.cascading:
        raise ValueError("channelCfg cascades several devices, and only one is supported")
    rx_mask = whole_number("channelCfg's receiver mask", channel.rx_mask, 1, MAX_ANTENNA_MASK)
    frame = required(commands.frame, "frameCfg")
    tx_mask = whole_number("channelCfg's TX mask", channel.tx_mask, 1, MAX_ANTENNA_MASK)

    waveform = waveform_of(commands, frame, tx_mask)
    channels = Channels(tx=waveform.tx_order, rx=antennas_in(rx_mask))
    array = virtual_array(commands, channels, board, waveform.carrier)
    radar = Radar(
        slope=waveform.slope,
        sample_rate=waveform.sample_rate,
        carrier=waveform.carrier,
        prf=waveform.prf,
        positions=array.positions,
        transmitters=len(channels.tx),
        calibration=array.calibration,
        range_bias=commands.compensation.range_bias_m,
    )
    frames = whole_number("frameCfg's frames", frame.frames, 0, MAX_FRAMES)
    sample_format = _sample_format(commands)
    return Config(
        radar=radar,
        shape=(waveform.loops, len(channels.tx) * len(channels.rx), waveform.samples),
        frames=frames,
        lanes=_stored_lanes(commands, rx_count=len(channels.rx)),
        bits=sample_format.bits,
        real=sample_format.real,
        q_first=sample_format.q_first,
        interleaved=sample_format.interleaved,
        extras=_extras_in_words(commands.stream),
        antennas=array.origin,
        doubt=array.doubt,
    )


def _refuse_other_modes(commands: Commands) -> None:
    mode = commands.output_mode
    if mode is None:
        mode = ADVANCED_FRAMES if commands.has_advanced_frame else PLAIN_FRAMES
    if mode != PLAIN_FRAMES:
        is_advanced = mode == ADVANCED_FRAMES
        used = "advanced frames with sub-frames" if is_advanced else f"output mode {mode:g}"
        raise ValueError(f"it uses {used}, and only plain frames (frameCfg) are supported")
    if commands.uses_bpm:
        raise ValueError("it uses BPM, which is not supported; let the transmitters take turns")


def _sample_format(commands: Commands) -> _SampleFormat:
    adc = required(commands.adc, "adcCfg")
    buffer = required(commands.adc_buffer, "adcbufCfg")
    real = _switch("adcbufCfg's format", buffer.real)
    q_first = _switch("adcbufCfg's swap", buffer.iq_swap)
    interleaved = not _switch("adcbufCfg's interleaving", buffer.not_interleaved)
    adc_is_real = whole_number("adcCfg's format", adc.format, 0, MAX_FORMAT) == REAL_FORMAT
    if real != adc_is_real:
        raise ValueError("one of adcCfg and adcbufCfg says real and one complex; make them agree")
    bits_code = whole_number("adcCfg's bits", adc.bits_code, 0, len(ADC_BITS) - 1)
    return _SampleFormat(ADC_BITS[bits_code], real, q_first, interleaved)


def _switch(name: str, value: float) -> bool:
    return bool(whole_number(name, value, 0, 1))


def _stored_lanes(commands: Commands, rx_count: int) -> int:
    """Only the xWR14xx has four lanes. Its adcbufCfg names no sub-frame, and it interleaves."""
    buffer = required(commands.adc_buffer, "adcbufCfg")
    is_xwr14xx = not buffer.names_subframe and not buffer.not_interleaved
    if is_xwr14xx and rx_count < RX_PER_DEVICE:
        return FOUR_LANES  # fewer receivers enable fewer lanes, and the card still stores four
    if commands.lanes is not None and commands.lanes in LANE_COUNTS:
        return commands.lanes
    return FOUR_LANES if is_xwr14xx else TWO_LANES


def _extras_in_words(stream: LvdsStreamCfg) -> str:
    extras = []
    if stream.header:
        extras.append("a header on each chirp")
    if stream.data_format > SAMPLES_ONLY_FORMAT:
        extras.append("chirp parameters or quality data")
    if stream.software_data:
        extras.append("software data")
    return " and ".join(extras)
