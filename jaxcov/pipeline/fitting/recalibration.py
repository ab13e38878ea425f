"""`Receiver.recalibrate`: the thresholds again, for a filter and a statistic that are settled."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from jaxcov.estimators import Autoregressive
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.fitting import domain, faults, sampling, structure, tails, threshold, trials
from jaxcov.pipeline.frames import Frames, Stack, batch_size
from jaxcov.pipeline.receiver import NEVER_DB, Receiver, batch_length

if TYPE_CHECKING:
    from jaxcov.pipeline.processing import Pipeline


def recalibrate(
    receiver: Receiver, settings: "Pipeline", frames: Frames, background: Frames | None
) -> Receiver:
    """`settings` gives the rate and, if it is not left open, the kind of clutter."""
    design = receiver.design_for(np.asarray(frames[0]))
    if isinstance(receiver.estimator, Autoregressive):
        structure.check_suits(receiver.estimator, design)
    if background is not None:
        sampling.check_background(np.asarray(background[0]), design)
    stack = _checked_sample(frames if background is None else background, design)
    batch = batch_size(len(frames), batch_length(design))
    material = tails.material_of(stack, design, batch, is_background=background is not None)

    # The signs of spiky clutter are those of the plain AMF, as another statistic may hide them.
    plain = Receiver(
        estimator=receiver.estimator,
        design=design,
        pfa=settings.pfa,
        censor_db=NEVER_DB,
        evidence=receiver.evidence,
    )
    fitted = tails.with_thresholds(settings, plain, material)
    is_same_statistic = fitted.blend == receiver.blend and fitted.local == receiver.local
    if receiver.network is None and is_same_statistic:
        return fitted

    own = dataclasses.replace(
        fitted, network=receiver.network, blend=receiver.blend, local=receiver.local
    )
    surrogates = trials.on_surrogates(
        own, material.frames, material.batch, is_flat=material.is_flat_in_doppler
    )
    if own.clutter == "gaussian":
        return threshold.in_gaussian_interference(own, surrogates)
    measured = trials.run(own, material.frames, material.batch)
    is_told = material.is_background or settings.clutter is not None
    tail = tails.tail_cells(measured, own, material, is_told)
    return threshold.adaptive_in_spiky_clutter(own, surrogates, measured, *tail)


def _checked_sample(frames: Frames, design: Design) -> Stack:
    sample = sampling.sample(frames, sampling.max_frames(design))
    if not sample.frames.any():
        raise ValueError("the frames are all zeros; give frames that hold the interference")
    sampling.check_scale(sample.frames)
    domain.check(sample.frames, design)
    faults.warn_of_sample(sample, design)
    return sample.frames
