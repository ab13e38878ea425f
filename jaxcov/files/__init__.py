"""Reads recordings, and stores estimators and checkpoints."""

from jaxcov.files.arrays import Recording, Source, read_array
from jaxcov.files.checkpoint import Checkpoint
from jaxcov.files.parameters import load_estimator, save_estimator

__all__ = ["Checkpoint", "Recording", "Source", "load_estimator", "read_array", "save_estimator"]
