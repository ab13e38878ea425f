"""Reads recordings and what describes them, and stores receivers, estimators and checkpoints.

`Recording` gives the frames of a file one at a time, and `read_array` all of an array. Both take
the options of `Source`. `read_config`, `read_positions` and `read_calibration` describe the radar.
"""

from jaxcov.files.arrays import Source, read_array
from jaxcov.files.configured.reading import read_config
from jaxcov.files.recording import Recording
from jaxcov.files.store.checkpoint import Checkpoint
from jaxcov.files.store.parameters import load_estimator, save_estimator
from jaxcov.files.store.receivers import load_receiver, save_receiver
from jaxcov.files.tables.channels import read_calibration, read_positions
from jaxcov.files.ti.config import Config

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
