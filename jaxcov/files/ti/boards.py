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

Offsets = tuple[tuple[int, int], ...]  # right and down, in half wavelengths
ROW = (0, 0), (1, 0), (2, 0), (3, 0)


class Board(NamedTuple):
    transmitters: Offsets
    receivers: Offsets
    polarity: tuple[int, ...] = (1, 1, 1, 1)  # a receiver that is fed from the far side inverts

    def positions(self, tx: Sequence[int], rx: Sequence[int]) -> Float[np.ndarray, "channels 3"]:
        """In wavelengths, for these transmitters in turn, each with these receivers."""
        if max(tx) >= len(self.transmitters):
            raise ValueError(f"this board has no transmitter {max(tx) + 1}; check --board")
        pairs = np.array(self.transmitters)[list(tx), None] + np.array(self.receivers)[list(rx)]
        return np.insert(pairs.reshape(-1, 2) / 2, 1, 0, axis=1)


USUAL = Board(((0, 1), (2, 0), (4, 1)), ROW)
BOARDS = {
    "1443": USUAL,
    "1642": Board(((0, 0), (4, 0)), ROW),
    "1843": USUAL,
    "6843isk": USUAL,
    "6843ods": Board(((0, 0), (2, 0), (2, 2)), ((0, 0), (0, 1), (1, 1), (1, 0)), (1, -1, -1, 1)),
    "6843aop": Board(((0, 0), (2, 2), (0, 2)), ((1, 1), (1, 0), (0, 1), (0, 0)), (1, -1, 1, -1)),
}


def board_name(given: str | int) -> str:
    """The key of BOARDS for a name as TI writes it, such as IWR6843ISK-ODS or AWR1843BOOST."""
    name = re.sub(r"^[aix]wr|boost|evm|isk(?=ods)", "", re.sub(r"[\W_]", "", str(given).lower()))
    if name not in BOARDS:
        raise ValueError(
            f"unknown board {given!r}; use {', '.join(BOARDS)}, or give --positions instead"
        )
    return name
