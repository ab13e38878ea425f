"""How a configuration lays out a file. Whatever the `Source` states itself comes first."""

import dataclasses
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jaxcov.files.arrays import Source
from jaxcov.files.formats import containers, raw
from jaxcov.files.ti.config import Config


def settings(
    source: Source, axes: list[str], config: Config
) -> tuple[Source, list[str], np.ndarray | None]:
    """The source and axes to read with, and which of four lanes hold the receivers if not all."""
    if (
        source.lanes is source.dtype is None
        and containers.format_of(Path(source.path)) != containers.RAW
    ):
        return *_saved(source, axes, config), None
    if config.extras:
        raise ValueError(
            f"the configuration streams {config.extras} with the samples, which is not supported; "
            "record with lvdsStreamCfg -1 0 1 0, or with ADC data only in mmWave Studio"
        )
    given: dict[str, Any] = {"q_first": config.q_first, "bits": _narrow(config, source)}
    given |= {"lanes": config.lanes, "real": config.real} if source.dtype is None else {}
    left = {name: value for name, value in given.items() if getattr(source, name) is None}
    source = dataclasses.replace(source, **left)
    if source.shape is not None:
        if not axes:
            raise ValueError("--shape overrides the configuration's layout, so give --axes too")
        return source, axes, None
    alternate = config.interleaved if source.lanes in (None, config.lanes) else source.lanes == 4
    inner = ["sample", "channel"] if alternate else ["channel", "sample"]
    pairs = source.dtype is not None and raw.parse_dtype(source.dtype).kind != "c"
    axes = axes or ["frame", "pulse", "tx", *inner, *["iq"] * (pairs and not config.real)]
    axes = axes if "frame" in axes else ["frame", *axes]
    lanes = _live_lanes(source, config.receivers) if axes[-1] == "channel" else None
    receivers, turns = config.receivers if lanes is None else 4, config.radar.transmitters
    sizes = {"frame": -1, "pulse": config.shape[0], "tx": turns, "sample": config.shape[2], "iq": 2}
    sizes["channel"] = receivers * (1 if "tx" in axes else turns)
    if "tx" not in axes and axes[-1] == "channel":  # alternating receivers belong to one chirp
        sizes |= {"channel": receivers, "pulse": config.shape[0] * turns}
    return dataclasses.replace(source, shape=[sizes[name] for name in axes]), axes, lanes


def _narrow(config: Config, source: Source) -> int | None:
    return config.bits if config.bits < 16 and source.signed is not False else None


def _live_lanes(source: Source, receivers: int) -> np.ndarray | None:
    """The card stores all four lanes, and those that are not in use as zeros."""
    if source.lanes != 4 or receivers == 4:
        return None
    words = source.stream().read(0, 2**16)
    live = np.flatnonzero(words[: len(words) // 8 * 8].view("<i2").reshape(-1, 4).any(0))
    return live if len(live) == receivers else None


def _saved(source: Source, axes: list[str], config: Config) -> tuple[Source, list[str]]:
    """An array that someone made of a capture. Its axes follow if their lengths all differ."""
    _, stored, _ = source.locate(axes)
    if source.bits is None and (bits := _narrow(config, source)):
        first = stored.read(source.max_gib, 0, slice(1))
        if (first == np.rint(first)).all():  # and so not rescaled since
            source = dataclasses.replace(source, bits=bits)
    if axes:
        return source, axes
    (loops, channels, samples), turns = config.shape, config.radar.transmitters
    for sizes in (
        {"pulse": loops, "channel": channels, "sample": samples},
        {"pulse": loops, "tx": turns, "channel": config.receivers, "sample": samples},
        {"pulse": loops * turns, "channel": config.receivers, "sample": samples},
    ):
        sizes |= {"iq": 2} if stored.dtype.kind != "c" and not config.real else {}
        lengths, names = tuple(sizes.values()), {n: name for name, n in sizes.items()}
        if lengths in (stored.shape, stored.shape[1:]):
            return source, ["frame"] * (lengths != stored.shape) + list(sizes)
        axes = [names.get(n, "frame") for n in stored.shape]
        if len(set(axes)) == len(axes) and set(axes) >= set(sizes):
            return source, axes
    raise ValueError(
        f"its shape {stored.shape} does not show where the configuration's {loops} loops, "
        f"{channels} channels and {samples} samples lie; give --axes, and --shape if it is flat"
    )


def check_count(source: Source, frames: int, config: Config) -> None:
    if config.frames and frames > config.frames:
        raise ValueError(
            f"its size is that of {frames:,} frames, and the configuration asks for "
            f"{config.frames:,}; give the configuration that made it, or set frameCfg's frames to 0"
        )
    if frames < config.frames:
        warnings.warn(
            f"{os.fspath(source.path)}: it holds {frames:,} of the {config.frames:,} frames that "
            "the configuration asks for; it stopped early, or that configuration is not its own",
            stacklevel=3,
        )
