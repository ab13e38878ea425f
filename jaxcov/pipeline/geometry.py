"""The directions that an array is searched over."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

FLAT = 1e-3  # wavelengths: an array has no extent along an axis that it spans less of
MOST_LOOKS = 2**14


class Axis(NamedTuple):
    """So many points that start at -(points // 2) steps, and span `width`."""

    points: int
    width: float
    wraps: bool

    def value(self, position: Any) -> Any:
        """The coordinate at a position that is counted in steps, and need not be whole."""
        value = (position - self.points // 2) * (self.width / self.points)
        return (value + self.width / 2) % self.width - self.width / 2 if self.wraps else value


@dataclasses.dataclass(frozen=True, eq=False)
class Grid:
    """Looks in rows of elevation and columns of azimuth.

    The coordinates of an array in the x-z plane are the direction cosines along z and x, in which
    its beams are evenly wide. Those of an array with depth are the two angles, in radians.
    """

    positions: Float[np.ndarray, "C 3"]
    up: Axis
    across: Axis
    cosines: bool

    @classmethod
    def of(cls, positions: Float[np.ndarray, "C D"], density: int, count: int | None) -> "Grid":
        """`density` looks to a beamwidth, or `count` azimuths, over the unambiguous sector."""
        positions = np.pad(positions - positions[0], [(0, 0), (0, 3 - positions.shape[1])])
        wide, deep, high = np.ptp(positions, axis=0) > FLAT
        density = min(density, 4) if high else density
        if not deep:
            up, across = (_cosine_axis(positions[:, i], density) for i in (2, 0))
        elif not wide:
            raise ValueError(
                "the positions have depth (y) and no width (x), so left and right look alike; "
                "put the line along x, with broadside at +y"
            )
        else:
            per_radian = density * max(float(np.linalg.norm(np.ptp(positions, axis=0))), 0.5)
            # A flat array that is only turned or tilted cannot tell its front from its back.
            around = np.linalg.matrix_rank(positions, FLAT) == 2 + high
            turn = np.pi * (1 + around)
            up = Axis(2 * math.ceil(per_radian * np.pi / 2) if high else 1, np.pi, False)
            across = Axis(2 * math.ceil(per_radian * turn / 2), turn, bool(around))
        if count and wide:
            across = across._replace(points=count)
        if np.ptp(positions, axis=0).max() > MOST_LOOKS / 4 or (
            up.points * across.points > max(MOST_LOOKS, count or 0)
        ):
            raise ValueError(
                f"the array spans {np.ptp(positions, axis=0).max():,.0f} wavelengths, too many to "
                "search; give the positions in wavelengths, not in millimetres"
            )
        return cls(positions, up, across, not deep)

    @property
    def size(self) -> int:
        return self.up.points * self.across.points

    @property
    def searched(self) -> list[int]:
        """Which of (up, across) have more than one look."""
        return [i for i, axis in enumerate((self.up, self.across)) if axis.points > 1]

    def neighbours(self) -> Int[np.ndarray, "1+2*searched A"]:
        """Each look, then the looks before and after it along each searched axis."""
        index = np.arange(self.size, dtype=np.int32).reshape(self.up.points, self.across.points)
        moved = [
            index.take(np.arange(axis.points) + step, i, mode="wrap" if axis.wraps else "clip")
            for i, axis in enumerate((self.up, self.across))
            for step in (-1, 1)
            if i in self.searched
        ]
        return np.stack([index, *moved]).reshape(-1, self.size)

    def coordinates(self) -> tuple[Float[np.ndarray, " A"], Float[np.ndarray, " A"]]:
        up, across = np.divmod(np.arange(self.size), self.across.points)
        return self.up.value(up), self.across.value(across)

    def steering(self, up: np.ndarray, across: np.ndarray) -> Complex[np.ndarray, "... C"]:
        toward = across, 0 * up, up
        if not self.cosines:
            toward = np.cos(up) * np.sin(across), np.cos(up) * np.cos(across), np.sin(up)
        return np.exp(2j * np.pi * np.stack(toward, -1) @ self.positions.T)

    def degrees(self, up: Any, across: Any) -> tuple[Any, Any]:
        """Azimuth and elevation. Azimuth is NaN, and elevation None, where it is not measured."""
        xp = across.__array_namespace__()
        if self.cosines:
            edge = 1 - float(np.finfo(across.dtype).eps)  # keeps the derivative finite
            up = xp.clip(up, -edge, edge)
            up, across = xp.asin(up), xp.asin(xp.clip(across / xp.sqrt(1 - up * up), -edge, edge))
        azimuth = across * (180 / math.pi) + (
            0 if np.ptp(self.positions[:, 0]) > FLAT else math.nan
        )
        return azimuth, up * (180 / math.pi) if self.up.points > 1 else None

    def describe(self) -> str:
        """The sector, in words."""
        spans = []
        for name, axis in ("azimuth", self.across), ("elevation", self.up):
            half = math.asin(min(axis.width / 2, 1)) if self.cosines else axis.width / 2
            spans += [f"{name} within ±{math.degrees(half):.0f}°"] * (axis.points > 1)
        narrowed = self.cosines and min(self.up.width, self.across.width) < 2 - 1e-6
        reason = " (the unambiguous sector: a target outside it folds in)" if narrowed else ""
        return " and ".join(spans) + reason if spans else "no angle"

    def locate(self, azimuth_deg: np.ndarray, elevation_deg: np.ndarray) -> np.ndarray:
        """The coordinates (up, across) of these angles, along a last axis."""
        up, across = np.radians(np.nan_to_num([elevation_deg, azimuth_deg]).astype(float))
        pair = (np.sin(up), np.cos(up) * np.sin(across)) if self.cosines else (up, across)
        return np.stack(pair, -1)


def _cosine_axis(places: Float[np.ndarray, " C"], density: int) -> Axis:
    """Spans the shortest shift of the direction cosine that the array cannot see, or 2."""
    if (span := float(np.ptp(places))) <= FLAT:
        return Axis(1, 2.0, False)
    shifts = np.arange(1, min(2 * span + 1e-2, MOST_LOOKS)) / span
    repeats = shifts[abs(np.exp(2j * np.pi * np.outer(shifts, places)).mean(-1)) > 0.98]
    width = float(repeats[0]) if len(repeats) else 2.0
    return Axis(density * max(round(span * width) + 1, 2), width, bool(len(repeats)))
