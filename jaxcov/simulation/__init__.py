"""Scenarios, Monte Carlo studies, false-alarm rates and thresholds."""

from jaxcov.simulation.averaging import Average
from jaxcov.simulation.calibration import calibrate
from jaxcov.simulation.false_alarms import false_alarm_rate
from jaxcov.simulation.metrics import monte_carlo
from jaxcov.simulation.scenario import Scenario
from jaxcov.simulation.scenes import (
    clutter_ridge,
    ground_clutter,
    jammers,
    random_scenes,
    sea_clutter,
)
from jaxcov.simulation.summary import Sweep
from jaxcov.simulation.sweeping import sweep

__all__ = [
    "Average",
    "Scenario",
    "Sweep",
    "calibrate",
    "clutter_ridge",
    "false_alarm_rate",
    "ground_clutter",
    "jammers",
    "monte_carlo",
    "random_scenes",
    "sea_clutter",
    "sweep",
]
