"""`Settings`: the fields of a `Pipeline`, and their checks."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxcov import checks
from jaxcov._core.covariance import Covariance
from jaxcov.detection import Detector
from jaxcov.pipeline import tapers
from jaxcov.pipeline.design import CHOICES, check_choice
from jaxcov.pipeline.geometry import MAX_DIRECTIONS
from jaxcov.pipeline.radar import Radar


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Settings:
    """`Pipeline` describes them."""

    estimator: Callable[[Array], Covariance] | None = None
    detector: Detector | None = None
    radar: Radar = Radar()
    adapt: str | None = None
    train: int | None = None
    guard: int | None = None
    pfa: float = 1e-5
    threshold_db: float | None = None
    clutter: str | None = None
    range_limits: tuple[float, float] | None = None
    window: str | ArrayLike | tuple[str | ArrayLike, str | ArrayLike] = tapers.DEFAULT_WINDOW
    cfar: str | None = None
    angles: int | None = None
    remove_static: bool = False

    def __post_init__(self) -> None:
        checks.check_probability("pfa", self.pfa)
        for name in CHOICES:
            if getattr(self, name) is not None:
                check_choice(name, getattr(self, name))
        vars(self)["window"] = tapers.as_window(self.window)
        if self.detector is not None:
            checks.check_detector(self.detector)
        if self.angles is not None and checks.as_count("angles", self.angles, 1) > MAX_DIRECTIONS:
            raise ValueError(
                f"angles is {self.angles:,}, over the limit of {MAX_DIRECTIONS:,}. Angles are "
                "interpolated between those searched, so a few to a beamwidth are enough"
            )
        if self.threshold_db is not None and not math.isfinite(self.threshold_db):
            raise ValueError(f"threshold_db must be a finite number of dB, got {self.threshold_db}")
        if self.range_limits is not None:
            vars(self)["range_limits"] = _as_limits(self.range_limits)


def _as_limits(given: ArrayLike) -> tuple[float, float]:
    limits = np.asarray(given)
    if limits.shape != (2,) or limits.dtype.kind not in "iuf" or not limits[0] <= limits[1]:
        raise ValueError(
            f"range_limits must be two numbers, the nearer first, such as 25,80; got {given!r}"
        )
    return float(limits[0]), float(limits[1])
