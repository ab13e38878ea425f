"""What a TI configuration says of the words in its capture."""

from typing import NamedTuple

from jaxcov.files.formats.settings import whole_number
from jaxcov.files.ti.boards import RX_PER_DEVICE
from jaxcov.files.ti.commands import COMPLEX_2X_FORMAT, REAL_FORMAT, AdcbufCfg, Commands, required
from jaxcov.files.ti.lanes import FOUR_LANES, LANE_COUNTS, RDIF_BITS, TWO_LANES, bytes_per_sample
from jaxcov.files.ti.waveform import Waveform

ADC_BITS = (12, 14, 16)  # by adcCfg's code
ADC_BUFFER_BYTES = 2**15
AS_MANY_AS_FIT = 0  # as a chirp threshold
SDK_2_MAX_CHIRPS_PER_BLOCK = 8  # SDK 1 has no such limit, and SDK 3 only for the shortest frames


class SampleFormat(NamedTuple):
    """The fields of `Config` that have the same names."""

    lanes: int
    bits: int
    real: bool
    q_first: bool
    interleaved: bool
    image_band: bool = False
    rdif: bool = False
    chirps_per_block: tuple[int, ...] = (1,)
    format_doubt: str = ""


XWRL6432_FORMAT = SampleFormat(
    lanes=FOUR_LANES, bits=RDIF_BITS, real=True, q_first=False, interleaved=True, rdif=True
)


def sample_format_of(commands: Commands, waveform: Waveform, rx_count: int) -> SampleFormat:
    """The stated format, with the likeliest wherever none is stated.

    Raises:
        ValueError: If the commands contradict one another.
    """
    if commands.is_low_power:
        return XWRL6432_FORMAT
    adc = required(commands.adc, "adcCfg")
    adc_format = whole_number("adcCfg's format", adc.format, 0, COMPLEX_2X_FORMAT)
    bits_code = whole_number("adcCfg's bits", adc.bits_code, 0, len(ADC_BITS) - 1)
    real = adc_format == REAL_FORMAT
    buffer, doubt = _buffer_and_doubt(commands, real)
    if _switch("adcbufCfg's format", buffer.real) != real:
        raise ValueError("one of adcCfg and adcbufCfg says real and one complex; make them agree")
    interleaved = not _switch("adcbufCfg's interleaving", buffer.not_interleaved)
    return SampleFormat(
        lanes=_stored_lanes(commands, buffer, rx_count),
        bits=ADC_BITS[bits_code],
        real=real,
        q_first=_switch("adcbufCfg's swap", buffer.iq_swap),
        interleaved=interleaved,
        image_band=adc_format == COMPLEX_2X_FORMAT,
        # Interleaved chirps follow one another in the buffer, however many it holds.
        chirps_per_block=(1,) if interleaved else _chirps_per_block(buffer, waveform, rx_count),
        format_doubt=doubt,
    )


def _buffer_and_doubt(commands: Commands, real: bool) -> tuple[AdcbufCfg, str]:
    buffer = commands.adc_buffer or commands.stream_buffer
    if buffer is not None:
        return buffer, ""
    is_xwr14xx = commands.platform == "xwr14xx"
    assumed = AdcbufCfg(real, iq_swap=0, not_interleaved=not is_xwr14xx)
    return assumed, "the configuration has no adcbufCfg"


def _switch(name: str, value: float) -> bool:
    return bool(whole_number(name, value, 0, 1))


def _stored_lanes(commands: Commands, buffer: AdcbufCfg, rx_count: int) -> int:
    """Only the xWR14xx has four lanes. Its adcbufCfg names no sub-frame, and it interleaves."""
    is_xwr14xx = not buffer.names_subframe and not buffer.not_interleaved
    if is_xwr14xx and rx_count < RX_PER_DEVICE:
        return FOUR_LANES  # fewer receivers enable fewer lanes, and the card still stores four
    if commands.lanes is None:
        return FOUR_LANES if is_xwr14xx else TWO_LANES
    if commands.lanes not in LANE_COUNTS:
        raise ValueError(
            f"it enables {commands.lanes} of the LVDS lanes, and only the DCA1000's layouts for 2 "
            "and 4 are known; capture again with those, or save the samples as an array"
        )
    return commands.lanes


def _chirps_per_block(buffer: AdcbufCfg, waveform: Waveform, rx_count: int) -> tuple[int, ...]:
    """As TI's demos work it out: the most that fit the buffer and divide the frame."""
    chirps = waveform.loops * len(waveform.tx_order)
    threshold = whole_number("adcbufCfg's chirp threshold", buffer.chirp_threshold, 0, chirps)
    if threshold != AS_MANY_AS_FIT:
        if chirps % threshold:
            raise ValueError(
                f"adcbufCfg sends blocks of {threshold} chirps, which do not divide a frame's "
                f"{chirps}; give the configuration that made the capture"
            )
        return (threshold,)
    chirp_bytes = rx_count * waveform.samples * bytes_per_sample(bool(buffer.real))
    fitting = max(ADC_BUFFER_BYTES // chirp_bytes, 1)
    divisors = [count for count in range(1, fitting + 1) if chirps % count == 0]
    limited = max(count for count in divisors if count <= SDK_2_MAX_CHIRPS_PER_BLOCK)
    return tuple(dict.fromkeys([limited, max(divisors)]))
