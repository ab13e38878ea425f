"""The virtual array of a TI configuration: where its channels are, and their calibration."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Num

from jaxcov.files.ti.boards import BOARDS, RX_PER_DEVICE
from jaxcov.files.ti.commands import Commands, required

COMPENSATION = "compRangeBiasAndRxChanPhase"
MAX_6843_CARRIER_HZ = 70e9  # between its band, 60 to 64 GHz, and the others', 76 to 81 GHz
# A device with two transmitters has masks up to this, and so many numbers in its compensation.
TWO_TX_MASK = 0b11
TWO_TX_GAIN_PARTS = 2 * RX_PER_DEVICE * 2
SECOND_TX = 1  # in line with the first on the 1642, and raised on the 1843


class Channels(NamedTuple):
    """The virtual antennas in use: each of `tx` in turn, with all of `rx`."""

    tx: list[int]
    rx: list[int]

    def pick(self, name: str, table: Sequence[float] | np.ndarray) -> Num[np.ndarray, " channels"]:
        """Their entries in the table of the command `name`.

        Such a table usually lists every antenna of the device, whichever are used. It may also
        list just the channels.
        """
        indices = (RX_PER_DEVICE * np.array(self.tx)[:, None] + self.rx).ravel()
        lists_whole_device = len(table) % RX_PER_DEVICE == 0 and len(table) > indices.max()
        if lists_whole_device:
            return np.asarray(table)[indices]
        if len(table) != len(indices):
            raise ValueError(
                f"{name} lists {len(table)} antennas, and the chirps use {len(indices)}, up to "
                f"number {indices.max() + 1}; list four for each transmitter of the device"
            )
        return np.asarray(table)


class VirtualArray(NamedTuple):
    """The channels' positions in wavelengths, and the factor that multiplies each."""

    positions: Float[np.ndarray, "channels 3"]
    gains: Num[np.ndarray, " #channels"]
    origin: str  # of the positions, in words
    doubt: str = ""  # a warning, if the angles may be wrong

    @property
    def calibration(self) -> Num[np.ndarray, " channels"] | None:
        """The gains, or None if they change nothing."""
        return None if _all_one(self.gains) else self.gains


def virtual_array(
    commands: Commands, channels: Channels, board: str | None, carrier: float
) -> VirtualArray:
    """The array of the named board; or else the configuration's own; or else the likeliest.

    Args:
        commands: The configuration.
        channels: The antennas that its chirps use.
        board: A key of `BOARDS`, if the user gave one.
        carrier: In Hz.
    """
    gains = _stated_gains(commands, channels)
    if board is not None:
        return _of_named_board(board, channels, gains)
    if commands.azimuth_offsets is not None:
        return VirtualArray(_stated_positions(commands, channels), gains, "from antGeometry")
    return _of_assumed_board(commands, channels, gains, carrier)


def _all_one(gains: np.ndarray) -> bool:
    return bool((gains == 1).all())


def _stated_gains(commands: Commands, channels: Channels) -> Num[np.ndarray, " #channels"]:
    parts = commands.compensation.gain_parts
    if len(parts) % 2:
        raise ValueError(
            f"{COMPENSATION} takes a range, then two numbers for each antenna; mend the line"
        )
    gains = np.ones(1)
    if parts:
        gains = channels.pick(COMPENSATION, np.reshape(parts, (-1, 2)) @ [1, 1j])
    if commands.phase_signs is not None:
        gains = gains * channels.pick("antPhaseRot", commands.phase_signs)
    return gains


def _stated_positions(commands: Commands, channels: Channels) -> Float[np.ndarray, "channels 3"]:
    """antGeometry counts half wavelengths, in the directions opposite to those of `BOARDS`."""
    x = -channels.pick("antGeometry0", required(commands.azimuth_offsets, "antGeometry0")) / 2
    z = -channels.pick("antGeometry1", required(commands.elevation_offsets, "antGeometry1")) / 2
    return np.stack([x, 0 * x, z], axis=-1)


def _polarity(board: str, channels: Channels) -> Num[np.ndarray, " channels"]:
    return np.tile(np.array(BOARDS[board].polarity)[channels.rx], len(channels.tx))


def _of_board(board: str, channels: Channels, stated_gains: np.ndarray) -> VirtualArray:
    """Stated gains include the receivers' polarity, so the board's applies only without them."""
    positions = BOARDS[board].positions(channels.tx, channels.rx)
    gains = _polarity(board, channels) if _all_one(stated_gains) else stated_gains
    return VirtualArray(positions, gains, f"of the {board} board")


def _of_named_board(board: str, channels: Channels, stated_gains: np.ndarray) -> VirtualArray:
    array = _of_board(board, channels, stated_gains)
    gains_are_signs = (abs(array.gains.real) == 1).all()
    agree_but_for_a_common_sign = len(set(array.gains * _polarity(board, channels))) == 1
    if gains_are_signs and not agree_but_for_a_common_sign:
        return array._replace(
            doubt=f"the configuration inverts other receivers than the {board} board does; its own "
            "signs are used. Check --board, or give --calibration"
        )
    return array


def _of_assumed_board(
    commands: Commands, channels: Channels, stated_gains: np.ndarray, carrier: float
) -> VirtualArray:
    gain_parts = len(commands.compensation.gain_parts)
    tx_mask = required(commands.channel, "channelCfg").tx_mask
    if carrier < MAX_6843_CARRIER_HZ:
        board = "6843isk"
    elif gain_parts > TWO_TX_GAIN_PARTS or tx_mask > TWO_TX_MASK:
        board = "1843"
    else:
        board = "1642"

    array = _of_board(board, channels, stated_gains)
    if len(array.positions) == 1:  # one channel is the same on every board
        return array
    array = array._replace(origin=f"{array.origin} (assumed)")

    # The 6843's boards differ in every antenna. The others differ only in their second transmitter.
    second_tx_matters = SECOND_TX in channels.tx and len(channels.tx) > 1
    is_surely_1642 = gain_parts == TWO_TX_GAIN_PARTS
    if board == "6843isk" or (second_tx_matters and not is_surely_1642):
        return array._replace(doubt=_assumption_in_words(board))
    return array


def _assumption_in_words(board: str) -> str:
    others = "6843ods or 6843aop" if board == "6843isk" else "another board"
    second = "in line with the first" if board == "1642" else "raised by half a wavelength"
    return (
        f"no board was named, so the antennas are taken to be the {board}'s, with transmitter 2 "
        f"{second}; on {others} the angles would be wrong. Name it with --board, or give "
        "--positions"
    )
