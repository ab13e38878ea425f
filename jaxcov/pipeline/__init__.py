"""From frames of radar samples to detections."""

from jaxcov.pipeline.chain import FrameMaps
from jaxcov.pipeline.example import TARGETS, example_frame
from jaxcov.pipeline.processing import Map, Maps, Pipeline
from jaxcov.pipeline.radar import Radar
from jaxcov.pipeline.receiver import Receiver

__all__ = ["TARGETS", "FrameMaps", "Map", "Maps", "Pipeline", "Radar", "Receiver", "example_frame"]
