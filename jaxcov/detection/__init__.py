"""Steering vectors, weights, detection statistics, thresholds and the cube scan."""

from jaxcov.detection.beamforming import capon, mvdr, sinr
from jaxcov.detection.local_maxima import peaks
from jaxcov.detection.maps import normalise
from jaxcov.detection.sliding import scan
from jaxcov.detection.smoothing import forward_backward, spatial_smoothing
from jaxcov.detection.statistics import Detector, ace, amf, kelly, m_of_n
from jaxcov.detection.steering import (
    array_steering,
    doppler_steering,
    line_steering,
    space_time_steering,
)
from jaxcov.detection.thresholds import scm_threshold

__all__ = [
    "Detector",
    "ace",
    "amf",
    "array_steering",
    "capon",
    "doppler_steering",
    "forward_backward",
    "kelly",
    "line_steering",
    "m_of_n",
    "mvdr",
    "normalise",
    "peaks",
    "scan",
    "scm_threshold",
    "sinr",
    "space_time_steering",
    "spatial_smoothing",
]
