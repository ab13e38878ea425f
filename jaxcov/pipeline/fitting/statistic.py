"""In spiky clutter, chooses the statistic and the background that need the weakest target."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxcov.pipeline.fitting.occupied import Mask
from jaxcov.pipeline.fitting.threshold import measurable
from jaxcov.pipeline.fitting.trials import Setup, Trial

BLENDS = 0.0, 0.5, 0.8, 0.95, 0.99  # the AMF's share falls by a factor of 2 to 5 with each
RATE = 3e-3  # at which they are compared: low enough to lie in the tail, and a frame can show it
MARGIN_DB = 0.4  # by which another must beat the AMF over its neighbours, the safest in general


class Choice(NamedTuple):
    blend: float
    local: float
    needed_db: float  # the AMF's level of the weakest target that a typical cell can show


def choose(setup: Setup, measured: Trial, usable: Mask, may_use_frame: bool, batch: int) -> Choice:
    """`measured` is under the AMF. `may_use_frame` allows the frame's level as the background.

    Each candidate gets the threshold that the same share of the usable cells pass.
    """
    design = setup.design
    blends = BLENDS if design.detector is None and design.dimension > 1 else BLENDS[:1]
    backgrounds = (1.0, 0.0) if may_use_frame else (1.0,)
    rate = measurable(RATE, int(usable.sum()))
    for_unit_level = measured.needed_amplitude(0.0, design)[usable]

    def tried(blend: float, local: float) -> Choice:
        trial = measured.under(setup.tuned(blend=blend, local=local), batch)
        threshold_db = float(np.quantile(trial.adaptive_db[usable], 1 - rate))
        needed = trial.needed_amplitude(threshold_db, design)[usable]
        return Choice(blend, local, float(20 * np.log10(np.median(needed / for_unit_level))))

    choices = [tried(*pair) for pair in itertools.product(blends, backgrounds)]
    plain = choices[0]
    best = min(choices, key=lambda choice: choice.needed_db)
    return best if best.needed_db < plain.needed_db - MARGIN_DB else plain
