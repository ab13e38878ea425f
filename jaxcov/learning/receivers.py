"""Trains a whole receiver on a recording with no labels, by adding targets to it."""

import contextlib
import functools
import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray, PyTree
from numpy.typing import ArrayLike

from jaxcov import checks
from jaxcov.learning import lessons, sensitivity
from jaxcov.learning.lessons import Lesson, Model
from jaxcov.learning.training import Run
from jaxcov.learning.weighted import WeightedFNE
from jaxcov.pipeline import Pipeline, Receiver, learnable
from jaxcov.pipeline.learnable import Design, Frames
from jaxcov.progress import progress_bar

TARGET_RATE = sensitivity.RATE / 20  # what passes at this rate is a real target, and is left out
MARGIN_DB = 0.2  # beyond two standard errors, by which training must gain

MAX_PRIOR_SNAPSHOTS = 2**14
MIN_PRIOR_SNAPSHOTS = 50  # to each dimension, at which a sample covariance loses under 0.1 dB

STEP_CELLS = 2**14  # without a target, in each step: 50 alarms
# By default as many as MULTIPLICATIONS pays for, within these. More steps add some tenths of a dB
# on the recording's own sea, and lose more than that on others.
STEPS = 60, 200
MULTIPLICATIONS = 3.5e10  # a minute or two
MULTIPLICATIONS_PER_CELL = 1200  # what a cell of the map costs beyond its filter
# Adam's rate falls along a cosine. These did well on the simulated scenes of the benchmarks.
LEARNING_RATE = 0.02
FINAL_RATE_SHARE = 0.02
MAX_GRADIENT_NORM = 3.0

CHECKS = 20  # on the held-out cells, over the run
STEPS_PER_DRAW = 5  # between checks, for each draw in one: checking takes a sixth of the time
MAX_DRAWS = 4
FIRST_CHECK_KEY = 2**30  # past the number of any step, so that checks have draws of their own


class Training(NamedTuple):
    """What `train_receiver` returns. Every figure but `loss` is from the held-out cells.

    Attributes:
        receiver: The trained one if it `helped`, and otherwise the one that `fit` gave.
        helped: Training gained clearly more than its error.
        gain_db: The paired median of `before_db - after_db`.
        stderr_db: Its standard error.
        rate: The measured false-alarm rate at which both were judged.
        before_db: The power per sample, over the recording's mean, that each target needed.
        after_db: The same after training.
        loss: At each step: roughly the dB by which the added targets fall short.
        held_out: The steps at which that loss was checked, and its values there.
        interrupted: Ctrl-C ended the steps early.
    """

    receiver: Receiver
    helped: bool
    gain_db: float
    stderr_db: float
    rate: float
    before_db: Float[np.ndarray, " targets"]
    after_db: Float[np.ndarray, " targets"]
    loss: Float[np.ndarray, " steps"]
    held_out: Float[np.ndarray, "checks 2"]
    interrupted: bool


class _Descent(NamedTuple):
    best: Model  # on the held-out cells
    loss: Float[np.ndarray, " steps"]
    held_out: Float[np.ndarray, "checks 2"]
    interrupted: bool


