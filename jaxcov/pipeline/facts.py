"""`Calibration`: what a receiver's thresholds rest on. `report.summary` puts it in words."""

import enum
from typing import NamedTuple


class Verdict(enum.IntEnum):
    """Why the interference was taken to be Gaussian, or spiky. Receiver files store the numbers."""

    UNKNOWN = 0
    GIVEN_AS_GAUSSIAN = 1
    NO_MOVING_CLUTTER = 2
    TOO_FEW_CELLS = 3
    LIGHT_TAIL = 4
    LOCAL_ECHOES = 5
    GIVEN_AS_SPIKY = 6
    HEAVY_TAIL = 7

    @property
    def clutter(self) -> str:
        if self is Verdict.UNKNOWN:
            return ""
        return "spiky" if self in (Verdict.GIVEN_AS_SPIKY, Verdict.HEAVY_TAIL) else "gaussian"


class Calibration(NamedTuple):
    """All are floats, so that receivers that differ in them stack, and share compiled programs.

    Attributes:
        cells: How many the threshold was set from; 0 if the caller gave it.
        measured_rate: The lowest at which the recording's own tail was read; 0 if the threshold is
            from Gaussian surrogates alone.
        verdict: A `Verdict`.
        from_background: 1 if the frames were said to hold no target of interest.
        tail_cells: How many cells could show the interference's tail.
        tail_excess_db: How far that tail lies over a Gaussian one.
        added_targets: How many were added, if `Autoregressive` was adopted for finding more.
        found_by_adopted: Of those.
        found_by_default: Likewise.
    """

    cells: float = 0.0
    measured_rate: float = 0.0
    verdict: float = 0.0
    from_background: float = 0.0
    tail_cells: float = 0.0
    tail_excess_db: float = 0.0
    added_targets: float = 0.0
    found_by_adopted: float = 0.0
    found_by_default: float = 0.0

    @property
    def reason(self) -> Verdict:
        """Unknown if the number is none of them, as after an optimiser's weight decay."""
        number = float(self.verdict)
        return Verdict(int(number)) if number in list(Verdict) else Verdict.UNKNOWN

    def with_comparison(self, other: "Calibration") -> "Calibration":
        """With the other's account of why the estimator was adopted."""
        return self._replace(
            added_targets=other.added_targets,
            found_by_adopted=other.found_by_adopted,
            found_by_default=other.found_by_default,
        )
