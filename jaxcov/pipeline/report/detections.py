"""From `detected` to a row for each target, in bins and in physical units."""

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
        shape = design.dopplers, design.channels, design.samples + extra_cells
        design = design.for_frames(shape, design.real)
    view = maps.conventional if conventional else maps
    assert view is not None

    numbers = range(len(view.level_db))
    table = []
    for first in numbers[::FRAMES_TOGETHER]:
        together = {n: frame_of(view, n) for n in numbers[first : first + FRAMES_TOGETHER]}
        for rows in of_frames(together, design, conventional).values():
            table += rows
    return table


def frame_of(maps: FrameMaps, frame: int) -> FrameMaps:
    return jax.tree.map(lambda values: values[frame], maps)


def of_frames(
    maps: dict[int, FrameMaps], design: Design, conventional: bool = False
) -> dict[int, list[Row]]:
    """The rows of some frames from their maps on the host, both by the frame's number.

    `conventional` says that the maps are that beamformer's, whose cells are reported as they are.
    """
    tables: dict[int, list[Row]] = {number: [] for number in maps}
    detecting = [number for number in maps if maps[number].detected.any()]
    found = _echoes([maps[number] for number in detecting], design, conventional)
    for number, own in zip(detecting, found, strict=True):
        tables[number] = _rows(own, number, design)
    return tables


def _echoes(maps: list[FrameMaps], design: Design, conventional: bool) -> list[echoes.Echoes]:
    detected = [echoes.in_cells(each, np.asarray(each.detected), design) for each in maps]
    if conventional or not design.grid.searched:
        return detected
    found = separation.separated(detected, maps, design)
    return [own.joined(shadowed(own, each, design)) for own, each in zip(found, maps, strict=True)]


def _rows(found: echoes.Echoes, frame: int, design: Design) -> list[Row]:
    values = _measured(found.take(np.argsort(-found.level_db, stable=True)), design)
    values["frame"] = np.full(len(found.range), frame)
    names = columns(design)
    is_reported = design.is_reported[values["range_bin"] - design.radar.first_range_bin]
    lists = [values[name][is_reported].tolist() for name in names]
    return [dict(zip(names, row, strict=True)) for row in zip(*lists, strict=True)]


def _measured(found: echoes.Echoes, design: Design) -> dict[str, np.ndarray]:
    in_range = echoes.in_range(found, design)
    in_doppler = echoes.in_doppler(found, design)
    # An extra echo may belong to a neighbouring cell.
    nearest_row = np.rint(in_doppler.bins).astype(int) + design.dopplers // 2
    row = np.where(found.is_extra, nearest_row % design.dopplers, found.doppler)
    cell = np.where(found.is_extra, np.rint(in_range.bins).astype(int), found.range)
    grid = design.grid
    elevation, azimuth = found.direction.T
    azimuth_deg, elevation_deg = grid.degrees(
        grid.elevation.wrapped(elevation), grid.azimuth.wrapped(azimuth)
    )
    if elevation_deg is None:
        elevation_deg = np.zeros_like(azimuth_deg)
    values = {
        "range_bin": design.range_bins[np.minimum(cell, design.cells - 1)],
        "doppler_bin": design.doppler_bins[row],
        "angle_deg": azimuth_deg,
        "level_db": found.level_db,
        "elevation_deg": elevation_deg,
        "power_db": 20 * np.log10(found.amplitude / (in_range.straddle * in_doppler.straddle)),
    }
    exact = {
        "range_bin": in_range.bins + design.radar.first_range_bin,
        "doppler_bin": in_doppler.bins + found.folds * design.dopplers,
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
