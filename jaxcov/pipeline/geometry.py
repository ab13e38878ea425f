"""The directions that an array is searched over."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxcov.pipeline.radar import AnyArray

FLAT = 1e-3  # wavelengths: an array has no extent along an axis that it spans less of
MAX_DIRECTIONS = 2**14  # more than any array of this kind needs, so the units must be wrong
PLANAR_DENSITY = 4  # directions to a beamwidth where two axes are searched, as the work squares
MIN_APERTURE = 0.5  # wavelengths: a smaller array is searched as finely as one of this size
GRATING_LOBE = 0.98  # a lobe this high, of the main one's amplitude, cannot be told from it
VISIBLE = 2.0  # the span of a direction cosine


class Axis(NamedTuple):
    """So many points that start at -(points // 2) steps, and span `width`."""

    points: int
    width: float
    wraps: bool

    @property
    def step(self) -> float:
        return self.width / self.points

    def value(self, position: AnyArray) -> AnyArray:
        """The coordinate at a position that is counted in steps, and need not be whole."""
        return self.wrapped((position - self.points // 2) * self.step)

    def wrapped(self, value: AnyArray) -> AnyArray:
        """The same direction inside the searched sector."""
        if not self.wraps:
            return value
        turns = value.__array_namespace__().floor(value / self.width + 1 / 2)  # far faster than %
        return value - turns * self.width


@dataclasses.dataclass(frozen=True, eq=False)
class Grid:
    """Directions in rows of elevation and columns of azimuth.

    The coordinates of an array in the x-z plane are the direction cosines along z and x, in which
    its beams are evenly wide. Those of an array with depth are the two angles, in radians.
    """

    positions: Float[np.ndarray, "channel 3"]
    elevation: Axis
    azimuth: Axis
    cosines: bool

    @classmethod
    def of(
        cls, positions: Float[np.ndarray, "channel axes"], density: int, azimuths: int | None
    ) -> "Grid":
        """`density` directions to a beamwidth, or so many azimuths, over the unambiguous sector."""
        positions = np.pad(positions - positions[0], [(0, 0), (0, 3 - positions.shape[1])])
        extent = np.ptp(positions, axis=0)
        has_width, has_depth, has_height = extent > FLAT
        if has_height:
            density = min(density, PLANAR_DENSITY)
        if has_depth and not has_width:
            raise ValueError(
                "the positions have depth (y) and no width (x), so left and right look alike; "
                "put the line along x, with broadside at +y"
            )
        if has_depth:
            elevation, azimuth = _angle_axes(positions, density, bool(has_height))
        else:
            elevation = _cosine_axis(positions[:, 2], density)
            azimuth = _cosine_axis(positions[:, 0], density)
        if azimuths and has_width:
            azimuth = azimuth._replace(points=azimuths)
        too_many = elevation.points * azimuth.points > MAX_DIRECTIONS
        if too_many or extent.max() * PLANAR_DENSITY > MAX_DIRECTIONS:
            raise ValueError(
                f"the array spans {extent.max():,.0f} wavelengths, too many to "
                "search; give the positions in wavelengths, not in millimetres"
            )
        return cls(positions, elevation, azimuth, cosines=not has_depth)

    @property
    def axes(self) -> tuple[Axis, Axis]:
        return self.elevation, self.azimuth

    @property
    def size(self) -> int:
        return self.elevation.points * self.azimuth.points

    @property
    def searched(self) -> list[int]:
        """Which of the two axes have more than one direction."""
        return [i for i, axis in enumerate(self.axes) if axis.points > 1]

    def neighbours(self) -> Int[np.ndarray, "1+2*searched direction"]:
        """Each direction, then those before and after it along each searched axis."""
        index = np.arange(self.size, dtype=np.int32).reshape(self.elevation.points, -1)
        tables = [index]
        for i in self.searched:
            axis = self.axes[i]
            for step in -1, 1:
                moved = np.arange(axis.points) + step
                tables.append(index.take(moved, i, mode="wrap" if axis.wraps else "clip"))
        return np.stack(tables).reshape(-1, self.size)

    def opposites(self) -> Int[np.ndarray, " direction"]:
        """The direction whose steering vector is the conjugate of each one's, or else itself."""
        index = np.arange(self.size)
        row, column = np.divmod(index, self.azimuth.points)
        row = 2 * (self.elevation.points // 2) - row
        column = 2 * (self.azimuth.points // 2) - column
        exists = self.cosines & (row < self.elevation.points) & (column < self.azimuth.points)
        return np.where(exists, row * self.azimuth.points + column, index)

    def coordinates(self) -> Float[np.ndarray, "direction 2"]:
        """Of every direction: elevation, then azimuth."""
        row, column = np.divmod(np.arange(self.size), self.azimuth.points)
        return np.stack([self.elevation.value(row), self.azimuth.value(column)], -1)

    @functools.cached_property
    def beams(self) -> Complex[np.ndarray, "direction channel"]:
        """The steering vector of every direction."""
        return self.steering(self.coordinates())

    def steering(self, at: Float[np.ndarray, "... 2"]) -> Complex[np.ndarray, "... channel"]:
        """The steering vectors at these coordinates."""
        return np.exp(1j * self.phases(at))

    def phases(self, at: Float[np.ndarray, "... 2"]) -> Float[np.ndarray, "... channel"]:
        elevation = at[..., :1]
        azimuth = at[..., 1:]
        x, y, z = 2 * np.pi * self.positions.T
        if self.cosines:
            return azimuth * x + elevation * z
        level = np.sin(azimuth) * x + np.cos(azimuth) * y
        return np.cos(elevation) * level + np.sin(elevation) * z

    def phase_rates(self, at: Float[np.ndarray, "... 2"], axis: int) -> np.ndarray:
        """How fast each channel's phase turns with one coordinate. It broadcasts over `at`."""
        x, y, z = 2 * np.pi * self.positions.T
        if self.cosines:
            return x if axis else z
        elevation = at[..., :1]
        azimuth = at[..., 1:]
        if axis:
            return np.cos(elevation) * (np.cos(azimuth) * x - np.sin(azimuth) * y)
        level = np.sin(azimuth) * x + np.cos(azimuth) * y
        return np.cos(elevation) * z - np.sin(elevation) * level

    def degrees(self, elevation: AnyArray, azimuth: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Azimuth and elevation in degrees: NaN and None where they are not measured."""
        xp = azimuth.__array_namespace__()
        if self.cosines:
            edge = 1 - float(np.finfo(azimuth.dtype).eps)  # keeps the derivative finite
            elevation = xp.clip(elevation, -edge, edge)
            azimuth = xp.asin(xp.clip(azimuth / xp.sqrt(1 - elevation * elevation), -edge, edge))
            elevation = xp.asin(elevation)
        to_degrees = 180 / math.pi
        has_width = np.ptp(self.positions[:, 0]) > FLAT
        azimuth_deg = azimuth * (to_degrees if has_width else math.nan)
        return azimuth_deg, elevation * to_degrees if self.elevation.points > 1 else None

    def locate(self, azimuth_deg: AnyArray, elevation_deg: AnyArray) -> np.ndarray:
        """The coordinates of these angles, along a last axis."""
        elevation, azimuth = np.radians(np.nan_to_num([elevation_deg, azimuth_deg]).astype(float))
        if self.cosines:
            return np.stack([np.sin(elevation), np.cos(elevation) * np.sin(azimuth)], -1)
        return np.stack([elevation, azimuth], -1)

    def half_sector(self, axis: Axis) -> float:
        """How far the search reaches to either side along an axis, in radians."""
        return math.asin(min(axis.width / 2, 1)) if self.cosines else axis.width / 2

    def describe(self) -> str:
        """The sector, in words."""
        spans = [
            f"{name} within ±{math.degrees(self.half_sector(axis)):.0f}°"
            for name, axis in (("azimuth", self.azimuth), ("elevation", self.elevation))
            if axis.points > 1
        ]
        if not spans:
            return "no angle"
        narrowest = min(self.elevation.width, self.azimuth.width)
        if self.cosines and not math.isclose(min(narrowest, VISIBLE), VISIBLE, rel_tol=1e-6):
            return " and ".join(spans) + " (the unambiguous sector: a target outside it folds in)"
        return " and ".join(spans)


def _angle_axes(
    positions: Float[np.ndarray, "channel 3"], density: int, has_height: bool
) -> tuple[Axis, Axis]:
    """Elevation and azimuth for an array with depth."""
    aperture = float(np.linalg.norm(np.ptp(positions, axis=0)))
    per_radian = density * max(aperture, MIN_APERTURE)
    # A flat array that is only turned or tilted cannot tell its front from its back.
    sees_behind = bool(np.linalg.matrix_rank(positions, FLAT) == (3 if has_height else 2))
    sector = 2 * np.pi if sees_behind else np.pi
    elevation = Axis(2 * math.ceil(per_radian * np.pi / 2) if has_height else 1, np.pi, False)
    return elevation, Axis(2 * math.ceil(per_radian * sector / 2), sector, sees_behind)


def _cosine_axis(places: Float[np.ndarray, " channel"], density: int) -> Axis:
    """Spans the distance to the first grating lobe or, with none, every visible direction."""
    span = float(np.ptp(places))
    if span <= FLAT:
        return Axis(1, VISIBLE, False)
    # The two end elements are in phase again at these shifts, which include 2 despite rounding.
    shifts = np.arange(1, min(VISIBLE * span + 1e-2, MAX_DIRECTIONS)) / span
    lobes = shifts[abs(np.exp(2j * np.pi * np.outer(shifts, places)).mean(-1)) > GRATING_LOBE]
    width = float(lobes[0]) if len(lobes) else VISIBLE
    beamwidths = max(round(span * width) + 1, 2)
    return Axis(density * beamwidths, width, wraps=bool(len(lobes)))
