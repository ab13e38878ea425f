"""Trainable estimators, losses and a training loop."""

from jaxcov.learning.learned import LearnedFNE
from jaxcov.learning.losses import detection_loss, held_out_loss, sinr_loss_db
from jaxcov.learning.training import train
from jaxcov.learning.unconstrained import Unconstrained

__all__ = [
    "LearnedFNE",
    "Unconstrained",
    "detection_loss",
    "held_out_loss",
    "sinr_loss_db",
    "train",
]
