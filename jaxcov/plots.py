"""Pictures of maps and sweeps. Each function returns a matplotlib `Figure`, and opens no window."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxcov.pipeline import Maps
from jaxcov.pipeline.processing import decibels
from jaxcov.simulation import Sweep
from jaxcov.simulation.paper import Case

__all__ = ["radar_maps", "sweep_curves"]

STYLES = "-", "--", "-.", ":"


def radar_maps(maps: Maps, title: str = "") -> Figure:
    """The conventional and adaptive maps side by side, with each one's detections ringed."""
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    bins, cells = maps.adaptive.level_db.shape
    extent = -0.5, cells - 0.5, -(bins // 2) - 0.5, bins - bins // 2 - 0.5
    low = np.median(maps.adaptive.level_db) - 3
    high = max(maps.adaptive.threshold_db + 6, low + 12)
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    for axes, (name, view) in zip(panels, maps._asdict().items(), strict=True):
        shading: Any = {"cmap": "magma", "vmin": low, "vmax": high, "interpolation": "nearest"}
        image = axes.imshow(view.level_db, origin="lower", extent=extent, aspect="auto", **shading)
        marks = ([row[key] for row in view.detections] for key in ("range_bin", "doppler_bin"))
        axes.scatter(*marks, s=170, facecolors="none", edgecolors="cyan", linewidths=1.3)
        heading = f"{name.title()}: {len(view.detections)} over {view.threshold_db:.1f} dB"
        axes.set(title=heading, xlabel="Range bin", xlim=extent[:2], ylim=extent[2:])
    panels[0].set_ylabel("Doppler bin")
    figure.colorbar(image, ax=panels, label="Level (dB)", extend="both", pad=0.02)
    figure.suptitle(title, parse_math=False)
    return figure


def sweep_curves(result: Sweep, title: str = "") -> Figure:
    """Each measured quantity against K, averaged over the steering directions."""
    curves = {"SINR loss (dB)": -decibels(result.loss.mean.mean(-1))}
    if result.error:
        curves["Relative squared error (dB)"] = decibels(result.error.mean)
    if result.detection:
        curves["Detection probability, mean over targets"] = result.detection.mean.mean((-2, -1))
    figure = Figure(figsize=(1 + 4.2 * len(curves), 3.8), layout="constrained")
    order = np.argsort(result.snapshots)
    for axes, (label, values) in zip(
        figure.subplots(1, len(curves), squeeze=False)[0], curves.items(), strict=True
    ):
        lines = _draw(axes, np.array(result.snapshots)[order], values[:, order], marker="o")
        axes.set(xlabel="Snapshots K", ylabel=label, xticks=result.snapshots)
    _legend(figure, lines, result.estimators)
    figure.suptitle(title, parse_math=False)
    return figure


def paper_figure(columns: Sequence[tuple[Case, Sweep]]) -> Figure:
    """One of the paper's figures: a row for each K, and a column for each noise power."""
    figure = Figure(figsize=(11, 9.5), layout="constrained")
    for panels, (case, result) in zip(figure.subplots(3, 2, sharex=True).T, columns, strict=True):
        for j, axes in enumerate(panels):
            lines = _draw(axes, case.grid, decibels(result.sinr.mean[:, j]))
            lines += axes.plot(case.grid, decibels(result.bound), color="black", linewidth=1)
            heading = f"K = {result.snapshots[j]}, noise {case.noise_db} dB"
            axes.set(title=heading, ylabel="Average SINR (dB)")
        axes.set_xlabel(
            "Doppler (cycles per pulse)" if case.name == "doppler" else "Angle (degrees)"
        )
    _legend(figure, lines, [*result.estimators, "bound"])
    figure.suptitle(f"{case.name.title()} scenario")
    return figure


def _draw(axes: Any, x: np.ndarray, curves: np.ndarray, **style: Any) -> list[Any]:
    axes.grid(alpha=0.3)
    return [axes.plot(x, y, linestyle=STYLES[i % 4], **style)[0] for i, y in enumerate(curves)]


def _legend(figure: Figure, lines: Sequence[Any], names: Sequence[str]) -> None:
    for text in figure.legend(lines, names, loc="outside right center").get_texts():
        text.set_parse_math(False)
