"""The values of `adapt`: which axes of a frame make a snapshot.

adapt       a line along range for each     a snapshot               steering vectors
channels    Doppler bin                     channel                  direction
pulses      conventional beam               pulse x transmitter      Doppler
both        frame                           pulse x channel          Doppler x direction

Another mode is a subclass of `Mode` in a file of its own, and an entry in `MODES`.
"""

from jaxcov.pipeline.modes.base import Mode
from jaxcov.pipeline.modes.channels import AcrossChannels
from jaxcov.pipeline.modes.pulses import AcrossPulses
from jaxcov.pipeline.modes.space_time import SpaceTime

MODES: dict[str, type[Mode]] = {
    "channels": AcrossChannels,
    "pulses": AcrossPulses,
    "both": SpaceTime,
}

__all__ = ["MODES", "Mode"]
