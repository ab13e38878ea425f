"""Curves of Monte Carlo sweeps."""

import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxcov.simulation import Sweep
from jaxcov.simulation.paper import Case

LINE_STYLES = "-", "--", "-.", ":"  # so that curves which coincide can still be told apart
MIN_POWER = 1e-30  # drawn in place of zero, which has no level in dB

# Sizes in inches.
PANEL_WIDTH = 4.2
PANEL_HEIGHT = 3.8
LEGEND_WIDTH = 1
PAPER_FIGURE_SIZE = 11, 9.5


def sweep_curves(result: Sweep, title: str = "") -> Figure:
    """Each measured quantity against the count of snapshots, averaged over the steering vectors.

    Args:
        result: What `jaxcov.simulation.sweep` returned.
        title: For the whole figure, shown as plain text.

    Returns:
        A panel for the SINR loss and, if they were measured, for the estimation error and the
        probability of detection. Each has a curve for each estimator.
    """
    quantities = {"SINR loss (dB)": -_in_db(result.loss.mean.mean(-1))}
    if result.error:
        quantities["Relative squared error (dB)"] = _in_db(result.error.mean)
    if result.detection:
        by_count = result.detection.mean.reshape(*result.converged.shape, -1)
        detection = by_count.mean(-1)
        quantities["Detection probability, mean over targets"] = detection

    width = LEGEND_WIDTH + PANEL_WIDTH * len(quantities)
    figure = Figure(figsize=(width, PANEL_HEIGHT), layout="constrained")
    (panels,) = figure.subplots(1, len(quantities), squeeze=False)
    ascending = np.argsort(result.snapshots)
    snapshots = np.array(result.snapshots)[ascending]
    for panel, (label, curves) in zip(panels, quantities.items(), strict=True):
        lines = _draw_curves(panel, snapshots, curves[:, ascending], marker="o")
        panel.set(xlabel="Snapshots K", ylabel=label, xticks=result.snapshots)
    add_legend(figure, lines, result.estimators)
    figure.suptitle(title, parse_math=False)
    return figure


def paper_figure(columns: Sequence[tuple[Case, Sweep]]) -> Figure:
    """One of the paper's figures: the average SINR against angle or Doppler.

    Args:
        columns: The figure's case at each noise power, with the result of its `run`.

    Returns:
        A row of panels for each count of snapshots, and a column for each noise power.
    """
    first_case, first_result = columns[0]
    figure = Figure(figsize=PAPER_FIGURE_SIZE, layout="constrained")
    grid = figure.subplots(len(first_result.snapshots), len(columns), sharex=True, squeeze=False)
    x_label = "Doppler (cycles per pulse)" if first_case.name == "doppler" else "Angle (degrees)"
    for panels, (case, result) in zip(grid.T, columns, strict=True):
        for row, panel in enumerate(panels):
            lines = _draw_curves(panel, case.grid, _in_db(result.sinr.mean[:, row]))
            lines += panel.plot(case.grid, _in_db(result.bound), color="black", linewidth=1)
            heading = f"K = {result.snapshots[row]}, noise {case.noise_db} dB"
            panel.set(title=heading, ylabel="Average SINR (dB)")
        panels[-1].set_xlabel(x_label)
    add_legend(figure, lines, [*first_result.estimators, "bound"])
    figure.suptitle(f"{first_case.name.title()} scenario")
    return figure


def _in_db(power: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """In NumPy, as the receiver's conversion in JAX could round a sweep to single precision."""
    return 10 * np.log10(np.maximum(np.asarray(power, float), MIN_POWER))


def _draw_curves(
    panel: Axes,
    positions: np.ndarray,
    curves: Float[np.ndarray, "estimators positions"],
    marker: str | None = None,
) -> list[Line2D]:
    panel.grid(alpha=0.3)
    lines = []
    for curve, style in zip(curves, itertools.cycle(LINE_STYLES)):
        lines += panel.plot(positions, curve, linestyle=style, marker=marker)
    return lines


def add_legend(figure: Figure, lines: Sequence[Line2D], names: Sequence[str]) -> None:
    """Beside the panels, with the names as plain text."""
    legend = figure.legend(lines, names, loc="outside right center")
    for text in legend.get_texts():
        text.set_parse_math(False)  # a name may be a file's, with a $ in it
