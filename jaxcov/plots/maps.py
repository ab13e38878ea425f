"""A frame's range-Doppler maps, its view from above, and range against time."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from jaxcov.pipeline import FrameMaps, Map, Maps, Receiver
from jaxcov.pipeline.design import Design

Style = dict[str, Any]  # Matplotlib's keyword arguments
History = tuple[Float[np.ndarray, "time range"], int | range]

RING: Style = {"s": 130, "facecolors": "none", "edgecolors": "cyan", "linewidths": 1.2}
SHADING: Style = {"cmap": "magma", "interpolation": "nearest", "origin": "lower", "aspect": "auto"}
# The colours run from just under the background to just over the threshold.
UNDER_BACKGROUND_DB = 3
OVER_THRESHOLD_DB = 8
COLOUR_SPAN_DB = 12, 48
AZIMUTHS = 90  # in the view from above
MIN_GREY_SPAN_DB = 20  # there, so that plain noise stays dark
MIN_AMPLITUDE = 1e-15  # keeps the logarithm of an empty cell finite


class Layout(NamedTuple):
    """Fixed margins, as solving for a layout would take as long as drawing."""

    inches: tuple[float, float]
    top: float
    bottom: float


ONE_ROW = Layout((12, 4.6), top=0.86, bottom=0.12)
TWO_ROWS = Layout((12, 8.6), top=0.92, bottom=0.065)
SPACING: Style = {"left": 0.07, "right": 0.9, "wspace": 0.17, "hspace": 0.27}
BAR_LEFT = 0.92
BAR_WIDTH = 0.015


class Scale(NamedTuple):
    """An axis of the pictures."""

    column: str  # of the rows
    label: str
    step: float = 1.0
    start: float = 0.0

    def edges(self, first_bin: int, count: int) -> tuple[float, float]:
        low = self.start + self.step * (first_bin - 0.5)
        return low, low + self.step * count


RANGE = Scale("range_bin", "Range bin")
DOPPLER = Scale("doppler_bin", "Doppler bin")


def radar_maps(maps: Maps, title: str = "") -> Figure:
    """The two maps of `Pipeline(...)(frame)` side by side, with each one's detections ringed.

    Args:
        maps: What calling a `Pipeline` gave.
        title: Plain text.

    Returns:
        A Matplotlib figure, to show or save.
    """
    figure = Figure(figsize=ONE_ROW.inches, layout="constrained")
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    image = _both_maps(panels, maps, RANGE, DOPPLER)
    figure.colorbar(image, ax=panels, label="Level (dB)", extend="both")
    figure.suptitle(_printable(title), parse_math=False)
    return figure


def receiver_maps(
    receiver: Receiver, maps: FrameMaps, title: str = "", history: History | None = None
) -> Figure:
    """One frame's maps and its view from above, in physical units where the radar gives them.

    Args:
        receiver: The one that made the maps.
        maps: Of one frame.
        title: Plain text.
        history: Adds range against time: levels in dB, and the frames that they span, or how many.

    Returns:
        A Matplotlib figure, to show or save.

    Raises:
        ValueError: If the maps are of a batch of frames.
    """
    if np.ndim(maps.level_db) != 2:
        raise ValueError(
            f"these are the maps of a batch {np.shape(maps.level_db)[:-2]}; pick one frame with "
            "jax.tree.map(lambda a: a[0], maps)"
        )
    maps = jax.device_get(maps)
    design = receiver.design
    range_scale, doppler_scale = _scales(design)
    views = Maps(_view(receiver, maps, conventional=True), _view(receiver, maps, False))
    lower_panels = design.has_azimuth + (history is not None)
    layout = TWO_ROWS if lower_panels else ONE_ROW
    figure = Figure(figsize=layout.inches)
    grid = figure.add_gridspec(
        2 if lower_panels else 1, 2, top=layout.top, bottom=layout.bottom, **SPACING
    )

    panels = [figure.add_subplot(grid[0, column]) for column in range(2)]
    image = _both_maps(panels, views, range_scale, doppler_scale)
    beside = panels[-1].get_position()
    bar = figure.add_axes((BAR_LEFT, beside.y0, BAR_WIDTH, beside.height))
    figure.colorbar(image, cax=bar, label="Level over the background (dB)", extend="both")
    start, stop = design.reported or (0, maps.level_db.shape[1])
    shown = range_scale.edges(start, stop - start)
    for axes in panels:
        axes.set_xlim(shown)

    places = [grid[1, 0], grid[1, 1]] if lower_panels == 2 else [grid[-1, :]]
    if design.has_azimuth:
        _from_above(figure.add_subplot(places[0]), maps, views.adaptive, design, range_scale)
    if history is not None:
        axes = figure.add_subplot(places[-1])
        _over_time(axes, history, design, range_scale, views.adaptive.threshold_db)
        axes.set_ylim(shown)
    figure.suptitle(_printable(title), parse_math=False)
    return figure


def _printable(text: str) -> str:
    """A file's name may hold bytes that are not UTF-8, which no font can draw."""
    return text.encode(errors="replace").decode()


