"""`Receiver.recalibrate`: the thresholds again, for a filter and a statistic that are settled."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from jaxcov.pipeline.design import Design
from jaxcov.pipeline.fitting import clutter, domain, faults, sampling, steps, threshold, trials
from jaxcov.pipeline.frames import Frames, Stack, batch_size, thinned
from jaxcov.pipeline.receiver import NEVER_DB, Receiver, batch_length

if TYPE_CHECKING:
    from jaxcov.pipeline.processing import Pipeline


def recalibrate(
    receiver: Receiver, settings: "Pipeline", frames: Frames, background: Frames | None
) -> Receiver:
    """`settings` gives the rate and, if it is not left open, the kind of clutter."""
    design = receiver.design_for(np.asarray(frames[0]))
    if background is not None:
        steps._check_background(np.asarray(background[0]), design)
    stack = _checked_sample(frames if background is None else background, design)
    batch = batch_size(len(frames), batch_length(design))
    material = material_of(stack, design, batch, is_background=background is not None)

    # The signs of spiky clutter are those of the plain AMF, as another statistic may hide them.
    plain = Receiver(
        estimator=receiver.estimator, design=design, pfa=settings.pfa, censor_db=NEVER_DB
    )
    fitted = steps._with_thresholds(settings, plain, material)
    if receiver.network is None and (fitted.blend, fitted.local) == (
        receiver.blend,
        receiver.local,
    ):
        return fitted

    own = dataclasses.replace(
        fitted, network=receiver.network, blend=receiver.blend, local=receiver.local
    )
    surrogates = trials.on_surrogates(
        own, material.frames, material.batch, pooled=material.is_flat_in_doppler
    )
    if own.clutter == "gaussian":
        return threshold.in_gaussian_interference(own, surrogates)
    measured = trials.run(own, material.frames, material.batch)
    is_told = material.is_background or settings.clutter is not None
    tail = steps._tail_cells(measured, own, material, is_told)
    return threshold.adaptive_in_spiky_clutter(own, surrogates, measured, *tail)


def material_of(stack: Stack, design: Design, batch: int, is_background: bool) -> steps.Material:
    cells = sampling.range_cells(stack, design)
    return steps.Material(
        frames=thinned(stack, sampling.affordable(design, sampling.MAX_CELLS)),
        batch=batch,
        has_moving_clutter=clutter.moving_clutter_db(cells, design) > clutter.MIN_CLUTTER_DB,
        is_flat_in_doppler=clutter.is_flat_in_doppler(cells, design),
        is_background=is_background,
    )


def _checked_sample(frames: Frames, design: Design) -> Stack:
    sample = sampling.sample(frames, int(sampling.MAX_CELLS / (design.pulses * design.cells)))
    if not sample.frames.any():
        raise ValueError("the frames are all zeros; give frames that hold the interference")
    sampling.check_scale(sample.frames)
    domain.check(sample.frames, design)
    faults.warn_of_sample(sample, design)
    return sample.frames
