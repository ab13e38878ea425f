"""Scenarios, Monte Carlo sweeps and threshold calibration."""

from jaxcov.simulation.calibration import calibrate
from jaxcov.simulation.scenario import Scenario
from jaxcov.simulation.scenes import (
    clutter_ridge,
    ground_clutter,
    jammers,
    random_scenes,
    sea_clutter,
)
from jaxcov.simulation.sweeping import Sweep, sweep

__all__ = [
    "Scenario",
    "Sweep",
    "calibrate",
    "clutter_ridge",
    "ground_clutter",
    "jammers",
    "random_scenes",
    "sea_clutter",
    "sweep",
]
