"""Trains the shipped estimator from a seed, on the scenes of `curriculum`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from jaxcov import checks, linalg
from jaxcov._core.sample import Sample
from jaxcov._core.spectrum import decompose
from jaxcov.learning import convolution, curriculum, toeplitz
from jaxcov.learning.toeplitz import Evidence, LearnedToeplitz
from jaxcov.learning.training import STEPS_PER_STRETCH, Run
from jaxcov.progress import progress_bar

STEPS = 8000
# For each N, the examples in one step. A large one costs much more, and says more too.
BATCHES = {3: 8, 4: 16, 8: 32, 16: 32, 32: 16, 64: 3}
USES_PER_EXAMPLE = 16  # on average: few enough that a network so small cannot learn them by heart
STEPS_PER_READ = 25  # whose examples are read at a time, which bounds the memory for that

PEAK_LEARNING_RATE = 6e-3
WARM_UP_SHARE = 0.03
MAX_GRADIENT_NORM = 1.0

# Past this, a dB of SINR loss counts for less and less, or hopeless scenes would decide it all.
KNEE_DB = 3
HARM_WEIGHT = 1.5  # of each dB by which it is worse than `AutoFNE`, on top of the loss itself
TOLERATED_HARM_DB = 0.4  # about what chance does in one trial. Past it, that weight is
EXCESS_HARM_WEIGHT = 4.0  # raised by this
# Of each dB by which it misjudges its own filter's output. SINR alone would leave the scale free,
# and the AMF's false-alarm rate depends on it.
SCALE_WEIGHT = 0.1


class Lesson(NamedTuple):
    evidence: Evidence
    truth: Complex[Array, "example N N"]
    steering: Complex[Array, "example A N"]
    best_sinr: Float[Array, "example A"]
    plain_loss_db: Float[Array, " example"]


class Quality(NamedTuple):
    loss_db: Float[Array, " example"]
    scale_error_db: Float[Array, " example"]


def pretrain(seed: int, steps: int = STEPS, progress: bool = False) -> LearnedToeplitz:
    """An estimator like `pretrained()`, which is this one's result for seed 0 up to rounding."""
    import optax

    checks.as_count("seed", seed, 0)
    checks.as_count("steps", steps, 1)
    counts = toeplitz.INPUT_COUNT, toeplitz.LOCAL_OUTPUTS, toeplitz.POOLED_OUTPUTS
    schedule = optax.warmup_cosine_decay_schedule(
        0, PEAK_LEARNING_RATE, int(WARM_UP_SHARE * steps), steps
    )
    rule = optax.chain(optax.clip_by_global_norm(MAX_GRADIENT_NORM), optax.adam(schedule))

    with jax.enable_x64(True):  # the scenes span more than single precision resolves
        lessons = draw_lessons(seed, steps / USES_PER_EXAMPLE, progress)
        run = Run(convolution.initial(jax.random.key(seed), *counts), _loss, rule, seed)
        with progress_bar(progress, steps, "steps") as bar:
            for recent in run.stretches(steps, lessons, every=STEPS_PER_STRETCH):
                bar.set_postfix(loss=f"{recent.mean():.3f}", refresh=False)
                bar.update(len(recent))
    return LearnedToeplitz(run.model)


def draw_lessons(seed: int, steps: float, progress: bool) -> dict[int, Lesson]:
    """For each N, new examples enough for so many steps."""
    rng = np.random.default_rng(seed)
    reads = int(np.ceil(steps / STEPS_PER_READ))
    lessons = {}
    with progress_bar(progress, reads * STEPS_PER_READ * sum(BATCHES.values()), "scenes") as bar:
        for dimension, batch in BATCHES.items():
            parts = []
            for _ in range(reads):
                examples = [
                    curriculum.example(rng, dimension) for _ in range(STEPS_PER_READ * batch)
                ]
                parts.append(_lesson(jax.tree.map(lambda *each: np.stack(each), *examples)))
                bar.update(len(examples))
            lessons[dimension] = jax.tree.map(lambda *each: jnp.concatenate(each), *parts)
    return lessons


@jax.jit
def _lesson(examples: curriculum.Example) -> Lesson:
    sample = Sample.of_matrix(jnp.asarray(examples.matrix), jnp.asarray(examples.snapshot_count))
    evidence = toeplitz.read(decompose(sample))
    evidence = evidence._replace(inputs=evidence.inputs.astype(jnp.float32))  # twice as fast
    truth = jnp.asarray(examples.truth)
    steering = jnp.asarray(examples.steering)
    best_sinr = (linalg.solve(truth, steering) * steering.conj()).real.sum(-1)
    unjudged = Lesson(evidence, truth, steering, best_sinr, plain_loss_db=jnp.zeros(len(truth)))
    return unjudged._replace(plain_loss_db=quality(evidence.plain, unjudged).loss_db)


def quality(estimates: Complex[Array, "example N N"], lesson: Lesson) -> Quality:
    weights = linalg.solve(estimates, lesson.steering)
    gain = (weights * lesson.steering.conj()).real.sum(-1)  # the output power that it expects
    output = (linalg.matmul(weights, lesson.truth.mT) * weights.conj()).real.sum(-1)
    loss_db = 10 * jnp.log10(lesson.best_sinr * output / gain**2)
    return Quality(loss_db.mean(-1), abs(10 * jnp.log10(output / gain)).mean(-1))


def _loss(weights: convolution.Weights, key: PRNGKeyArray, lessons: dict[int, Lesson]) -> Array:
    costs = []
    for dimension, pool in lessons.items():
        own_key = jax.random.fold_in(key, dimension)
        index = jax.random.randint(own_key, (BATCHES[dimension],), 0, len(pool.steering))
        lesson = jax.tree.map(lambda values, index=index: values[index], pool)
        # The projection is left out, as its bounds are far away and it costs the most.
        found = quality(toeplitz.blended(weights, lesson.evidence), lesson)
        softened_db = KNEE_DB * jnp.log1p(found.loss_db / KNEE_DB)
        harm_db = jax.nn.relu(found.loss_db - lesson.plain_loss_db)
        harm = HARM_WEIGHT * harm_db + EXCESS_HARM_WEIGHT * jax.nn.relu(harm_db - TOLERATED_HARM_DB)
        costs.append(softened_db + harm + SCALE_WEIGHT * found.scale_error_db)
    return jnp.concatenate(costs).mean()
