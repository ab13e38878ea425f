"""How a configuration lays out a file. Whatever the user has stated comes first."""

import dataclasses
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxcov.files import signs
from jaxcov.files.arrays import Source
from jaxcov.files.configured import layouts
from jaxcov.files.errors import with_path
from jaxcov.files.formats import containers
from jaxcov.files.formats.dtypes import parse_dtype
from jaxcov.files.formats.stored import Stored
from jaxcov.files.ti.config import Config
from jaxcov.files.ti.lanes import FOUR_LANES, WORD_BITS

STREAM_ORDER = ("frame", "pulse", "tx", "channel", "sample", "iq")


class Plan(NamedTuple):
    """How to read a recording."""

    source: Source
    axes: list[str]
    # Which of four lanes hold the receivers, if there are fewer of those.
    live_lanes: Int[np.ndarray, " receivers"] | None = None
    chirps_per_block: int = 1  # of one receiver, before the next receiver's


def plan_for(source: Source, axes: list[str], config: Config) -> Plan:
    """Fills in the options and the axes that the user left out.

    Raises:
        ValueError: If the configuration cannot describe this file.
    """
    is_stated_raw = source.lanes is not None or source.dtype is not None
    if is_stated_raw or containers.format_of(Path(source.path)) is None:
        return _for_raw_file(source, axes, config)
    return _for_saved_array(source, axes, config)


def check_frame_count(source: Source, frames: int, config: Config) -> None:
    """Refuses a capture with more frames than its configuration asks for, and warns of fewer."""
    is_endless = config.frames == 0
    if not is_endless and frames > config.frames:
        raise ValueError(
            f"its size is that of {frames:,} frames, and the configuration asks for "
            f"{config.frames:,}; give the configuration that made it, or set frameCfg's frames to 0"
        )
    if frames < config.frames:
        message = (
            f"it holds {frames:,} of the {config.frames:,} frames that the configuration asks for; "
            "it stopped early, or that configuration is not its own"
        )
        warnings.warn(with_path(source.path, message), stacklevel=3)


def _for_raw_file(source: Source, axes: list[str], config: Config) -> Plan:
    if config.extras:
        raise ValueError(
            f"the configuration streams {config.extras} with the samples, which is not supported; "
            "record with lvdsStreamCfg -1 0 1 0, or with ADC data only in mmWave Studio"
        )
    if source.shape is not None:
        if not axes:
            raise ValueError("--shape overrides the configuration's layout, so give --axes too")
        return Plan(_with_sample_format(source, config), axes)
    if config.axes:
        raise ValueError(
            "this configuration describes the recorder's radar.npy; for a raw file, give --dtype, "
            "--shape and --axes too"
        )

    is_capture = source.dtype is None
    interleaved = config.interleaved
    chirps_per_block = config.chirps_per_block[0]
    if is_capture:
        source, layout = layouts.settled(source, axes, config)
        interleaved = layout.interleaved
        chirps_per_block = layout.chirps_per_block
    source = _with_sample_format(source, config)
    axes = axes or _raw_axes(source, config, interleaved)
    if "frame" not in axes:
        axes = ["frame", *axes]
    if axes != sorted(axes, key=STREAM_ORDER.index):  # so the user knows of another order
        chirps_per_block = 1
    live_lanes = layouts.live_lanes(source, config.receivers) if axes[-1] == "channel" else None
    stored_receivers = config.receivers if live_lanes is None else FOUR_LANES
    shape = _raw_shape(axes, config, stored_receivers)
    return Plan(dataclasses.replace(source, shape=shape), axes, live_lanes, chirps_per_block)


def _with_sample_format(source: Source, config: Config) -> Source:
    if source.q_first is None:
        source = dataclasses.replace(source, q_first=config.q_first)
    if source.bits is None:
        source = dataclasses.replace(source, bits=_bits_to_restore(source, config))
    is_capture = source.dtype is None
    if is_capture and source.lanes is None:
        source = dataclasses.replace(source, lanes=config.lanes)
    if is_capture and source.real is None:
        source = dataclasses.replace(source, real=config.real)
    if source.lanes == FOUR_LANES and source.rdif is None:
        source = dataclasses.replace(source, rdif=config.rdif)
    return source


def _bits_to_restore(source: Source, config: Config) -> int | None:
    """A device does not extend the sign of samples that are narrower than a word."""
    # RDIF's decoding extends it, and a recorder that saves arrays stores them as they are meant.
    is_lvds = not config.rdif and not config.axes
    if is_lvds and config.bits < WORD_BITS and source.signed is not False:
        return config.bits
    return None


def _raw_axes(source: Source, config: Config, interleaved: bool) -> list[str]:
    axes = ["frame", "pulse", "tx"]
    axes += ["sample", "channel"] if interleaved else ["channel", "sample"]
    is_flat_and_real = source.dtype is not None and parse_dtype(source.dtype).kind != "c"
    if is_flat_and_real and not config.real:
        axes.append("iq")
    return axes


def _raw_shape(axes: list[str], config: Config, receivers: int) -> list[int]:
    loops, _, samples = config.shape
    transmitters = config.transmitters
    lengths = {
        "frame": -1,
        "pulse": loops,
        "tx": transmitters,
        "channel": receivers,
        "sample": samples,
        "iq": 2,
    }
    if "tx" not in axes:
        # The transmitters then join the channels, unless the receivers alternate: those belong to
        # one chirp, so each chirp is a pulse.
        joined_axis = "pulse" if axes[-1] == "channel" else "channel"
        lengths[joined_axis] *= transmitters
    return [lengths[name] for name in axes]


def _for_saved_array(source: Source, axes: list[str], config: Config) -> Plan:
    """For an array that someone made of a capture."""
    stored = source.open(axes)
    bits = _bits_to_restore(source, config)
    if source.bits is None and bits is not None:
        first_entry = stored.read(source.max_gib, 0, slice(1))
        if signs.are_integers(first_entry):  # and so it has not been rescaled since
            source = dataclasses.replace(source, bits=bits)
    return Plan(source, axes or _axes_from_lengths(stored, config))


def _axes_from_lengths(stored: Stored, config: Config) -> list[str]:
    """The axes are plain if they come in the usual order, or if their lengths all differ."""
    loops, channels, samples = config.shape
    transmitters = config.transmitters
    usual_layouts = [
        {"pulse": loops, "channel": channels, "sample": samples},
        {"pulse": loops, "tx": transmitters, "channel": config.receivers, "sample": samples},
        {"pulse": loops * transmitters, "channel": config.receivers, "sample": samples},
    ]
    if config.axes:
        frame_axes = config.axes.split(",")[1:]
        usual_layouts.insert(0, {name: usual_layouts[0][name] for name in frame_axes})
    for lengths in usual_layouts:
        if not stored.is_complex and not config.real:
            lengths["iq"] = 2
        frame_shape = tuple(lengths.values())
        if stored.shape == frame_shape:
            return list(lengths)
        if stored.shape[1:] == frame_shape:
            return ["frame", *lengths]

        name_of_length = {length: name for name, length in lengths.items()}
        axes = [name_of_length.get(length, "frame") for length in stored.shape]
        names_each_once = len(set(axes)) == len(axes) and set(axes) >= set(lengths)
        if names_each_once:
            return axes
    raise ValueError(
        f"its shape {stored.shape} does not show where the configuration's {loops} loops, "
        f"{channels} channels and {samples} samples lie; give --axes, and --shape if it is flat"
    )
