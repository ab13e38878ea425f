"""The config.json that Infineon's recorder writes beside radar.npy, for a BGT60 radar."""

import numpy as np

from jaxcov.files.formats.settings import Node, parse_number, whole_number
from jaxcov.files.ti.boards import Offset, in_wavelengths
from jaxcov.files.ti.config import Config
from jaxcov.files.ti.waveform import MAX_LOOPS, MAX_SAMPLES, MIN_SAMPLES
from jaxcov.pipeline import Radar

ROOT_KEY = "device_config"
SHAPE_KEY = "fmcw_single_shape"
RECORDED_AXES = "frame,channel,pulse,sample"
ADC_BITS = 12
MIN_FREQUENCY_HZ = 1e9  # only to catch GHz where Hz are meant
MAX_RECEIVERS = 4

# The BGT60TR13C's receivers form an L, with receiver 3 at its corner.
BGT60TR13C_RECEIVERS = {1: Offset(1, 0), 2: Offset(0, 1), 3: Offset(0, 0)}
PITCH_M = 2.5e-3


def is_config(root: Node) -> bool:
    """Whether a JSON file is Infineon's."""
    return root.has(ROOT_KEY)


def interpret(root: Node) -> Config:
    """The radar and its frames.

    As in Infineon's own examples, the sweep from the start to the end frequency is taken to span
    the samples. So a range cell is c / (2 (end - start)).

    Raises:
        ValueError: If a setting is missing or senseless, or the transmitters take turns.
    """
    device = root.child(ROOT_KEY)
    if not device.has(SHAPE_KEY):
        raise ValueError(f"it has no {SHAPE_KEY}, and no other mode is supported; give --axes")
    chirp = device.child(SHAPE_KEY)
    if str(chirp.get("mimo_mode")).lower() == "tdm":
        raise ValueError(
            "its mimo_mode is tdm, which is not supported; give --axes and --positions"
        )

    pulses = whole_number(
        "num_chirps_per_frame", chirp.number("num_chirps_per_frame"), 1, MAX_LOOPS
    )
    samples = whole_number(
        "num_samples_per_chirp", chirp.number("num_samples_per_chirp"), MIN_SAMPLES, MAX_SAMPLES
    )
    start_hz = _frequency(chirp, "start_frequency_Hz", older_key="lower_frequency_Hz")
    end_hz = _frequency(chirp, "end_frequency_Hz", older_key="upper_frequency_Hz")
    sample_rate = chirp.number("sample_rate_Hz")
    interval_s = chirp.number("chirp_repetition_time_s")
    if start_hz == end_hz or sample_rate <= 0 or interval_s < samples / sample_rate:
        raise ValueError(
            f"{samples} samples at {sample_rate:g} Hz, from {start_hz:g} to {end_hz:g} Hz, every "
            f"{interval_s:g} s, are no chirp; check these and their units"
        )

    carrier = (start_hz + end_hz) / 2
    receivers = _receivers(chirp)
    offsets, antennas, doubt = _antennas(receivers)
    radar = Radar(
        slope=(end_hz - start_hz) * sample_rate / samples,
        sample_rate=sample_rate,
        carrier=carrier,
        prf=1 / interval_s,
        positions=in_wavelengths(np.array(offsets) * PITCH_M, carrier),
    )
    return Config(
        radar=radar,
        shape=(pulses, len(receivers), samples),
        frames=0,
        lanes=0,
        bits=ADC_BITS,
        real=True,
        q_first=False,
        interleaved=False,
        extras="",
        antennas=antennas,
        doubt=doubt,
        axes=RECORDED_AXES,
    )


def _frequency(chirp: Node, key: str, older_key: str) -> float:
    key = older_key if chirp.has(older_key) and not chirp.has(key) else key
    frequency = chirp.number(key)
    if frequency < MIN_FREQUENCY_HZ:
        raise ValueError(f"{key} is {frequency:g}; write it in Hz")
    return frequency


def _receivers(chirp: Node) -> list[int]:
    """Counted from 1, in the order that they are stored."""
    numbers = [parse_number(each.value, "rx_antennas") for each in chirp.children("rx_antennas")]
    if not numbers:
        raise ValueError("rx_antennas is empty; list the receivers that were recorded")
    return sorted({whole_number("rx_antennas", each, 1, MAX_RECEIVERS) for each in numbers})


def _antennas(receivers: list[int]) -> tuple[list[Offset], str, str]:
    """Their places, where those came from, and the doubt about them."""
    if len(receivers) == 1:
        return [Offset(0, 0)], "not needed for one channel", ""
    if set(receivers) <= set(BGT60TR13C_RECEIVERS):
        offsets = [BGT60TR13C_RECEIVERS[number] for number in receivers]
        antennas = "of the BGT60TR13C (assumed)"
        assumption = "the BGT60TR13C's L, with 1 and 3 side by side and 2 and 3 one over the other"
    else:
        offsets = [Offset(number - 1, 0) for number in receivers]
        antennas = "in a line (assumed)"
        assumption = "a line"
    doubt = (
        f"the configuration does not place the receivers, so they are taken to be {assumption}; "
        "check the angles and their signs on a known target, or give --positions"
    )
    return offsets, antennas, doubt
