"""What a receiver is trained on: a recording's own interference, targets to add, and the loss."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, PRNGKeyArray, PyTree

from jaxcov.learning import sensitivity
from jaxcov.learning.variants import varied
from jaxcov.pipeline import Receiver
from jaxcov.pipeline.learnable import (
    AnyArray,
    Design,
    Echoes,
    Survey,
    added,
    affordable,
    own_level_db,
    survey_again,
)

STRIPE = 4  # range cells: about a target's extent
STRIPES_PER_HELD_OUT = 3
MIN_EMPTY_CELLS = 1000  # in each part, for a few alarms at the rate that is trained for
ECHO_ENTRIES = 2**18  # in the pool of echoes, which bounds its memory,
MIN_ECHOES = 256  # but enough that none is learned by heart

VARIANT_SHARE = 0.4  # of the frames in a step. More costs gain on the recording's own scene
VARIANT_CELLS = 2.5e5  # of range and Doppler in all the variants, which bounds their memory,
MAX_VARIANTS = 256  # in no more frames than this

EMPTY_FRAMES_PER_LOADED = 3  # a threshold rests on rare cells, so it needs the more frames
CELLS_PER_TARGET = 16  # along range, so that added targets seldom share a training window,
BINS_PER_TARGET = 8  # and along Doppler, where each bin has its own estimate
# Over what the untrained receiver needs. Most are strong enough to pass, or the loss would reward
# a level that ignores its input.
STRENGTH_DB = -4, 6
SOFTNESS_DB = 3  # of the hinge, within which a target that passes still counts
# The threshold is a mean over these ranks, in units of the expected alarms. That leaves out the
# very highest, which may be targets, and goes so far down that no few spikes are learned by heart.
FIRST_RANK = 1 / 6
LAST_RANK = 8
ABSENT_DB = -300  # stands for the cells that do not count

PROBE_CELLS = 1.6e6  # of range and Doppler, in the frames that each halving processes
PROBE_TARGETS = 32, 400
PROBE_SPARE = 8  # times as many are drawn, as some land on real targets

Model = dict[str, PyTree]  # as `Receiver.trainable` gives it


class Lesson(NamedTuple):
    """The frames, and targets for the range cells of one part of them."""

    frames: Inexact[AnyArray, "frame pulse channel sample"]
    is_empty: Bool[AnyArray, "frame doppler range"]  # the part's cells that hold no target
    needs: Float[AnyArray, "frame doppler range"]  # the amplitude for the untrained receiver
    chance: Float[AnyArray, " frame"]  # with which a step draws each
    echoes: Echoes


def held_out_cells(design: Design) -> Bool[np.ndarray, " range"]:
    """Stripes of range, which span the scene. Frames would not do: the next repeats the last."""
    return np.arange(design.cells) // (STRIPE * design.range_stretch) % STRIPES_PER_HELD_OUT == 1


def lesson(
    surveyed: Survey,
    variants: Survey,
    cells: Bool[np.ndarray, " range"],
    design: Design,
    rng: np.random.Generator,
) -> Lesson:
    """For these range cells, of the recording's frames and then of their variants."""
    is_empty = surveyed.is_empty & cells
    if is_empty.sum() < MIN_EMPTY_CELLS:
        raise ValueError(
            f"{surveyed.is_empty.sum():,} range-Doppler cells hold interference and no target, too "
            "few to train on and to hold some out; give a recording with several thousand"
        )
    count = max(ECHO_ENTRIES // (design.dopplers * design.channels + design.samples), MIN_ECHOES)
    echoes = Echoes.draw(rng, rng.choice(np.flatnonzero(is_empty.any((0, 1))), count), design)
    counts = np.array([len(surveyed.frames), len(variants.frames)])
    chance = np.repeat([1 - VARIANT_SHARE, VARIANT_SHARE] / counts, counts)
    return Lesson(
        frames=np.concatenate([surveyed.frames, variants.frames]),
        is_empty=np.concatenate([is_empty, variants.is_empty & cells]),
        needs=np.concatenate([_needs(surveyed, design), _needs(variants, design)]),
        chance=chance.astype(surveyed.frames.real.dtype),
        echoes=echoes,
    )


def variants_of(surveyed: Survey, fitted: Receiver, rng: np.random.Generator) -> Survey:
    """The same interference under other shifts, widths and powers."""
    count = min(affordable(fitted.design, VARIANT_CELLS), MAX_VARIANTS)
    frames, is_empty = varied(surveyed.frames, surveyed.is_empty, count, fitted.design, rng)
    return survey_again(fitted, surveyed, frames, is_empty)


def loaded_frames(empty_frames: int) -> int:
    """How many frames of a step get targets, beside so many that get none."""
    return math.ceil(empty_frames / EMPTY_FRAMES_PER_LOADED)


def shortfall_db(
    start: Receiver, empty_frames: int, model: Model, key: PRNGKeyArray, lesson: Lesson
) -> Float[Array, ""]:
    """The loss: how far the added targets fall short of the level that the empty cells pass."""
    design = start.design
    empty_key, loaded_key, echo_key, strength_key = jax.random.split(key, 4)
    loaded = loaded_frames(empty_frames)
    targets = max(design.cells // (CELLS_PER_TARGET * design.range_stretch), 1)
    if design.mode.after_doppler_fft:
        targets *= design.pulses // BINS_PER_TARGET + 1

    total = len(lesson.frames)
    untouched = jax.random.choice(empty_key, total, (empty_frames,), False, lesson.chance)
    touched = jax.random.choice(loaded_key, total, (loaded,), p=lesson.chance)
    drawn = jax.random.randint(echo_key, (loaded, targets), 0, len(lesson.echoes.cell))
    echoes = lesson.echoes.take(drawn)
    place = touched[:, None], echoes.row, echoes.cell
    strength_db = jax.random.uniform(strength_key, drawn.shape, lesson.needs.dtype, *STRENGTH_DB)
    amplitudes = lesson.needs[place] * 10 ** (strength_db / 20)
    with_targets = added(lesson.frames[touched], echoes, amplitudes)

    frames = jnp.concatenate([lesson.frames[untouched], with_targets])
    level_db = own_level_db(start.with_trainable(model), frames)
    empty_db, loaded_db = jnp.split(level_db, [empty_frames])
    rate = max(start.pfa, sensitivity.RATE)
    threshold_db = _smooth_threshold_db(empty_db, lesson.is_empty[untouched], rate)
    target_db = loaded_db[jnp.arange(loaded)[:, None], echoes.row, echoes.cell]
    shortfall = SOFTNESS_DB * jax.nn.softplus((threshold_db - target_db) / SOFTNESS_DB)
    counts = lesson.is_empty[place]
    return (shortfall * counts).sum() / jnp.maximum(counts.sum(), 1)


def probe(
    held_out: Lesson, recorded: int, design: Design, rng: np.random.Generator
) -> sensitivity.Probe:
    """As many targets as the work allows, in the empty cells of the first `recorded` frames."""
    count = int(np.clip(affordable(design, PROBE_CELLS), *PROBE_TARGETS))
    echoes = held_out.echoes.take(rng.integers(len(held_out.echoes.cell), size=PROBE_SPARE * count))
    frame = rng.integers(recorded, size=len(echoes.cell))
    kept = np.flatnonzero(held_out.is_empty[frame, echoes.row, echoes.cell])[:count]
    frame = frame[kept]
    echoes = echoes.take(kept)
    guess_db = 20 * np.log10(np.asarray(held_out.needs[frame, echoes.row, echoes.cell], float))
    frames = np.asarray(held_out.frames[:recorded])
    is_empty = np.asarray(held_out.is_empty[:recorded])
    return sensitivity.Probe(frames, is_empty, frame, echoes, guess_db)


def _needs(surveyed: Survey, design: Design) -> Float[np.ndarray, "frame doppler range"]:
    level_db = surveyed.trial.adaptive_db[surveyed.is_empty]
    threshold_db = float(np.quantile(level_db, 1 - sensitivity.RATE))
    needs = surveyed.trial.needed_amplitude(threshold_db, design)
    needs = np.where(surveyed.is_empty, needs, np.median(needs[surveyed.is_empty]))
    return needs.astype(surveyed.frames.real.dtype)


def _smooth_threshold_db(level_db: Array, is_empty: AnyArray, rate: float) -> Float[Array, ""]:
    count = min(math.ceil(LAST_RANK * rate * is_empty.size), is_empty.size)
    top_db, _ = jax.lax.top_k(jnp.where(is_empty, level_db, ABSENT_DB).ravel(), count)
    rank = jnp.arange(1, count + 1)
    alarms = jnp.maximum(rate * is_empty.sum(), 1)
    counts = (rank > FIRST_RANK * alarms) & (rank <= LAST_RANK * alarms) & (top_db > ABSENT_DB)
    weights = jnp.where(counts, 1 / (rank + alarms), 0)
    return (weights * top_db).sum() / jnp.maximum(weights.sum(), jnp.finfo(weights.dtype).tiny)
