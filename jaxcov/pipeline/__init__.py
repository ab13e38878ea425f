"""From a frame of radar samples to detections."""

from jaxcov.pipeline.example import TARGETS, example_frame
from jaxcov.pipeline.processing import Map, Maps, Pipeline
from jaxcov.pipeline.radar import Radar

__all__ = ["TARGETS", "Map", "Maps", "Pipeline", "Radar", "example_frame"]
