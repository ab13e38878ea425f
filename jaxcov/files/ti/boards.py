"""The antennas of TI's evaluation boards.

The offsets are those of `ti/board/antenna_geometry.c` in TI's mmWave SDK 3, or of the
`antGeometryCfg` lines of TI's demos. The polarities are those of the demos' `antPhaseRot` and
`compRangeBiasAndRxChanPhase` lines. The 1243, 1443 and 2243 have the 1843's antennas. Each diagram
is the virtual array seen from the front, with one pitch between neighbours; "23" is transmitter 2
with receiver 3.

1642                        1443, 1843, 6843isk         6843ods         6843aop

11 12 13 14 21 22 23 24           21 22 23 24           11 14 21 24     14 12
                            11 12 13 14 31 32 33 34     12 13 22 23     13 11
                                                              31 34     34 32 24 22
                                                              32 33     33 31 23 21

1843aop         6432            2944, whose rows are 1.6 pitches apart

14 13 12 11     11 21 13 23           21 22 23 24
24 23 22 21        12 22        11 12 13 14 31 32 33 34 41 42 43 44
34 33 32 31

An FMCW radar's beat phase grows with the path, so it advances away from the target. Offsets that
run right and down from the front are therefore the x and z that `Radar` wants: a positive azimuth
is to the radar's right, and a positive elevation is up.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

RX_PER_DEVICE = 4
MAX_ANTENNA_MASK = 0b1111  # no device has more than four transmitters, or four receivers

LIGHT_M_PER_S = 299_792_458.0
BAND_BORDER_HZ = 70e9  # between 57 to 64 GHz and 76 to 81 GHz
PITCH_60_GHZ_M = 2.5e-3  # the SDK's default for the xWR68xx
PITCH_77_GHZ_M = 1.9e-3  # the SDK states none; this is half a wavelength amid 77 to 81 GHz

# What TI's product names add to a key of `BOARDS`, once they are in lower case with no hyphens.
NAME_DECORATIONS = re.compile(r"^[aix]wrl?|^ar|^l|boost|evm|isk(?=ods)")


class Offset(NamedTuple):
    """An antenna's place as seen from the front, in pitches."""

    right: float
    down: float


class Board(NamedTuple):
    """The antennas of one board.

    Attributes:
        transmitters: The place of each.
        receivers: The place of each.
        pitch_m: The unit of those places, which is about half a wavelength.
        polarity: Of each receiver. One that is fed from the far side inverts.
        tx_polarity: The same of each transmitter.
    """

    transmitters: tuple[Offset, ...]
    receivers: tuple[Offset, ...]
    pitch_m: float
    polarity: tuple[int, ...] = (1, 1, 1, 1)
    tx_polarity: tuple[int, ...] = (1, 1, 1, 1)

    def offsets(self, tx: Sequence[int], rx: Sequence[int]) -> Float[np.ndarray, "channels 2"]:
        """The virtual array in pitches: these transmitters in turn, each with these receivers.

        A virtual antenna lies at the sum of its transmitter's and its receiver's offsets.
        """
        if max(tx) >= len(self.transmitters):
            raise ValueError(f"this board has no transmitter {max(tx) + 1}; check --board")
        if max(rx) >= len(self.receivers):
            raise ValueError(f"this board has no receiver {max(rx) + 1}; check --board")
        tx_offsets = np.array(self.transmitters, float)[list(tx)]
        rx_offsets = np.array(self.receivers, float)[list(rx)]
        return (tx_offsets[:, None] + rx_offsets).reshape(-1, 2)

    def positions(
        self, tx: Sequence[int], rx: Sequence[int], carrier: float | None
    ) -> Float[np.ndarray, "channels 3"]:
        """The same in wavelengths of the carrier. If that is unknown, the pitch is half of one."""
        if carrier is None:
            return in_space(self.offsets(tx, rx) / 2)
        return in_wavelengths(self.offsets(tx, rx) * self.pitch_at(carrier), carrier)

    def pitch_at(self, carrier: float) -> float:
        """In metres. A board of the other band can lend only its pattern to this radar."""
        is_own_band = (self.pitch_m == PITCH_77_GHZ_M) == (carrier > BAND_BORDER_HZ)
        return self.pitch_m if is_own_band else usual_pitch(carrier)

    def signs(self, tx: Sequence[int], rx: Sequence[int]) -> Int[np.ndarray, " channels"]:
        """The polarity of each virtual antenna."""
        return np.outer(np.take(self.tx_polarity, tx), np.take(self.polarity, rx)).ravel()


