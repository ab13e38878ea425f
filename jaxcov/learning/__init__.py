"""Trainable estimators, losses and a training loop."""

from jaxcov.learning.learned import LearnedFNE
from jaxcov.learning.losses import detection_loss, held_out_loss, sinr_loss_db
from jaxcov.learning.receivers import Training, train_receiver
from jaxcov.learning.toeplitz import LearnedToeplitz, pretrained
from jaxcov.learning.training import train
from jaxcov.learning.unconstrained import Unconstrained
from jaxcov.learning.weighted import WeightedFNE

__all__ = [
    "LearnedFNE",
    "LearnedToeplitz",
    "Training",
    "Unconstrained",
    "WeightedFNE",
    "detection_loss",
    "held_out_loss",
    "pretrained",
    "sinr_loss_db",
    "train",
    "train_receiver",
]
