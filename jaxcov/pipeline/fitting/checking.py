"""The first step of `fit`: reads some frames, refuses what it cannot use, and warns of faults."""

import warnings

import numpy as np

from jaxcov.pipeline.design import Design
from jaxcov.pipeline.fitting import domain, faults, sampling
from jaxcov.pipeline.frames import Frames, Stack


def usable_frames(frames: Frames, background: Frames | None, design: Design) -> Stack:
    """Some of the background's frames or, with none, of the recording's. Both are checked."""
    stack = _checked(frames, design)
    if background is None:
        return stack
    sampling.check_background(np.asarray(background[0]), design)
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always")
        stack = _checked(background, design)
    if not stack.any():
        raise ValueError("the background is all zeros; record the scene with no target in it")
    for doubt in doubts:
        warnings.warn(f"in the background, {doubt.message}", stacklevel=4)
    return stack


def _checked(frames: Frames, design: Design) -> Stack:
    sample = sampling.sample(frames, sampling.max_frames(design))
    sampling.check_scale(sample.frames)
    domain.check(sample.frames, design)
    faults.warn_of_sample(sample, design)
    return sample.frames
