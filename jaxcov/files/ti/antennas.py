"""The virtual array of a TI configuration: where its channels are, and their calibration."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Num

from jaxcov.files.ti.boards import (
    BAND_BORDER_HZ,
    BOARDS,
    RX_PER_DEVICE,
    in_wavelengths,
    usual_pitch,
)
from jaxcov.files.ti.commands import Commands, required
from jaxcov.files.ti.lanes import FOUR_LANES

COMPENSATION = "compRangeBiasAndRxChanPhase"
GAIN_PARTS_PER_TX = 2 * RX_PER_DEVICE  # in the compensation, which so tells the device
SECOND_TX = 1  # in line with the first on the 1642, and raised on the 1843
LOW_POWER_ANTENNAS = 6  # in the xWRL6432's antGeometryCfg
# By the platform in the visualiser's header. "xWR68xx" is missing, as it may be the ISK or the ODS.
PLATFORM_BOARDS = {
    "xwr14xx": "1443",
    "xwr16xx": "1642",
    "xwr18xx": "1843",
    "xwr18xx_aop": "1843aop",
    "xwr68xx_aop": "6843aop",
    "awr294x": "2944",
}
# Gains whose unit phasors average to more than this agree in phase to about 35 degrees.
MIN_COHERENCE_OF_UNSIGNED_GAINS = 0.8


class Channels(NamedTuple):
    """The virtual antennas in use: each of `tx` in turn, with all of `rx`."""

    tx: list[int]
    rx: list[int]
    rx_per_device: int

    def pick(self, name: str, table: Sequence[float] | np.ndarray) -> Num[np.ndarray, " channels"]:
        """Their entries in the table of the command `name`.

        Such a table usually lists every antenna of the device, whichever are used. It may also
        list just the channels.
        """
        indices = (self.rx_per_device * np.array(self.tx)[:, None] + self.rx).ravel()
        lists_whole_device = len(table) % self.rx_per_device == 0 and len(table) > indices.max()
        if lists_whole_device:
            return np.asarray(table)[indices]
        if len(table) != len(indices):
            raise ValueError(
                f"{name} lists {len(table)} antennas, and the chirps use {len(indices)}, up to "
                f"number {indices.max() + 1}; list {self.rx_per_device} for each transmitter of "
                "the device"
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
        return None if (self.gains == 1).all() else self.gains


def virtual_array(
    commands: Commands, channels: Channels, board: str | None, carrier: float, lanes: int
) -> VirtualArray:
    """The array of the named board; or else the configuration's own; or else the likeliest.

    Args:
        commands: The configuration.
        channels: The antennas that its chirps use.
        board: A key of `BOARDS`, if the user gave one.
        carrier: In Hz.
        lanes: Of the capture, which tell some devices apart.
    """
    gains = _stated_gains(commands, channels)
    if board is not None:
        return _of_named_board(board, channels, gains, carrier)
    if commands.geometry is not None:
        places_m = _places_by_row_and_column(commands, commands.geometry, channels, carrier)
    elif commands.azimuth_offsets is not None:
        places_m = _places_by_offset(commands, channels, carrier)
    else:
        return _of_assumed_board(commands, channels, gains, carrier, lanes)
    gains = np.ones(1) if gains is None else gains
    return VirtualArray(in_wavelengths(places_m, carrier), gains, "from antGeometry")


def _stated_gains(commands: Commands, channels: Channels) -> Num[np.ndarray, " channels"] | None:
    """A measured compensation holds the antennas' signs already, so antPhaseRot yields to it."""
    parts = commands.compensation.gain_parts
    if len(parts) % 2:
        raise ValueError(
            f"{COMPENSATION} takes a range, then two numbers for each antenna; mend the line"
        )
    if parts:
        table = np.reshape(parts, (-1, 2)) @ [1, 1j]
        gains = channels.pick(COMPENSATION, table)
        is_placeholder = (table == table[0]).all()
        if not is_placeholder:
            return gains
    if commands.phase_signs is not None:
        return channels.pick("antPhaseRot", commands.phase_signs)
    return None


def _places_by_offset(
    commands: Commands, channels: Channels, carrier: float
) -> Float[np.ndarray, "channels 2"]:
    """In metres. antGeometry0 and 1 count pitches, in the directions opposite to `BOARDS`'."""
    right = -channels.pick("antGeometry0", required(commands.azimuth_offsets, "antGeometry0"))
    down = -channels.pick("antGeometry1", required(commands.elevation_offsets, "antGeometry1"))
    offsets = np.stack([right, down], axis=-1)
    ods = BOARDS["6843ods"]  # the one board of these demos with a pitch of its own
    is_ods = max(channels.tx) < len(ods.transmitters) and np.array_equal(
        offsets, ods.offsets(channels.tx, channels.rx)
    )
    return offsets * (ods.pitch_at(carrier) if is_ods else usual_pitch(carrier))


