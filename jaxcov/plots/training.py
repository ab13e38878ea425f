"""A receiver's training: its learning curve, and what it gained."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcov.learning import Training

FIGURE_SIZE = 10, 4  # inches
SHARE_OF_TARGETS_SHOWN = 0.99  # so that the few hardest do not stretch the axis
AXIS_MARGIN_DB = 1


def training_curves(training: Training, title: str = "") -> Figure:
    """How a receiver's training went, and what it gained on the held-out cells.

    Args:
        training: What `jaxcov.learning.train_receiver` returned.
        title: For the whole figure, shown as plain text.

    Returns:
        A panel for the loss at each step, and one for the probability of detection against a
        target's power, before and after.
    """
    figure = Figure(figsize=FIGURE_SIZE, layout="constrained")
    left, right = figure.subplots(1, 2)
    _draw_learning_curve(left, training)
    _draw_detection_probability(right, training)
    for panel in left, right:
        panel.grid(alpha=0.3)
        panel.legend()
    figure.suptitle(title, parse_math=False)
    return figure


def _draw_learning_curve(panel: Axes, training: Training) -> None:
    checked_steps, held_out_loss = training.held_out.T
    panel.plot(training.loss, color="0.7", linewidth=0.7, label="Training batch")
    panel.plot(checked_steps, held_out_loss, "o-", markersize=4, label="Held-out cells")
    panel.set(xlabel="Step", ylabel="Targets' shortfall (dB)", title="Learning curve")


def _draw_detection_probability(panel: Axes, training: Training) -> None:
    """At a given power, it is the share of the targets that needed no more than that."""
    panel.ecdf(training.before_db, label="Fitted")
    panel.ecdf(training.after_db, label="Trained")
    needed_db = [training.before_db, training.after_db]
    lowest_db, highest_db = np.quantile(needed_db, [0, SHARE_OF_TARGETS_SHOWN])
    panel.set(
        xlabel="Target power per sample, over the recording's mean (dB)",
        ylabel="Detection probability",
        xlim=(lowest_db - AXIS_MARGIN_DB, highest_db + AXIS_MARGIN_DB),
        title=f"Held-out cells, at a false-alarm rate of {training.rate:.1g}",
    )
