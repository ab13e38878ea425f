"""The antennas of TI's evaluation boards.

The offsets are those of `ti/board/antenna_geometry.c` in TI's mmWave SDK 3, and the polarities
those of the `antPhaseRot` lines of TI's people-tracking configurations. The 1443 has the 1843's
antennas. Each diagram is the virtual array seen from the front, with half a wavelength between
neighbours; "23" is transmitter 2 with receiver 3.

1642                        1443, 1843, 6843isk         6843ods         6843aop

11 12 13 14 21 22 23 24           21 22 23 24           11 14 21 24     14 12
                            11 12 13 14 31 32 33 34     12 13 22 23     13 11
                                                              31 34     34 32 24 22
                                                              32 33     33 31 23 21

An FMCW radar's beat phase grows with the path, so it advances away from the target. Offsets that
run right and down from the front are therefore the x and z that `Radar` wants: a positive azimuth
is to the radar's right, and a positive elevation is up.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

RX_PER_DEVICE = 4
MAX_ANTENNA_MASK = 0b1111  # no device has more than four transmitters, or four receivers

# What TI's product names add to a key of `BOARDS`, once they are in lower case with no hyphens.
NAME_DECORATIONS = re.compile(r"^[aix]wr|boost|evm|isk(?=ods)")


class Offset(NamedTuple):
    """An antenna's place as seen from the front, in half wavelengths."""

    right: int
    down: int


class Board(NamedTuple):
    """The antennas of one board.

    Attributes:
        transmitters: The place of each.
        receivers: The place of each.
        polarity: Of each receiver. One that is fed from the far side inverts.
    """

    transmitters: tuple[Offset, ...]
    receivers: tuple[Offset, ...]
    polarity: tuple[int, ...] = (1, 1, 1, 1)

    def positions(self, tx: Sequence[int], rx: Sequence[int]) -> Float[np.ndarray, "channels 3"]:
        """The virtual array in wavelengths: these transmitters in turn, each with these receivers.

        A virtual antenna lies at the sum of its transmitter's and its receiver's offsets.
        """
        if max(tx) >= len(self.transmitters):
            raise ValueError(f"this board has no transmitter {max(tx) + 1}; check --board")
        tx_offsets = np.array(self.transmitters)[list(tx)]
        rx_offsets = np.array(self.receivers)[list(rx)]
        half_wavelengths = (tx_offsets[:, None] + rx_offsets).reshape(-1, 2)
        x, z = half_wavelengths.T / 2
        return np.stack([x, np.zeros_like(x), z], axis=-1)


RECEIVERS_IN_A_ROW = (Offset(0, 0), Offset(1, 0), Offset(2, 0), Offset(3, 0))
SECOND_TX_RAISED = Board(
    transmitters=(Offset(0, 1), Offset(2, 0), Offset(4, 1)),
    receivers=RECEIVERS_IN_A_ROW,
)
BOARDS = {
    "1443": SECOND_TX_RAISED,
    "1642": Board(transmitters=(Offset(0, 0), Offset(4, 0)), receivers=RECEIVERS_IN_A_ROW),
    "1843": SECOND_TX_RAISED,
    "6843isk": SECOND_TX_RAISED,
    "6843ods": Board(
        transmitters=(Offset(0, 0), Offset(2, 0), Offset(2, 2)),
        receivers=(Offset(0, 0), Offset(0, 1), Offset(1, 1), Offset(1, 0)),
        polarity=(1, -1, -1, 1),
    ),
    "6843aop": Board(
        transmitters=(Offset(0, 0), Offset(2, 2), Offset(0, 2)),
        receivers=(Offset(1, 1), Offset(1, 0), Offset(0, 1), Offset(0, 0)),
        polarity=(1, -1, 1, -1),
    ),
}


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
