"""A receiver's training: its learning curve, and what it gained."""

import numpy as np
from matplotlib.figure import Figure

from jaxcov.learning import Training


def training_curves(training: Training, title: str = "") -> Figure:
    """The loss at each step, and detection probability against strength on the held-out cells."""
    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(training.loss, color="0.7", linewidth=0.7, label="Training batch")
    left.plot(*training.held_out.T, "o-", markersize=4, label="Held-out cells")
    left.set(xlabel="Step", ylabel="Targets' shortfall (dB)", title="Learning curve")
    for label, needed in ("Fitted", training.before_db), ("Trained", training.after_db):
        right.ecdf(needed, label=label)
    right.set(
        xlabel="Target power per sample, over the recording's mean (dB)",
        ylabel="Detection probability",
        xlim=np.quantile([training.before_db, training.after_db], [0, 0.99]) + [-1, 1],
        title=f"Held-out cells, at a false-alarm rate of {training.rate:.1g}",
    )
    for axes in left, right:
        axes.grid(alpha=0.3)
        axes.legend()
    figure.suptitle(title, parse_math=False)
    return figure
