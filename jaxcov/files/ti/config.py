"""What a TI configuration says of the capture and of the radar."""

import dataclasses
import os
import warnings
from typing import Any

import numpy as np

from jaxcov.files.formats.stored import blamed
from jaxcov.files.formats.text import read_text
from jaxcov.files.ti.boards import BOARDS, board_name
from jaxcov.files.ti.commands import Commands, parse
from jaxcov.pipeline import Radar

RECEIVERS = 4  # of every device, and so the stride of the tables that list virtual antennas


@dataclasses.dataclass(frozen=True, kw_only=True)
class Config:
    """What `read_config` returns.

    Attributes:
        radar: For `Pipeline`. Its carrier is the middle of the sampled sweep.
        shape: Of one frame, (loops, transmitters x receivers, samples).
        frames: How many were asked for; 0 is endless.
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
        return self.shape[1] // self.radar.transmitters


def read_config(path: str | os.PathLike[str], board: str | None = None) -> Config:
    """Reads an mmWave SDK .cfg, or mmWave Studio's .mmwave.json.

    Args:
        board: "1443", "1642", "1843", "6843isk", "6843ods" or "6843aop". Without one the usual
            antennas are assumed, with a warning where boards differ.
    """
    if (config := read_quietly(path, board)).doubt:
        warnings.warn(config.doubt, stacklevel=2)
    return config


def read_quietly(path: str | os.PathLike[str], board: str | None) -> Config:
    board = None if board is None else board_name(board)
    with blamed(path):
        return _interpret(parse(read_text(path)), board)


def _interpret(commands: Commands, board: str | None) -> Config:
    _refuse_other_modes(commands)
    rx_mask, tx_mask, *cascade = _last(commands, "channelCfg")
    if len(cascade) == 1 and cascade[0]:
        raise ValueError("channelCfg cascades several devices, and only one is supported")
    rx = _set_bits(_whole("channelCfg's receiver mask", rx_mask, 1, 15))
    frame = _last(commands, "frameCfg")
    first, last, loops, frames, period = (*frame[:4], frame[-3])  # SDK 4 adds the samples
    masks, profile = _chirps(commands, first, last, _whole("channelCfg's TX mask", tx_mask, 1, 15))
    turns = next(n for n in range(1, len(masks) + 1) if masks[:n] * (len(masks) // n) == masks)
    loops = _whole("frameCfg's loops", loops, 1, 2**16) * len(masks) // turns
    if turns > 1 and any(mask.bit_count() > 1 for mask in masks):
        raise ValueError(
            "chirpCfg sends from several transmitters at once, and changes them from chirp to "
            "chirp, which is not supported; let them take turns"
        )
    samples, timing = _timing(profile, turns)
    if 0 < period * (1 + 1e-6) < (busy := 1e3 * loops / timing["prf"]):
        raise ValueError(
            f"a frame's chirps take {busy:.4g} ms, but frameCfg's period is {period:g} ms; "
            "give the configuration that made the capture"
        )
    tx = [_set_bits(mask)[0] for mask in masks[:turns]]
    array, words = _antennas(commands, board, tx, rx, timing["carrier"])
    return Config(
        radar=Radar(transmitters=turns, **timing, **array),
        shape=(loops, turns * len(rx), samples),
        frames=_whole("frameCfg's frames", frames, 0, 2**32),
        **_layout(commands),
        **words,
    )


def _refuse_other_modes(commands: Commands) -> None:
    mode = commands.get("dfeDataOutputMode", [[3 if "advFrameCfg" in commands else 1]])[-1][0]
    if mode != 1:
        what = "advanced frames with sub-frames" if mode == 3 else f"output mode {mode:g}"
        raise ValueError(f"it uses {what}, and only plain frames (frameCfg) are supported")
    if (bpm := commands.get("bpmCfg", [[0, 0]])[-1])[len(bpm) == 4]:
        raise ValueError("it uses BPM, which is not supported; let the transmitters take turns")


def _last(commands: Commands, name: str) -> list[float]:
    """The device keeps the last of a repeated command."""
    if not commands.get(name):
        raise ValueError(
            f"it has no {name}; give the whole .cfg or .mmwave.json of an xWR14xx to xWR68xx"
        )
    return commands[name][-1]


def _whole(name: str, value: float, least: int, most: int) -> int:
    if value != int(value) or not least <= value <= most:
        raise ValueError(f"{name} must be a whole number from {least} to {most}, got {value:g}")
    return int(value)


def _set_bits(mask: int) -> list[int]:
    return [bit for bit in range(mask.bit_length()) if mask >> bit & 1]


def _chirps(
    commands: Commands, first: float, last: float, enabled: int
) -> tuple[list[int], list[float]]:
    """The transmitter mask of each chirp in a loop, and their one profile."""
    first = _whole("frameCfg's first chirp", first, 0, 511)
    sent = []
    for index in range(first, _whole("frameCfg's last chirp", last, first, 511) + 1):
        defined = (c for c in reversed(commands.get("chirpCfg", [])) if c[0] <= index <= c[1])
        if (chirp := next(defined, None)) is None:
            raise ValueError(f"frameCfg sends chirp {index}, which no chirpCfg defines; add one")
        if any(chirp[3:7]):
            raise ValueError(
                f"chirpCfg varies the frequency or timing of chirp {index}, which is not supported"
            )
        if _whole(f"chirp {index}'s transmitter mask", chirp[7], 1, 15) & ~enabled:
            raise ValueError(
                f"chirpCfg sends chirp {index} from the transmitter mask {chirp[7]:g}, but "
                f"channelCfg enables only {enabled}; make them agree"
            )
        sent.append(chirp)
    if len(used := {chirp[2] for chirp in sent}) > 1:
        raise ValueError(f"a frame uses {len(used)} profiles, and only one profile is supported")
    profiles = {profile[0]: profile for profile in commands.get("profileCfg", [])}
    if (wanted := used.pop()) not in profiles:
        raise ValueError(f"chirpCfg uses profile {wanted:g}, which no profileCfg defines; add one")
    return [int(chirp[7]) for chirp in sent], profiles[wanted]


def _timing(profile: list[float], turns: int) -> tuple[int, dict[str, Any]]:
    _, start, idle, wait, ramp, _, _, slope, _, samples, rate = profile[:11]
    samples = _whole("profileCfg's samples", samples, 2, 2**16)
    if not (1 < start < 1e3 and min(idle, wait) >= 0 and rate >= 1 and 0 < abs(slope) < 1e4):
        raise ValueError(
            f"profileCfg starts at {start:g} GHz, with a slope of {slope:g} MHz/us, a rate of "
            f"{rate:g} ksps and waits of {idle:g} and {wait:g} us; check these and their units"
        )
    if (end := wait + 1e3 * samples / rate) > ramp + 0.1:
        raise ValueError(
            f"profileCfg samples until {end:.4g} us, after its ramp ends at {ramp:g} us; give the "
            "configuration that made the capture"
        )
    return samples, {
        "slope": slope * 1e12,
        "sample_rate": rate * 1e3,
        "carrier": start * 1e9 + slope * 1e6 * (wait + end) / 2,
        "prf": 1e6 / (turns * (idle + ramp)),
    }


def _layout(commands: Commands) -> dict[str, Any]:
    width, kind = _last(commands, "adcCfg")
    buffer = _last(commands, "adcbufCfg")
    names = "format", "swap", "interleaving"
    real, swap, apart = (
        bool(_whole(f"adcbufCfg's {name}", value, 0, 1))
        for name, value in zip(names, buffer[-4:-1], strict=True)
    )
    if real != (_whole("adcCfg's format", kind, 0, 2) == 0):
        raise ValueError("one of adcCfg and adcbufCfg says real and one complex; make them agree")
    _, header, content, software = commands.get("lvdsStreamCfg", [[0] * 4])[-1]
    extras = {
        "a header on each chirp": header,
        "chirp parameters or quality data": content > 1,
        "software data": software,
    }
    # Only the xWR14xx has four lanes. Its adcbufCfg names no sub-frame, and it interleaves.
    stated = commands.get("lanes", [[0]])[0][0]
    usual = 4 if len(buffer) == 4 and not apart else 2
    if usual == 4 and commands["channelCfg"][-1][0] != 15:
        stated = 4  # fewer receivers enable fewer lanes, and the card still stores four
    return {
        "lanes": int(stated) if stated in (2, 4) else usual,
        "bits": 12 + 2 * _whole("adcCfg's bits", width, 0, 2),
        "real": real,
        "q_first": swap,
        "interleaved": not apart,
        "extras": " and ".join(name for name, on in extras.items() if on),
    }


def _antennas(
    commands: Commands, board: str | None, tx: list[int], rx: list[int], carrier: float
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The fields of `Radar` that describe the array, and those of `Config` that say how."""

    def picked(name: str, values: Any) -> np.ndarray:
        """Such tables list every antenna of the device, whichever are used."""
        index = (RECEIVERS * np.array(tx)[:, None] + rx).ravel()
        if len(values) % RECEIVERS == 0 and len(values) > index.max():
            return np.asarray(values)[index]
        if len(values) != len(index):
            raise ValueError(
                f"{name} lists {len(values)} antennas, and the chirps use {len(index)}, up to "
                f"number {index.max() + 1}; list four for each transmitter of the device"
            )
        return np.asarray(values)

    name = "compRangeBiasAndRxChanPhase"
    bias, *parts = commands.get(name, [[0.0]])[-1]
    if len(parts) % 2:
        raise ValueError(f"{name} takes a range, then two numbers for each antenna; mend the line")
    gains = picked(name, np.reshape(parts, (-1, 2)) @ [1, 1j]) if parts else np.ones(1)
    if "antPhaseRot" in commands:
        gains = gains * picked("antPhaseRot", commands["antPhaseRot"][-1])

    doubt = ""
    if board is None and "antGeometry0" in commands:
        x, z = (-picked(n, _last(commands, n)) / 2 for n in ("antGeometry0", "antGeometry1"))
        positions, source = np.stack([x, 0 * x, z], -1), "from antGeometry"
    else:
        three = len(parts) > 16 or commands["channelCfg"][-1][1] > 3
        chosen = board or ("6843isk" if carrier < 70e9 else "1843" if three else "1642")
        positions, source = BOARDS[chosen].positions(tx, rx), f"of the {chosen} board"
        if board is None and len(positions) > 1:
            source += " (assumed)"
            if carrier < 70e9 or (1 in tx and len(tx) > 1 and len(parts) != 16):
                doubt = _assumption(chosen)
        polarity = np.tile(np.array(BOARDS[chosen].polarity)[rx], len(tx))
        if (gains == 1).all():
            gains = polarity
        elif board and (abs(gains.real) == 1).all() and len(set(gains * polarity)) > 1:
            doubt = (
                f"the configuration inverts other receivers than the {board} board does; its own "
                "signs are used. Check --board, or give --calibration"
            )
    array = {"positions": positions, "calibration": None if (gains == 1).all() else gains}
    return array | {"range_bias": bias}, {"antennas": source, "doubt": doubt}


def _assumption(board: str) -> str:
    others = "6843ods or 6843aop" if board == "6843isk" else "another board"
    second = "in line with the first" if board == "1642" else "raised by half a wavelength"
    return (
        f"no board was named, so the antennas are taken to be the {board}'s, with transmitter 2 "
        f"{second}; on {others} the angles would be wrong. Name it with --board, or give "
        "--positions"
    )