def _places_by_row_and_column(
    commands: Commands, numbers: list[float], channels: Channels, carrier: float
) -> Float[np.ndarray, "channels 2"]:
    """In metres. The spacings are in mm on the xWRL6432, and otherwise in wavelengths."""
    count = LOW_POWER_ANTENNAS if commands.is_low_power else len(numbers) // 2 - 1
    spacings = numbers[2 * count :]
    if len(spacings) > 2 or min(spacings, default=0) < 0:
        raise ValueError(
            "antGeometryCfg takes a row and a column for each antenna, then two spacings; mend "
            "the line"
        )
    unit_m = 1e-3 if commands.is_low_power else 2 * usual_pitch(carrier)
    unstated_m = BOARDS["6432"].pitch_at(carrier) if commands.is_low_power else usual_pitch(carrier)
    pitches_m = [spacing * unit_m or unstated_m for spacing in (*spacings, 0, 0)[:2]]
    down = channels.pick("antGeometryCfg", numbers[0 : 2 * count : 2])
    right = channels.pick("antGeometryCfg", numbers[1 : 2 * count : 2])
    return np.stack([right, down], axis=-1) * pitches_m


def _of_board(
    board: str, channels: Channels, stated_gains: np.ndarray | None, carrier: float
) -> VirtualArray:
    """Stated gains include the antennas' polarity, so the board's applies only without them."""
    positions = BOARDS[board].positions(channels.tx, channels.rx, carrier)
    gains = BOARDS[board].signs(channels.tx, channels.rx) if stated_gains is None else stated_gains
    return VirtualArray(positions, gains, f"of the {board} board")


def _of_named_board(
    board: str, channels: Channels, stated_gains: np.ndarray | None, carrier: float
) -> VirtualArray:
    array = _of_board(board, channels, stated_gains, carrier)
    signs = BOARDS[board].signs(channels.tx, channels.rx)
    phasors = np.exp(1j * np.angle(array.gains))
    gains_are_signs = (abs(array.gains.real) == 1).all()
    gains_lack_signs = abs(phasors.mean()) > MIN_COHERENCE_OF_UNSIGNED_GAINS
    agree_with_board = abs((phasors * signs).mean()) > MIN_COHERENCE_OF_UNSIGNED_GAINS
    if (gains_are_signs or gains_lack_signs) and not agree_with_board:
        return array._replace(
            doubt=f"the configuration inverts other receivers than the {board} board does; its own "
            "signs are used. Check --board, or give --calibration"
        )
    return array


def _of_assumed_board(
    commands: Commands,
    channels: Channels,
    stated_gains: np.ndarray | None,
    carrier: float,
    lanes: int,
) -> VirtualArray:
    board, rivals = _likeliest_board(commands, channels, carrier, lanes)
    array = _of_board(board, channels, stated_gains, carrier)
    if len(array.positions) == 1:  # one channel is the same on every board
        return array
    array = array._replace(origin=f"{array.origin} (assumed)")
    if not rivals:
        return array
    return array._replace(
        doubt=f"no board was named, so the antennas are taken to be the {board}'s; on {rivals} the "
        "angles would be wrong. Name it with --board, or give --positions"
    )


def _likeliest_board(
    commands: Commands, channels: Channels, carrier: float, lanes: int
) -> tuple[str, str]:
    """A key of `BOARDS`; and in words, any others that fit and would give other angles."""
    if commands.is_low_power:
        return "6432", "a board with its antennas in the package"
    platform_board = PLATFORM_BOARDS.get(commands.platform)
    if carrier < BAND_BORDER_HZ:
        if platform_board == "6843aop":
            return "6843aop", "6843isk or 6843ods"
        return "6843isk", "6843ods or 6843aop"

    # A header is often copied from another file, so it counts only where the commands allow it.
    compensated_tx = len(commands.compensation.gain_parts) // GAIN_PARTS_PER_TX
    enabled_tx = int(required(commands.channel, "channelCfg").tx_mask).bit_length()
    device_tx = max(compensated_tx, enabled_tx)
    header_tx = len(BOARDS[platform_board].transmitters) if platform_board else 0
    if platform_board and platform_board != "6843aop" and device_tx <= header_tx:
        return platform_board, ""
    if device_tx > len(BOARDS["1843"].transmitters):
        return "2944", "another board with four transmitters"
    if compensated_tx == device_tx == len(BOARDS["1642"].transmitters):
        return "1642", ""

    if lanes == FOUR_LANES:  # which only the 1243, 1443 and 2243 have
        return "1443", ""
    could_be_1642 = device_tx <= len(BOARDS["1642"].transmitters)
    if could_be_1642 and SECOND_TX in channels.tx and len(channels.tx) > 1:
        return "1642", "1843, whose transmitter 2 is raised, or on 1843aop"
    return "1642" if could_be_1642 else "1843", "1843aop"
