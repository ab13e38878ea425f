"""Curves of Monte Carlo sweeps."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxcov.simulation import Sweep
from jaxcov.simulation.paper import Case

STYLES = "-", "--", "-.", ":"


def decibels(power: Any) -> np.ndarray:
    return 10 * np.log10(np.maximum(np.asarray(power, float), 1e-30))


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
