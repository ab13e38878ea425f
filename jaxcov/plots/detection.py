"""A detector's curves: detection against SINR, its ROC, and false alarms against the scene.

Each figure has a panel for each count of snapshots, which are `figure.axes` in order, and a curve
for each estimator. The bars span two standard errors on each side.
"""

import itertools
import math
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from jaxcov.plots.curves import LEGEND_WIDTH, LINE_STYLES, PANEL_HEIGHT, PANEL_WIDTH, add_legend
from jaxcov.simulation import Average, Sweep

BAR_ERRORS = 2  # which holds the truth 95% of the time
MARKERS = "osD^v"
PROBABILITY_LIMITS = -0.02, 1.02
# Unless it is given a decade, a log axis makes a flat curve's scatter look like a trend.
MIN_RATE_SPAN = 10


def detection_curves(result: Sweep, title: str = "", *, pfa: float | None = None) -> Figure:
    """The probability of detection against the target's SINR, averaged over the steering vectors.

    Args:
        result: What `jaxcov.simulation.sweep` returned for some `target_sinr_db`.
        title: For the whole figure, shown as plain text.
        pfa: Which of the sweep's rates to draw, if it has several. By default, the lowest.

    Returns:
        A panel for each count of snapshots, with bars of two standard errors.

    Raises:
        ValueError: If the sweep had no targets, or not this rate.
    """
    detection = _over_directions(result)
    index = _rate_index(result, pfa)
    label = "Probability of detection"
    if result.pfa is not None:
        label += f" at Pfa = {result.pfa.flat[index]:g}"
    chosen = Average(detection.mean[..., index], detection.stderr[..., index])
    figure = _panels(result, np.array(result.target_sinr_db), chosen, title)
    for panel in figure.axes:
        panel.set(xlabel="SINR (dB)", ylim=PROBABILITY_LIMITS)
    figure.axes[0].set_ylabel(label)
    return figure


def roc_curves(result: Sweep, title: str = "", *, target_sinr_db: float | None = None) -> Figure:
    """The probability of detection against the false-alarm rate, averaged over steering vectors.

    The rates are those that the thresholds were calibrated for or, for given thresholds, those
    that were measured.

    Args:
        result: What `jaxcov.simulation.sweep` returned for targets and several rates or thresholds.
        title: For the whole figure, shown as plain text.
        target_sinr_db: Which of the sweep's targets to draw. By default, the middle one.

    Returns:
        A panel for each count of snapshots, with bars of two standard errors.

    Raises:
        ValueError: If the sweep had no targets, or not this one.
    """
    detection = _over_directions(result)
    targets_db = np.array(result.target_sinr_db)
    if target_sinr_db is None:
        target_sinr_db = np.sort(targets_db)[len(targets_db) // 2]
    index = _index_of("target_sinr_db", target_sinr_db, targets_db)
    chosen = Average(detection.mean[:, :, index], detection.stderr[:, :, index])
    rates = _false_alarms(result).mean if result.pfa is None else result.pfa
    figure = _panels(result, rates, chosen, title)
    for panel in figure.axes:
        panel.set(xlabel="False-alarm rate", xscale="log", ylim=PROBABILITY_LIMITS)
    figure.axes[0].set_ylabel(f"Probability of detection at {target_sinr_db:g} dB")
    return figure


def false_alarm_curves(results: Mapping[float, Sweep], label: str, title: str = "") -> Figure:
    """The false-alarm rate of fixed thresholds as the scene changes. A CFAR detector's is flat.

    Args:
        results: For each value of the scene's parameter, a sweep with the same `thresholds`. If
            they have several for each estimator, the highest is drawn.
        label: The parameter's name and unit, shown as plain text.
        title: For the whole figure, likewise.

    Returns:
        A panel for each count of snapshots, with bars of two standard errors.

    Raises:
        ValueError: If there is no sweep, one had no thresholds, or they differ in their estimators
            or counts of snapshots.
    """
    sweeps = list(results.values())
    if len({(each.estimators, each.snapshots) for each in sweeps}) != 1:
        raise ValueError("give one or more sweeps, all with the same estimators and snapshots")
    index = _rate_index(sweeps[0], None)
    rates = [_false_alarms(each) for each in sweeps]
    curves = Average(
        mean=np.stack([rate.mean[..., index] for rate in rates], -1),
        stderr=np.stack([rate.stderr[..., index] for rate in rates], -1),
    )
    figure = _panels(sweeps[0], np.array(list(results)), curves, title)
    for panel in figure.axes:
        panel.set_xlabel(label, parse_math=False)
        panel.set_yscale("log")
    first = figure.axes[0]
    first.set_ylabel("False-alarm rate")
    bottom, top = first.get_ylim()
    widening = math.sqrt(max(MIN_RATE_SPAN * bottom / top, 1))
    first.set_ylim(bottom / widening, min(top * widening, 1))
    return figure


def _over_directions(result: Sweep) -> Average:
    """Detection as (E, K, T, P). Directions share draws, so their errors are taken to add fully."""
    if result.detection is None:
        raise ValueError("this sweep measured no detections; run it with target_sinr_db=[...]")
    shape = *result.converged.shape, len(result.target_sinr_db), -1
    return Average(*(part.mean(2).reshape(shape) for part in result.detection))


def _false_alarms(result: Sweep) -> Average:
    """As (E, K, P), even for one threshold."""
    if result.false_alarm is None:
        raise ValueError("this sweep measured no false alarms; run it with thresholds=...")
    return Average(*map(np.atleast_3d, result.false_alarm))


def _rate_index(result: Sweep, pfa: float | None) -> int:
    """The place along P of this rate, or else of the highest thresholds."""
    if pfa is not None:
        return _index_of("pfa", pfa, np.ravel([] if result.pfa is None else result.pfa))
    if result.thresholds is None:
        return 0
    return int(np.atleast_3d(result.thresholds.mean)[0, 0].argmax())


def _index_of(name: str, value: float, choices: Float[np.ndarray, " choices"]) -> int:
    matches = np.flatnonzero(np.isclose(choices, value, atol=0))
    if len(matches) == 0:
        raise ValueError(f"the sweep has no {name} = {value:g}; choose from {choices.tolist()}")
    return int(matches[0])


def _panels(
    result: Sweep, positions: Float[np.ndarray, "..."], curves: Average, title: str
) -> Figure:
    """Draws curves of shape (E, K, points), at positions that broadcast against them."""
    width = LEGEND_WIDTH + PANEL_WIDTH * len(result.snapshots)
    figure = Figure(figsize=(width, PANEL_HEIGHT), layout="constrained")
    (panels,) = figure.subplots(1, len(result.snapshots), squeeze=False, sharey=True)
    positions = np.broadcast_to(positions, curves.mean.shape)
    for column, panel in enumerate(panels):
        lines = []
        styles = zip(itertools.cycle(LINE_STYLES), itertools.cycle(MARKERS))
        for row, (style, marker) in zip(range(len(result.estimators)), styles, strict=False):
            points = row, column, np.argsort(positions[row, column])
            bars = panel.errorbar(
                positions[points],
                curves.mean[points],
                BAR_ERRORS * curves.stderr[points],
                linestyle=style,
                marker=marker,
                markersize=3,
            )
            lines.append(bars.lines[0])
        panel.grid(alpha=0.3)
        panel.set_title(f"K = {result.snapshots[column]}")
    add_legend(figure, lines, result.estimators)
    figure.suptitle(title, parse_math=False)
    return figure
