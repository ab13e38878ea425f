"""`fit` and `recalibrate`: check, choose, calibrate."""

import warnings

import numpy as np

from jaxcov.estimators import Autoregressive
from jaxcov.pipeline.fitting import checking, choosing, structure
from jaxcov.pipeline.fitting.calibration import Calibrated, Request, calibrate, material_of
from jaxcov.pipeline.fitting.trials import Setup
from jaxcov.pipeline.frames import Frames
from jaxcov.pipeline.report import summary
from jaxcov.pipeline.settings import Settings

TRUSTED_EXTRAPOLATION = 30  # times below the measured rate, within which the line is a fair guide


def fit(settings: Settings, frames: Frames, background: Frames | None) -> Calibrated:
    design = choosing.first_design(settings, np.asarray(frames[0]))
    stack = checking.usable_frames(frames, background, design)

    default, candidate = choosing.choose(settings, stack)

    material = material_of(stack, default.design, len(frames), background is not None)
    request = _request(settings, background)._replace(
        chooses_statistic=True, may_use_frame=settings.cfar is None
    )
    best = calibrate(default, material, request)
    if candidate is not None:
        best = structure.better_of(best, calibrate(candidate, material, request), material)
    _warn_if_far_extrapolated(best, settings)
    return best


def recalibrate(
    setup: Setup, settings: Settings, frames: Frames, background: Frames | None
) -> Calibrated:
    """`settings` gives the rate and, if it is not left open, the kind of clutter."""
    if isinstance(setup.tuning.estimator, Autoregressive):
        structure.check_suits(setup.tuning.estimator, setup.design)
    stack = checking.usable_frames(frames, background, setup.design)
    if not stack.any():
        raise ValueError("the frames are all zeros; give frames that hold the interference")
    material = material_of(stack, setup.design, len(frames), background is not None)
    again = calibrate(setup, material, _request(settings, background))
    _warn_if_far_extrapolated(again, settings)
    return again


def _request(settings: Settings, background: Frames | None) -> Request:
    is_told = background is not None or settings.clutter is not None
    return Request(settings.pfa, settings.clutter, trusts_tail=is_told)


def _warn_if_far_extrapolated(result: Calibrated, settings: Settings) -> None:
    is_far = settings.pfa * TRUSTED_EXTRAPOLATION < result.facts.measured_rate
    if is_far and settings.threshold_db is None:
        warnings.warn(
            f"the interference is not Gaussian, and the threshold for {settings.pfa:g} is "
            f"{summary.basis(result.facts, settings.pfa)}, so the realised rate may differ; a long "
            "recording with no target, as the background (--background), shows more of the tail",
            stacklevel=4,
        )