def train_receiver(
    frames: Frames | ArrayLike,
    pipeline: Pipeline | None = None,
    *,
    estimator: PyTree = None,
    steps: int | None = None,
    seed: int = 0,
    progress: bool = False,
    background: Frames | ArrayLike | None = None,
) -> Training:
    """Fits a receiver, then trains its estimator and its statistic to find added targets.

    It also trains on variants of the frames, whose interference is moved, wider, stronger or
    weaker. A third of the range cells are held out, to pick the best step, to judge the result and
    to set its threshold. Ctrl-C ends the steps early, and the best so far is judged.

    Args:
        frames: One frame (pulse, channel, sample), a stack or a `Recording`. They may hold targets.
        pipeline: The radar, the false-alarm rate and any other settings.
        estimator: A pytree to train, such as a `LearnedFNE`; by default a `WeightedFNE`.
        steps: By default 200, or fewer for large frames.
        seed: Fixes the first weights and the added targets.
        progress: Show a progress bar.
        background: Frames with no target of interest, to fit to and train on in their place.

    Returns:
        The better of the two receivers, and what it was judged by.

    Raises:
        ValueError: If the pipeline has a detector or a threshold of its own, or too few cells are
            free of targets.
    """
    pipeline = pipeline or Pipeline()
    if pipeline.detector is not None:
        raise ValueError("training learns the statistic, so leave the pipeline's detector as None")
    if pipeline.threshold_db is not None:
        raise ValueError("training changes the levels, so give pfa and leave threshold_db as None")
    rng = np.random.default_rng(checks.as_count("seed", seed, 0))
    steps = None if steps is None else checks.as_count("steps", steps, 1)

    fitted = pipeline.fit(frames, background=background)
    design = fitted.design
    surveyed = learnable.survey(fitted, frames if background is None else background, TARGET_RATE)
    is_held_out = lessons.held_out_cells(design)
    variants = lessons.variants_of(surveyed, fitted, rng)
    taught = lessons.lesson(surveyed, variants, ~is_held_out, design, rng)
    held_out = lessons.lesson(surveyed, variants, is_held_out, design, rng)

    estimator_key, network_key = jax.random.split(jax.random.key(seed))
    if estimator is None:
        estimator = _first_estimator(estimator_key, surveyed.frames, design)
    network = learnable.initial_network(network_key)
    start = fitted.with_trainable({"estimator": estimator, "network": network})
    empty_frames = min(learnable.affordable(design, STEP_CELLS), len(surveyed.frames))
    steps = steps or _affordable_steps(design, empty_frames)
    descent = _descend(start, taught, held_out, empty_frames, steps, seed, progress)
    trained = fitted.with_trainable(descent.best)

    probe = lessons.probe(held_out, len(surveyed.frames), design, rng)
    before_db = probe.needed_db(fitted, surveyed.material.batch)
    after_db = probe.needed_db(trained, surveyed.material.batch)
    gain = sensitivity.median_gain(before_db, after_db)
    helped = gain.db > MARGIN_DB + 2 * gain.stderr_db
    if helped:
        trained = learnable.with_measured_threshold(trained, surveyed, is_held_out)
    power_db = 10 * np.log10((abs(surveyed.frames).astype(float) ** 2).mean())
    return Training(
        receiver=trained if helped else fitted,
        helped=helped,
        gain_db=gain.db,
        stderr_db=gain.stderr_db,
        rate=probe.rate,
        before_db=before_db - power_db,
        after_db=after_db - power_db,
        loss=descent.loss,
        held_out=descent.held_out,
        interrupted=descent.interrupted,
    )


def _first_estimator(key: PRNGKeyArray, frames: learnable.Stack, design: Design) -> WeightedFNE:
    is_taught = ~lessons.held_out_cells(design)
    pool = learnable.some_snapshots(frames, design, is_taught, MAX_PRIOR_SNAPSHOTS)
    has_plenty = len(pool) >= MIN_PRIOR_SNAPSHOTS * design.dimension
    can_use_prior = has_plenty and design.snapshots >= design.dimension
    is_stationary = design.adapt == "pulses" and design.dimension == design.pulses
    return WeightedFNE.initial(key, pool if can_use_prior else None, is_stationary)


def _affordable_steps(design: Design, empty_frames: int) -> int:
    for_maps = MULTIPLICATIONS_PER_CELL * design.dopplers * design.cells
    frames = empty_frames + lessons.loaded_frames(empty_frames)
    for_step = frames * (learnable.multiplications(design) + for_maps)
    return int(np.clip(MULTIPLICATIONS / for_step, *STEPS))


def _descend(
    start: Receiver,
    taught: Lesson,
    held_out: Lesson,
    empty_frames: int,
    steps: int,
    seed: int,
    progress: bool,
) -> _Descent:
    import optax

    schedule = optax.cosine_decay_schedule(LEARNING_RATE, steps, FINAL_RATE_SHARE)
    rule = optax.chain(optax.clip_by_global_norm(MAX_GRADIENT_NORM), optax.adam(schedule))
    loss = functools.partial(lessons.shortfall_db, start, empty_frames)
    run = Run(start.trainable, loss, rule, seed)
    taught, held_out = jax.device_put((taught, held_out))

    every = math.ceil(steps / CHECKS)
    draws = int(np.clip(every // STEPS_PER_DRAW, 1, MAX_DRAWS))
    checked: dict[int, float] = {}
    best = run.model
    interrupted = True
    with contextlib.suppress(KeyboardInterrupt), progress_bar(progress, steps, "steps") as bar:

        def check() -> None:
            nonlocal best
            value = float(np.mean([run.peek(FIRST_CHECK_KEY + i, held_out) for i in range(draws)]))
            if value < min(checked.values(), default=math.inf):
                best = run.model
            checked[len(run.losses)] = value
            bar.set_postfix(held_out=f"{value:.2f}", refresh=False)

        check()
        for _ in run.stretches(steps, taught, every=every, after_step=bar.update):
            check()
        interrupted = False
    curve = np.reshape(list(checked.items()), (-1, 2))
    return _Descent(best, np.array(run.losses), curve, interrupted)