def _view(receiver: Receiver, maps: FrameMaps, conventional: bool) -> Map:
    view = maps.conventional if conventional else maps
    assert view is not None
    rows = receiver.rows(maps, conventional=conventional)
    return Map(
        np.asarray(view.level_db), np.asarray(view.angle_deg), view.threshold_db.item(), rows
    )


def _scales(design: Design) -> tuple[Scale, Scale]:
    steps = {name: step for name, (_, step) in design.units().items()}
    range_scale = RANGE._replace(start=design.ranges[0])
    if "range_m" in steps:
        range_scale = Scale("range_m", "Range (m)", steps["range_m"], design.ranges[0])
    if "velocity_m_s" in steps:
        return range_scale, Scale("velocity_m_s", "Velocity (m/s)", steps["velocity_m_s"])
    if "doppler_hz" in steps:
        return range_scale, Scale("doppler_hz", "Doppler (Hz)", steps["doppler_hz"])
    return range_scale, DOPPLER


def _both_maps(
    panels: Sequence[Axes], maps: Maps, range_scale: Scale, doppler_scale: Scale
) -> AxesImage:
    bins, cells = maps.adaptive.level_db.shape
    ranges = range_scale.edges(0, cells)
    dopplers = doppler_scale.edges(-(bins // 2), bins)
    low = float(np.median(maps.adaptive.level_db)) - UNDER_BACKGROUND_DB
    high = low + np.clip(maps.adaptive.threshold_db + OVER_THRESHOLD_DB - low, *COLOUR_SPAN_DB)
    for axes, (name, view) in zip(panels, maps._asdict().items(), strict=True):
        extent = *ranges, *dopplers
        image = axes.imshow(view.level_db, extent=extent, vmin=low, vmax=high, **SHADING)
        axes.scatter(_column(view, range_scale.column), _column(view, doppler_scale.column), **RING)
        axes.set_title(f"{name.title()}: {len(view.detections)} over {view.threshold_db:.1f} dB")
        axes.set(xlabel=range_scale.label, ylabel=doppler_scale.label, xlim=ranges, ylim=dopplers)
    return image


def _over_time(
    axes: Axes, history: History, design: Design, range_scale: Scale, threshold_db: float
) -> None:
    """The highest of many bins lies near the threshold even in noise, so it has its own colours."""
    level_db, frames = history
    numbers = frames if isinstance(frames, range) else range(frames)
    extent = numbers[0] - 0.5, numbers[-1] + 0.5, *range_scale.edges(0, level_db.shape[1])
    low = min(float(np.median(level_db)), threshold_db)
    high = max(float(level_db.max()), threshold_db + OVER_THRESHOLD_DB)
    image = axes.imshow(level_db.T, extent=extent, vmin=low, vmax=high, **SHADING)
    beside = axes.get_position()
    bar = axes.figure.add_axes((BAR_LEFT, beside.y0, BAR_WIDTH, beside.height))
    axes.figure.colorbar(image, cax=bar, label="Highest level (dB)", extend="min")
    what = "of what moves" if design.is_moving.any() else "at each range"
    axes.set_title(f"Highest level {what}")
    axes.set(xlabel="Frame", ylabel=range_scale.label)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def _from_above(axes: Axes, maps: FrameMaps, view: Map, design: Design, scale: Scale) -> None:
    """The strongest conventional beam at each range and azimuth, under the detections."""
    grid = design.grid
    half = grid.half_sector(grid.azimuth)
    edges = np.linspace(-half, half, AZIMUTHS + 1)
    middles_deg = np.degrees(edges[1:] + edges[:-1]) / 2
    steering = grid.steering(grid.locate(middles_deg, np.zeros(AZIMUTHS)))
    beams = steering.conj().T.astype(np.complex64)
    start, stop = design.reported or (0, None)
    spectra = np.asarray(maps.spectra)[:, start:stop]
    scaled = spectra / (abs(spectra).max() or 1)
    amplitude = np.max([abs(doppler_bin @ beams) for doppler_bin in scaled], 0)
    power_db = 20 * np.log10(np.maximum(amplitude, MIN_AMPLITUDE))

    cells = len(power_db)
    radii = np.maximum(np.linspace(*scale.edges(start, cells), cells + 1), 0)[:, None]
    low = np.median(power_db) - UNDER_BACKGROUND_DB
    high = max(power_db.max(), low + MIN_GREY_SPAN_DB)
    x = radii * np.sin(edges)
    y = radii * np.cos(edges)
    axes.pcolormesh(x, y, power_db, cmap="gray", vmin=low, vmax=high)

    ground = _column(view, scale.column) * np.cos(np.radians(_column(view, "elevation_deg")))
    azimuth = np.radians(_column(view, "angle_deg"))
    axes.scatter(ground * np.sin(azimuth), ground * np.cos(azimuth), **RING)
    unit = "range bins" if scale.column == RANGE.column else "m"
    axes.set_title("From above: detections, on the conventional beams' power")
    axes.set(xlabel=f"x ({unit})", ylabel=f"y ({unit})", aspect="equal")


def _column(view: Map, name: str) -> Float[np.ndarray, " detection"]:
    return np.array([row.get(name, 0) for row in view.detections], float)
