"""Trains a whole receiver on a recording with no labels, by adding targets to it."""

import contextlib
import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, PRNGKeyArray

from jaxcov import checks
from jaxcov.learning import sensitivity
from jaxcov.learning.echoes import Echoes, added
from jaxcov.learning.training import Run
from jaxcov.learning.weighted import WeightedFNE
from jaxcov.pipeline import (
    Pipeline,
    Receiver,
    calibration,
    chain,
    layout,
    levels,
    network,
    sidelobes,
)
from jaxcov.pipeline import frames as host
from jaxcov.pipeline.design import Design
from jaxcov.pipeline.receiver import batch_length
from jaxcov.progress import progress_bar

MOST_CELLS = 5e5  # taken from the recording
BATCH_CELLS = 2**14  # without a target, in each step
STEPS = 60, 800  # by default as many as WORK pays for, within these
WORK = 3.5e10  # multiplications: a minute or two
CELL_WORK = 1200  # what a cell of the map costs beyond its filter
STRIPE = 4  # range cells; every third stripe is held out
APART = 16  # range cells to each added target
CHECKS = 20  # on the held-out cells, over the run
MARGIN_DB = 0.2  # beyond two standard errors, by which training must gain
PLENTY = 50  # snapshots to each dimension, for a prior


class Training(NamedTuple):
    """What `train_receiver` returns. Every figure but `loss` is from the held-out cells.

    Attributes:
        receiver: The trained one if it `helped`, and otherwise the one that `fit` gave.
        gain_db: The paired median of `before_db - after_db`, with the standard error `stderr_db`.
        rate: The measured false-alarm rate at which both were judged.
        before_db: The power per sample, over the recording's mean, that each target needed.
        loss: At each step: roughly the dB by which the added targets fall short.
        held_out: The steps at which that loss was checked, and its values there.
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


class Lesson(NamedTuple):
    """The frames, and targets for the range cells of one part of them."""

    frames: Inexact[Any, "F P C S"]
    empty: Bool[Any, "F D R"]  # the part's cells that hold no target
    needs: Float[Any, "F D R"]  # the amplitude that the untrained receiver needs, roughly
    echoes: Echoes


def train_receiver(
    frames: Any,
    pipeline: Pipeline | None = None,
    *,
    estimator: Any = None,
    steps: int | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Training:
    """Fits a receiver, then trains its estimator and its statistic to find added targets.

    A third of the range cells are held out, to pick the best step, to judge the result and to set
    its threshold. Ctrl-C ends the steps early, and the best so far is judged.

    Args:
        frames: One frame (pulse, channel, sample), a stack or a `Recording`. They may hold targets.
        pipeline: The radar, the false-alarm rate and any other settings.
        estimator: A pytree to train, such as a `LearnedFNE`; by default a `WeightedFNE`.
        steps: By default 800, or fewer for large frames.
    """
    pipeline = pipeline or Pipeline()
    if pipeline.detector is not None:
        raise ValueError("training learns the statistic, so leave the pipeline's detector as None")
    rng = np.random.default_rng(checks.as_count("seed", seed, 0))
    steps = None if steps is None else checks.as_count("steps", steps, 1)
    fitted, frames = pipeline.fit(frames), host.as_sequence(frames)
    design, size = fitted.design, host.batch_size(len(frames), batch_length(fitted.design))
    x = host.sample(frames, calibration.affordable(design, MOST_CELLS))
    x = x.astype(host.working_dtype(x))
    taught, held = _lessons(fitted, x, size, rng)

    keys = jax.random.split(jax.random.key(seed))
    start = dataclasses.replace(
        fitted,
        estimator=_first_estimator(keys[0], taught, design) if estimator is None else estimator,
        network=network.initial(keys[1]),
    )
    trained, loss, curve, interrupted = _optimise(start, taught, held, steps, seed, progress)

    probe = _probe(held, design, rng)
    before, after = (probe.needed_db(receiver, size) for receiver in (fitted, trained))
    gain, stderr = sensitivity.median_gain(before, after)
    if helped := gain > MARGIN_DB + 2 * stderr:
        trials = calibration.Trial.of(trained, x, size), calibration.simulate(trained, x, size)
        spiky = fitted.blend > 0.5
        trained = calibration.with_threshold(trained, *trials, size, spiky, only=_held_out(design))
    power_db = 10 * np.log10((abs(x).astype(float) ** 2).mean())
    needed = before - power_db, after - power_db
    best = trained if helped else fitted
    return Training(best, helped, gain, stderr, probe.rate, *needed, loss, curve, interrupted)


def _held_out(design: Design) -> Bool[np.ndarray, " R"]:
    """Stripes of range, which span the scene. Frames would not do: the next repeats the last."""
    return np.arange(design.cells) // STRIPE % 3 == 1


def _lessons(fitted: Receiver, x: np.ndarray, size: int, rng: np.random.Generator) -> list[Lesson]:
    design, trial = fitted.design, calibration.Trial.of(fitted, x, size)
    level_db, looks = trial.level_db(fitted, size), trial.adaptive
    empty = ~_real_targets(fitted, trial, x, size) & (level_db > -250)
    shares = ~_held_out(design), _held_out(design)
    if min((empty & share).sum() for share in shares) < 1000:
        raise ValueError(
            f"{empty.sum():,} range-Doppler cells hold interference and no target, too few to "
            "train on and to hold some out; give a recording with several thousand"
        )
    threshold_db = np.quantile(level_db[empty], 1 - sensitivity.RATE)
    power = looks.matched / np.maximum(looks.gain.astype(float), 1e-300) / layout.echo_gain(design)
    needs = np.sqrt(power * 10 ** ((threshold_db - level_db) / 10)) * (1 + design.real)
    needs = np.where(empty, needs, np.median(needs[empty])).astype(x.real.dtype)
    count = max(2**18 // (x[0, ..., 0].size + x.shape[-1]), 256)
    pools = (rng.choice(np.flatnonzero((empty & share).any((0, 1))), count) for share in shares)
    return [
        Lesson(x, empty & share, needs, Echoes.draw(rng, pool, design))
        for share, pool in zip(shares, pools, strict=True)
    ]


def _real_targets(
    fitted: Receiver, trial: calibration.Trial, x: np.ndarray, size: int
) -> np.ndarray:
    """What the fitted receiver finds at a rate too low to matter here, and the cells round it."""
    level_db, spiky = trial.level_db(fitted, size), fitted.blend > 0.5
    strict = dataclasses.replace(fitted, pfa=sensitivity.RATE / 20)
    simulated = calibration.simulate(strict, x, size, quick=True)
    strict = calibration.with_threshold(strict, trial, simulated, size, spiky, quiet=True)
    found = sidelobes.highest_near(level_db > strict.threshold_db)
    return found | trial.known_targets(fitted, level_db, spiky)


def _first_estimator(key: PRNGKeyArray, lesson: Lesson, design: Design) -> WeightedFNE:
    cube = layout.snapshots(calibration.some_cells(lesson.frames, design, 2**20), design)
    pool = cube[:, :, ~_held_out(design)].reshape(-1, design.dimension)
    pool = host.thinned(pool[pool.any(-1)], 2**14)
    plenty = len(pool) >= PLENTY * design.dimension and design.snapshots >= design.dimension
    return WeightedFNE.initial(
        key,
        pool if plenty else None,
        design.dimension == design.pulses and design.adapt == "pulses",
    )


def _loss(start: Receiver, batch: int, model: Any, key: PRNGKeyArray, lesson: Lesson) -> Array:
    """How far the added targets fall short of the level that the empty cells pass, in dB."""
    design, tuning = start.design, start.tuning._replace(estimator=model[0], network=model[1])
    keys, loaded = jax.random.split(key, 4), math.ceil(batch / 3)
    each = max(design.cells // APART, 1) * (
        design.pulses // 8 + 1 if design.adapt == "channels" else 1
    )
    total = len(lesson.frames)
    clean = jax.random.choice(keys[0], total, (batch,), replace=False)
    busy = jax.random.randint(keys[1], (loaded,), 0, total)
    which = jax.random.randint(keys[2], (loaded, each), 0, len(lesson.echoes.cell))
    echoes = jax.tree.map(lambda a: a[which], lesson.echoes)
    place = busy[:, None], echoes.row, echoes.cell
    # Most are strong enough to pass, or the loss would reward a level that ignores its input.
    strength = 10 ** (jax.random.uniform(keys[3], which.shape, lesson.needs.dtype, -4, 6) / 20)
    with_targets = added(lesson.frames[busy], echoes, lesson.needs[place] * strength)

    evidence = chain.process(jnp.concatenate([lesson.frames[clean], with_targets]), tuning, design)[
        1
    ]
    level_db = levels.decibels(chain.adaptive_level(evidence, tuning, design))
    # The threshold is a mean over a range of ranks. It leaves out the very highest, which may be
    # targets, and reaches far enough down that no few spikes can be learned by heart.
    empty = lesson.empty[clean]
    rate = max(start.pfa, sensitivity.RATE)
    most = min(math.ceil(8 * rate * empty.size), empty.size)
    top = jax.lax.top_k(jnp.where(empty, level_db[:batch], -300).ravel(), most)[0]
    rank, alarms = jnp.arange(1, most + 1), jnp.maximum(rate * empty.sum(), 1)
    shares = jnp.where(
        (rank > alarms / 6) & (rank <= 8 * alarms) & (top > -250), 1 / (rank + alarms), 0
    )
    threshold = (shares * top).sum() / jnp.maximum(shares.sum(), 1e-9)
    found = level_db[batch + jnp.arange(loaded)[:, None], echoes.row, echoes.cell]
    shortfall = 3 * jax.nn.softplus((threshold - found) / 3)
    return (shortfall * lesson.empty[place]).sum() / jnp.maximum(lesson.empty[place].sum(), 1)


def _optimise(
    start: Receiver, taught: Lesson, held: Lesson, steps: int | None, seed: int, progress: bool
) -> tuple[Receiver, np.ndarray, np.ndarray, bool]:
    """The receiver that did best on the held-out cells, the two losses, and whether it was cut."""
    import optax

    design = start.design
    batch = min(calibration.affordable(design, BATCH_CELLS), len(taught.frames))
    each = calibration.work(design) + CELL_WORK * design.pulses * design.cells
    steps = steps or int(np.clip(WORK / (each * (batch + math.ceil(batch / 3))), *STEPS))
    schedule = optax.cosine_decay_schedule(0.02, steps, 0.02)
    rule = optax.chain(optax.clip_by_global_norm(3.0), optax.adam(schedule))
    loss = functools.partial(_loss, start, batch)
    taught, held = jax.device_put((taught, held))
    run = Run((start.estimator, start.network), loss, rule, seed)
    losses: list[float] = []
    curve: list[tuple[int, float]] = []
    best, interrupted, every = run.model, True, math.ceil(steps / CHECKS)
    draws = int(np.clip(every // 5, 1, 4))
    with contextlib.suppress(KeyboardInterrupt), progress_bar(progress, steps, "steps") as bar:
        for step in range(steps + 1):
            if step % every == 0 or step == steps:
                value = float(np.mean([run.peek(2**30 + i, held) for i in range(draws)]))
                if value < min((earlier for _, earlier in curve), default=math.inf):
                    best = run.model
                curve.append((step, value))
                bar.set_postfix(held_out=f"{value:.2f}", refresh=False)
            if step < steps:
                losses.append(float(run.advance(step, taught)))
                bar.update()
        interrupted = False
    trained = dataclasses.replace(start, estimator=best[0], network=best[1])
    return trained, np.array(losses), np.reshape(curve, (-1, 2)), interrupted


def _probe(held: Lesson, design: Design, rng: np.random.Generator) -> sensitivity.Probe:
    """Up to 400 held-out targets, as the work allows, in cells that hold no real one."""
    count = int(np.clip(calibration.affordable(design, 1.6e6), 32, 400))
    which = rng.integers(len(held.echoes.cell), size=8 * count)
    frame = rng.integers(len(held.frames), size=len(which))
    free = held.empty[frame, held.echoes.row[which], held.echoes.cell[which]]
    frame, echoes = frame[free][:count], jax.tree.map(lambda a: a[which[free][:count]], held.echoes)
    guess_db = 20 * np.log10(held.needs[frame, echoes.row, echoes.cell].astype(float))
    return sensitivity.Probe(held.frames, held.empty, frame, echoes, guess_db)
