"""Pictures of maps and sweeps. Each function returns a matplotlib `Figure`, and opens no window."""

from jaxcov.plots.curves import paper_figure as paper_figure
from jaxcov.plots.curves import sweep_curves
from jaxcov.plots.detection import detection_curves, false_alarm_curves, roc_curves
from jaxcov.plots.maps import radar_maps, receiver_maps
from jaxcov.plots.training import training_curves

__all__ = [
    "detection_curves",
    "false_alarm_curves",
    "radar_maps",
    "receiver_maps",
    "roc_curves",
    "sweep_curves",
    "training_curves",
]
