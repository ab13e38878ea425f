"""Reads recordings and what describes them, and stores receivers, estimators and checkpoints."""

from jaxcov.files.arrays import Source, read_array
from jaxcov.files.checkpoint import Checkpoint
from jaxcov.files.config import Config, read_config
from jaxcov.files.parameters import load_estimator, save_estimator
from jaxcov.files.receivers import load_receiver, save_receiver
from jaxcov.files.recording import Recording
from jaxcov.files.tables import read_calibration, read_positions

__all__ = [
    "Checkpoint",
    "Config",
    "Recording",
    "Source",
    "load_estimator",
    "load_receiver",
    "read_array",
    "read_calibration",
    "read_config",
    "read_positions",
    "save_estimator",
    "save_receiver",
]