RECEIVERS_IN_A_ROW = (Offset(0, 0), Offset(1, 0), Offset(2, 0), Offset(3, 0))
SECOND_TX_RAISED = Board(
    transmitters=(Offset(0, 1), Offset(2, 0), Offset(4, 1)),
    receivers=RECEIVERS_IN_A_ROW,
    pitch_m=PITCH_77_GHZ_M,
)
BOARDS = {
    "1243": SECOND_TX_RAISED,
    "1443": SECOND_TX_RAISED,
    "1642": SECOND_TX_RAISED._replace(transmitters=(Offset(0, 0), Offset(4, 0))),
    "1843": SECOND_TX_RAISED,
    "1843aop": Board(
        transmitters=(Offset(0, 0), Offset(0, 1), Offset(0, 2)),
        receivers=RECEIVERS_IN_A_ROW[::-1],
        pitch_m=PITCH_77_GHZ_M,
    ),
    "2243": SECOND_TX_RAISED,
    "2944": SECOND_TX_RAISED._replace(
        transmitters=(Offset(0, 1.6), Offset(2, 0), Offset(4, 1.6), Offset(8, 1.6))
    ),
    "6432": Board(
        transmitters=(Offset(0, 0), Offset(1, 0)),
        receivers=(Offset(0, 0), Offset(1, 1), Offset(2, 0)),
        pitch_m=2.418e-3,
        polarity=(1, -1, 1),
        tx_polarity=(1, -1),
    ),
    "6843isk": SECOND_TX_RAISED._replace(pitch_m=PITCH_60_GHZ_M),
    "6843ods": Board(
        transmitters=(Offset(0, 0), Offset(2, 0), Offset(2, 2)),
        receivers=(Offset(0, 0), Offset(0, 1), Offset(1, 1), Offset(1, 0)),
        pitch_m=2.426e-3,
        polarity=(1, -1, -1, 1),
    ),
    "6843aop": Board(
        transmitters=(Offset(0, 0), Offset(2, 2), Offset(0, 2)),
        receivers=(Offset(1, 1), Offset(1, 0), Offset(0, 1), Offset(0, 0)),
        pitch_m=PITCH_60_GHZ_M,
        polarity=(1, -1, 1, -1),
    ),
}


def usual_pitch(carrier: float) -> float:
    """In metres, of the boards in the carrier's band."""
    return PITCH_77_GHZ_M if carrier > BAND_BORDER_HZ else PITCH_60_GHZ_M


def in_space(right_and_down: Float[np.ndarray, "channels 2"]) -> Float[np.ndarray, "channels 3"]:
    """As the (x, y, z) of `Radar`."""
    x, z = right_and_down.T
    return np.stack([x, np.zeros_like(x), z], axis=-1)


def in_wavelengths(
    right_and_down_m: Float[np.ndarray, "channels 2"], carrier: float
) -> Float[np.ndarray, "channels 3"]:
    """The positions for `Radar`, from places in metres."""
    return in_space(right_and_down_m * carrier / LIGHT_M_PER_S)


def board_name(given: str | int) -> str:
    """The key of `BOARDS` for a name as TI writes it.

    >>> board_name("IWR6843ISK-ODS"), board_name("AWR1843BOOST")
    ('6843ods', '1843')
    """
    letters_and_digits = re.sub(r"[\W_]", "", str(given).lower())
    name = NAME_DECORATIONS.sub("", letters_and_digits)
    if name not in BOARDS:
        raise ValueError(
            f"unknown board {given!r}; use {', '.join(BOARDS)}, or give --positions instead"
        )
    return name


def antennas_in(mask: int) -> list[int]:
    """The antennas that a mask enables.

    >>> antennas_in(0b101)
    [0, 2]
    """
    return [antenna for antenna in range(mask.bit_length()) if mask & (1 << antenna)]
