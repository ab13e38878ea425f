"""Reads recordings and what describes them, and stores receivers, estimators and checkpoints."""

from jaxcov.files.arrays import Recording, Source, read_array
from jaxcov.files.checkpoint import Checkpoint
from jaxcov.files.parameters import load_estimator, save_estimator
from jaxcov.files.receivers import load_receiver, save_receiver
from jaxcov.files.tables import read_calibration, read_positions

__all__ = [
    "Checkpoint",
    "Recording",
    "Source",
    "load_estimator",
    "load_receiver",
    "read_array",
    "read_calibration",
    "read_positions",
    "save_estimator",
    "save_receiver",
]
