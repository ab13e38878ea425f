"""A frame's range-Doppler maps, its view from above, and range against time."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from jaxcov.pipeline import FrameMaps, Map, Maps, Receiver


class Scale(NamedTuple):
    column: str  # of the rows
    label: str
    step: float = 1.0
    start: float = 0.0

    def at(self, bins: Any) -> Any:
        return self.start + self.step * bins


RANGE, DOPPLER = Scale("range_bin", "Range bin"), Scale("doppler_bin", "Doppler bin")
RING = {"s": 130, "facecolors": "none", "edgecolors": "cyan", "linewidths": 1.2}


def radar_maps(maps: Maps, title: str = "") -> Figure:
    """The two maps of `Pipeline(...)(frame)` side by side, with each one's detections ringed."""
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    image = _both_maps(panels, maps, RANGE, DOPPLER)
    figure.colorbar(image, ax=panels, label="Level (dB)", extend="both", pad=0.02)
    figure.suptitle(title, parse_math=False)
    return figure


def receiver_maps(
    receiver: Receiver,
    maps: FrameMaps,
    title: str = "",
    history: tuple[Float[np.ndarray, "time range"], int] | None = None,
) -> Figure:
    """One frame's maps and its view from above, in physical units where the radar gives them.

    `history` adds range against time: each range's highest level in dB, and how many frames that
    spans.
    """
    if np.ndim(maps.level_db) != 2:
        raise ValueError(
            f"these are the maps of a batch {np.shape(maps.level_db)[:-2]}; pick one frame with "
            "jax.tree.map(lambda a: a[0], maps)"
        )
    maps, design = jax.device_get(maps), receiver.design
    both: list[Any] = [maps.conventional, maps]
    along, across = _scales(receiver)
    views = Maps(
        *(
            Map(
                v.level_db,
                v.angle_deg,
                v.threshold_db.item(),
                receiver.rows(maps, conventional=v is not maps),
            )
            for v in both
        )
    )
    below = (design.grid.across.points > 1) + (history is not None)
    # Fixed margins: solving for a layout would take as long as drawing.
    figure = Figure(figsize=(12, 8.6 if below else 4.6))
    top, bottom = (0.92, 0.065) if below else (0.86, 0.12)
    spacing: Any = {"left": 0.07, "right": 0.9, "wspace": 0.17, "hspace": 0.27}
    grid = figure.add_gridspec(1 + bool(below), 2, top=top, bottom=bottom, **spacing)
    image = _both_maps([figure.add_subplot(grid[0, i]) for i in range(2)], views, along, across)
    bar = figure.add_axes((0.92, bottom, 0.015, top - bottom))
    figure.colorbar(image, cax=bar, label="Level over the background (dB)", extend="both")
    places = iter([grid[1, 0], grid[1, 1]] if below == 2 else [grid[-1, :]])
    if design.grid.across.points > 1:
        _from_above(figure.add_subplot(next(places)), maps, views.adaptive, receiver, along)
    if history is not None:
        levels, frames = history
        near, far = along.at(np.array([0, levels.shape[1]]) - 0.5)
        extent = -0.5, frames - 0.5, near, far
        axes = figure.add_subplot(next(places))
        axes.imshow(levels.T, extent=extent, **_shading(image.get_clim()))
        axes.set(title="Highest adaptive level at each range", xlabel="Frame", ylabel=along.label)
        axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    figure.suptitle(title, parse_math=False)
    return figure


def _scales(receiver: Receiver) -> tuple[Scale, Scale]:
    design = receiver.design
    steps, along, across = {k: step for k, (_, step) in design.units().items()}, RANGE, DOPPLER
    if "range_m" in steps:
        along = Scale("range_m", "Range (m)", steps["range_m"], -design.radar.range_bias)
    for name, label in ("doppler_hz", "Doppler (Hz)"), ("velocity_m_s", "Velocity (m/s)"):
        across = Scale(name, label, steps[name]) if name in steps else across
    return along, across


def _shading(limits: tuple[float, float]) -> dict[str, Any]:
    style = {"cmap": "magma", "interpolation": "nearest", "origin": "lower", "aspect": "auto"}
    return style | {"vmin": limits[0], "vmax": limits[1]}


def _both_maps(panels: Any, maps: Maps, along: Scale, across: Scale) -> Any:
    bins, cells = maps.adaptive.level_db.shape
    ranges = along.at(-0.5), along.at(cells - 0.5)
    speeds = across.at(-(bins // 2) - 0.5), across.at(bins - bins // 2 - 0.5)
    low = float(np.median(maps.adaptive.level_db)) - 3
    limits = low, max(min(maps.adaptive.threshold_db, low + 40) + 8, low + 12)
    for axes, (name, view) in zip(panels, maps._asdict().items(), strict=True):
        image = axes.imshow(view.level_db, extent=(*ranges, *speeds), **_shading(limits))
        axes.scatter(
            *([row[key] for row in view.detections] for key, *_ in (along, across)), **RING
        )
        heading = f"{name.title()}: {len(view.detections)} over {view.threshold_db:.1f} dB"
        axes.set(title=heading, xlabel=along.label, ylabel=across.label, xlim=ranges, ylim=speeds)
    return image


def _from_above(axes: Any, maps: FrameMaps, view: Map, receiver: Receiver, along: Scale) -> None:
    """The fixed beams' strongest echo at each range and azimuth, under the adaptive detections."""
    grid, cells = receiver.design.grid, maps.level_db.shape[1]
    half = np.arcsin(min(grid.across.width / 2, 1)) if grid.cosines else grid.across.width / 2
    edges = np.linspace(-half, half, 91)
    middles = np.degrees(edges[1:] + edges[:-1]) / 2
    beams = grid.steering(*grid.locate(middles, 0 * middles).T).conj().T.astype(np.complex64)
    scaled = maps.spectra / (abs(maps.spectra).max() or 1)
    power = np.max([abs(row @ beams) for row in scaled], 0)
    power_db = 20 * np.log10(np.maximum(power, 1e-15))
    low = np.median(power_db) - 2
    radii = np.maximum(along.at(np.arange(cells + 1) - 0.5), 0)[:, None]
    shading = {"cmap": "gray", "vmin": low, "vmax": max(power_db.max(), low + 20)}
    axes.pcolormesh(radii * np.sin(edges), radii * np.cos(edges), power_db, **shading)
    distance, turn = (
        np.array([row[k] for row in view.detections]) for k in (along.column, "angle_deg")
    )
    distance = distance * np.cos(np.radians([r.get("elevation_deg", 0) for r in view.detections]))
    axes.scatter(distance * np.sin(np.radians(turn)), distance * np.cos(np.radians(turn)), **RING)
    unit = "m" if along is not RANGE else "range bins"
    heading = "From above: detections, on the fixed beams' power"
    axes.set(title=heading, xlabel=f"x ({unit})", ylabel=f"y ({unit})", aspect="equal")
