"""What a TI configuration says of the capture and of the radar."""

import dataclasses

from jaxcov.files.formats.settings import whole_number
from jaxcov.files.ti import bursts
from jaxcov.files.ti.antennas import Channels, virtual_array
from jaxcov.files.ti.boards import MAX_ANTENNA_MASK, RX_PER_DEVICE, antennas_in
from jaxcov.files.ti.commands import (
    ADVANCED_FRAMES,
    PLAIN_FRAMES,
    Commands,
    LvdsStreamCfg,
    required,
)
from jaxcov.files.ti.sample_format import sample_format_of
from jaxcov.files.ti.waveform import waveform_of
from jaxcov.pipeline import Radar

SAMPLES_ONLY_FORMAT = 1  # of lvdsStreamCfg; higher formats add other data


@dataclasses.dataclass(frozen=True, kw_only=True)
class Config:
    """A radar and the layout of its captures, as `read_config` returns them.

    Attributes:
        radar: For `Pipeline`. Its carrier is the middle of the sampled sweep.
        shape: Of one frame, (loops, transmitters x receivers, samples).
        frames: How many were asked for; 0 is endless.
        lanes: How many LVDS lanes the capture holds, 2 or 4; 0 if there is no DCA1000.
        bits: The width of a sample: 12, 14 or 16.
        real: The samples have no Q.
        q_first: Q comes before I.
        interleaved: The receivers alternate within a chirp.
        extras: What the capture holds besides samples, in words.
        antennas: Where the positions came from, in words.
        doubt: A warning that holds unless the positions are given some other way.
        image_band: The upper half of the range cells holds no echo, as with complex 2x.
        rdif: The samples' bits are spread over the lanes, as the xWRL6432 sends them.
        chirps_per_block: How many chirps of one receiver come before the next receiver's. Where
            TI's SDKs differ, each possibility, with the likeliest first.
        format_doubt: Why the order of the words is not known, if it is not.
        second_chirp_delay: For two transmitters that do not simply take turns: how late each
            loop's second chirp is, in loops. `Recording` resamples it to the time of the first,
            so `radar.transmitters` is 1.
        bpm: Those two chirps hold the sum and the difference of the transmitters, which
            `Recording` separates.
        axes: Of the array that the radar's own recorder saves, if it saves one.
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
    image_band: bool = False
    rdif: bool = False
    chirps_per_block: tuple[int, ...] = (1,)
    format_doubt: str = ""
    second_chirp_delay: float | None = None
    bpm: bool = False
    axes: str = ""

    @property
    def transmitters(self) -> int:
        """How many chirps make a loop."""
        return self.radar.transmitters if self.second_chirp_delay is None else bursts.TX_PER_DEVICE

    @property
    def receivers(self) -> int:
        """How many receive antennas are enabled."""
        _, channels, _ = self.shape
        return channels // self.transmitters


def interpret(commands: Commands, board: str | None) -> Config:
    """What the commands mean, on the board of this key of `BOARDS` if that is known."""
    _refuse_other_modes(commands)
    channel = required(commands.channel, "channelCfg")
    if commands.is_low_power:
        bursts.check_device(channel)
    elif channel.cascading:
        raise ValueError("channelCfg cascades several devices, and only one is supported")
    rx_mask = whole_number("channelCfg's receiver mask", channel.rx_mask, 1, MAX_ANTENNA_MASK)
    tx_mask = whole_number("channelCfg's TX mask", channel.tx_mask, 1, MAX_ANTENNA_MASK)

    if commands.is_low_power:
        waveform = bursts.waveform_of(commands, tx_mask)
        channels = Channels(waveform.tx_order, antennas_in(rx_mask), bursts.RX_PER_DEVICE)
    else:
        waveform = waveform_of(commands, tx_mask)
        channels = Channels(waveform.tx_order, antennas_in(rx_mask), RX_PER_DEVICE)
    stored = sample_format_of(commands, waveform, len(channels.rx))
    array = virtual_array(commands, channels, board, waveform.carrier, stored.lanes)
    radar = Radar(
        slope=waveform.slope,
        sample_rate=waveform.sample_rate,
        carrier=waveform.carrier,
        prf=waveform.prf,
        positions=array.positions,
        transmitters=len(channels.tx) if waveform.second_chirp_delay is None else 1,
        calibration=array.calibration,
        range_bias=commands.compensation.range_bias_m,
    )
    return Config(
        radar=radar,
        shape=(waveform.loops, len(channels.tx) * len(channels.rx), waveform.samples),
        frames=waveform.frames,
        extras=_extras_in_words(commands.stream),
        antennas=array.origin,
        doubt=array.doubt,
        second_chirp_delay=waveform.second_chirp_delay,
        bpm=waveform.bpm,
        **stored._asdict(),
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


def _extras_in_words(stream: LvdsStreamCfg) -> str:
    extras = []
    if stream.header:
        extras.append("a header on each chirp")
    if stream.data_format > SAMPLES_ONLY_FORMAT:
        extras.append("chirp parameters or quality data")
    if stream.software_data:
        extras.append("software data")
    return " and ".join(extras)
