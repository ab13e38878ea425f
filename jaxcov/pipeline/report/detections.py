"""From `detected` to a row for each target, in bins and in physical units."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxcov.pipeline.chain import FrameMaps
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.report import echoes, separation
from jaxcov.pipeline.report.shadowed import shadowed

Row = dict[str, Any]  # `frame` and the bins are ints, and the other columns floats

FRAMES_TOGETHER = 8  # share the cost of NumPy's calls; more gain little


def columns(design: Design) -> list[str]:
    names = ["frame", "range_bin", "doppler_bin", "angle_deg", "level_db", *design.units()]
    if design.has_elevation:
        names.append("elevation_deg")
    names.append("power_db")
    if design.has_metres and design.has_azimuth:
        names += ["x_m", "y_m"]
    if design.has_metres and design.has_elevation:
        names.append("z_m")
    return names


def tabulate(maps: FrameMaps, design: Design, conventional: bool = False) -> list[Row]:
    """The rows of every frame in turn, the highest level first."""
    batch_axes = maps.level_db.ndim - 2
    maps = jax.tree.map(lambda a: np.asarray(a).reshape(-1, *a.shape[batch_axes:]), maps)
    extra_cells = maps.level_db.shape[-1] - design.cells
    if extra_cells:
        shape = design.pulses, design.channels, design.samples + extra_cells
        design = dataclasses.replace(design, shape=shape)
    view = maps.conventional if conventional else maps
    assert view is not None

    frames = [frame_of(view, frame) for frame in range(len(view.level_db))]
    tables = []
    for first in range(0, len(frames), FRAMES_TOGETHER):
        tables += of_frames(frames[first : first + FRAMES_TOGETHER], design, conventional)
    return [row | {"frame": frame} for frame, table in enumerate(tables) for row in table]


def frame_of(maps: FrameMaps, frame: int) -> FrameMaps:
    return jax.tree.map(lambda values: values[frame], maps)


def of_frames(maps: list[FrameMaps], design: Design, conventional: bool = False) -> list[list[Row]]:
    """The rows of each of some frames, from its maps on the host. Their `frame` is 0.

    `conventional` says that the maps are that beamformer's, whose cells are reported as they are.
    """
    busy = [index for index, each in enumerate(maps) if each.detected.any()]
    found = _echoes([maps[index] for index in busy], design, conventional)
    tables = {index: _rows(own, design) for index, own in zip(busy, found, strict=True)}
    return [tables.get(index, []) for index in range(len(maps))]


def _echoes(maps: list[FrameMaps], design: Design, conventional: bool) -> list[echoes.Echoes]:
    detected = [echoes.in_cells(each, np.asarray(each.detected), design) for each in maps]
    if conventional or not design.grid.searched:
        return detected
    found = separation.separated(detected, maps, design)
    return [own.joined(shadowed(own, each, design)) for own, each in zip(found, maps, strict=True)]


def _rows(found: echoes.Echoes, design: Design) -> list[Row]:
    values = _measured(found.take(np.argsort(-found.level_db, stable=True)), design)
    values["frame"] = np.zeros(len(found.range), int)
    names = columns(design)
    is_reported = design.is_reported[values["range_bin"]]
    lists = [values[name][is_reported].tolist() for name in names]
    return [dict(zip(names, row, strict=True)) for row in zip(*lists, strict=True)]


def _measured(found: echoes.Echoes, design: Design) -> dict[str, np.ndarray]:
    in_range = echoes.in_range(found, design)
    in_doppler = echoes.in_doppler(found, design)
    # An extra echo may belong to a neighbouring cell.
    nearest_row = np.rint(in_doppler.bins).astype(int) + design.pulses // 2
    row = np.where(found.is_extra, nearest_row % design.pulses, found.doppler)
    cell = np.where(found.is_extra, np.rint(in_range.bins).astype(int), found.range)
    grid = design.grid
    elevation, azimuth = found.direction.T
    azimuth_deg, elevation_deg = grid.degrees(
        grid.elevation.wrapped(elevation), grid.azimuth.wrapped(azimuth)
    )
    if elevation_deg is None:
        elevation_deg = np.zeros_like(azimuth_deg)
    values = {
        "range_bin": np.minimum(cell, design.cells - 1),
        "doppler_bin": design.doppler_bins[row],
        "angle_deg": azimuth_deg,
        "level_db": found.level_db,
        "elevation_deg": elevation_deg,
        "power_db": 20 * np.log10(found.amplitude / (in_range.straddle * in_doppler.straddle)),
    }
    exact = {
        "range_bin": in_range.bins,
        "doppler_bin": in_doppler.bins + found.folds * design.pulses,
    }
    for name, (axis, step) in design.units().items():
        values[name] = step * exact[axis]
    if design.has_metres:
        values["range_m"] -= design.radar.range_bias
        ground = values["range_m"] * np.cos(np.radians(elevation_deg))
        values["x_m"] = ground * np.sin(np.radians(azimuth_deg))
        values["y_m"] = ground * np.cos(np.radians(azimuth_deg))
        values["z_m"] = values["range_m"] * np.sin(np.radians(elevation_deg))
    return values
