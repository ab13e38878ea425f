"""Gradient descent over optax: `Run` is the package's one training loop, and `train` drives it."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxcov import checks
from jaxcov.learning.packing import pack, unpack
from jaxcov.progress import progress_bar
from jaxcov.simulation.resuming import Saver, Store, load

if TYPE_CHECKING:  # optax is imported where it is used, as loading a trained model needs none
    import optax

Model = TypeVar("Model")
Tree = TypeVar("Tree")

# `train` waits for the device only between stretches, to check the loss, save and show progress.
STEPS_PER_STRETCH = 50
# The default optimiser. These are choices; the learning benchmark measures what they achieve.
INITIAL_LEARNING_RATE = 0.02
MAX_GRADIENT_NORM = 1.0


class Run(Generic[Model]):
    """A model on its way down a loss, with its optimiser's state.

    Args:
        model: Any pytree of arrays.
        loss: A scalar `loss(model, key, *data)`. It is compiled once, into the step.
        rule: An optax optimiser. It is also given the loss's value, gradient and function.
        seed: With a step's number, this fixes that step's key.

    Attributes:
        model: The model after the steps so far.
        state: The optimiser's state.
        losses: The loss before each step that `stretches` has taken.

    Examples:
        >>> import optax
        >>> run = Run(8.0, lambda model, key: model**2, optax.sgd(0.25), seed=0)
        >>> [(len(run.losses), float(run.model)) for _ in run.stretches(3, every=2)]
        [(2, 2.0), (3, 1.0)]
    """

    def __init__(
        self,
        model: Model,
        loss: Callable[..., Array],
        rule: "optax.GradientTransformation",
        seed: int,
    ) -> None:
        import optax

        optimizer = optax.with_extra_args_support(rule)

        @jax.jit
        def step(model: Model, state: optax.OptState, number: Array, *data: PyTree) -> _Stepped:
            def objective(model: Model) -> Array:
                return loss(model, jax.random.fold_in(jax.random.key(seed), number), *data)

            value, gradient = jax.value_and_grad(objective)(model)
            # For complex parameters JAX's gradient is the conjugate of the direction of ascent.
            ascent = jax.tree.map(jnp.conj, gradient)
            updates, state = optimizer.update(
                ascent, state, model, value=value, grad=ascent, value_fn=objective
            )
            model = optax.apply_updates(model, updates)
            return _Stepped(_strongly_typed(model), _strongly_typed(state), value)

        self._step = step
        self.model = _strongly_typed(model)
        self.state = _strongly_typed(optimizer.init(self.model))
        self.losses: list[float] = []

    def stretches(
        self,
        steps: int,
        *data: PyTree,
        every: int,
        after_step: Callable[[], object] | None = None,
    ) -> Iterator[Float[np.ndarray, " stretch"]]:
        """Takes steps until there have been `steps` in all, and pauses after each stretch of them.

        At a pause the caller can check, keep or save `model`. Within a stretch the host does not
        wait for the device. If an exception such as Ctrl-C ends one early, `losses` still gains the
        steps that were taken.

        Args:
            steps: The total to reach, counting those already in `losses`.
            *data: Passed to the loss at each step.
            every: The steps in a stretch. The last stretch may be shorter.
            after_step: Called after each step has finished, as for a progress bar. The host then
                does wait for each, which suits steps that are slow.

        Yields:
            The losses of the stretch that has just ended.
        """
        for start in range(len(self.losses), steps, every):
            on_device = []
            try:
                for number in range(start, min(start + every, steps)):
                    on_device.append(self.advance(number, *data))
                    if after_step:
                        on_device[-1].block_until_ready()
                        after_step()
            finally:
                recent = np.array(jax.device_get(on_device))
                self.losses += recent.tolist()
            yield recent

    def advance(self, number: int, *data: PyTree) -> Float[Array, ""]:
        """Takes the step of this number, and returns the loss before it."""
        stepped = self._step(self.model, self.state, number, *data)
        self.model = stepped.model
        self.state = stepped.state
        return stepped.loss

    def peek(self, number: int, *data: PyTree) -> Float[Array, ""]:
        """The loss of the step of this number, which is not taken. It needs no second program."""
        return self._step(self.model, self.state, number, *data).loss


class _Stepped(NamedTuple):
    model: PyTree
    state: PyTree
    loss: Float[Array, ""]  # before the step


def _strongly_typed(tree: Tree) -> Tree:
    """A weak type, such as a Python number's, would change at the first step, and recompile."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), tree)


def train(
    model: Model,
    loss: Callable[[Model, PRNGKeyArray], Array],
    *,
    steps: int,
    optimizer: "optax.GradientTransformation | None" = None,
    seed: int = 0,
    progress: bool = True,
    checkpoint: Store | None = None,
) -> tuple[Model, Float[np.ndarray, " steps"]]:
    """Minimises a loss by gradient descent. Complex parameters descend as they should.

    Args:
        model: Any pytree, such as an estimator.
        loss: A scalar `loss(model, key)`, which draws its batch from a new key at each step.
        steps: How many to take, counting those in a checkpoint.
        optimizer: Any of optax's, including those that need the loss or the function, such as
            `optax.lbfgs()`. The default is Adam, falling from 0.02 along a cosine, with gradients
            clipped to length 1.
        seed: Fixes the keys.
        progress: Show a progress bar.
        checkpoint: A `jaxcov.files.Checkpoint` to resume from and save to. With an `optimizer`,
            a later call may ask for more steps. A changed loss or learning rate is not noticed.

    Returns:
        The trained model, and the loss before each step.

    Raises:
        ValueError: If the loss stops being finite, `steps` is not a positive integer, or the
            checkpoint is from other settings or already past `steps`.

    Examples:
        >>> def loss(model, key):
        ...     return (model - 0.5) ** 2
        >>> model, losses = train(0.0, loss, steps=200, progress=False)
        >>> round(float(model), 2), losses.shape
        (0.5, (200,))
    """
    checks.as_count("steps", steps, 1)
    run = Run(model, loss, optimizer or _default_optimizer(steps), seed)
    saver = None
    if checkpoint:
        # Stored checkpoints hold digests of exactly these values, under these names.
        settings, stored = load(
            checkpoint,
            model=run.model,
            optimizer=str(jax.tree.map(jnp.shape, run.state)),
            seed=seed,
            steps=None if optimizer else steps,  # the default's schedule depends on them
        )
        if stored:
            _resume(run, *stored, steps)
        saver = Saver(checkpoint, settings, total=steps)

    with progress_bar(progress, steps, "steps", len(run.losses)) as bar:
        for recent in run.stretches(steps, every=STEPS_PER_STRETCH):
            done = len(run.losses)
            _check_finite(recent, first_step=done - len(recent))
            if saver and saver.is_due(done):
                saver.save(done, np.concatenate([run.losses, pack((run.model, run.state))]))
            bar.set_postfix(loss=f"{recent.mean():.4g}", refresh=False)
            bar.update(len(recent))
    return run.model, np.array(run.losses)


def _default_optimizer(steps: int) -> "optax.GradientTransformation":
    import optax

    learning_rate = optax.cosine_decay_schedule(INITIAL_LEARNING_RATE, steps)
    return optax.chain(optax.clip_by_global_norm(MAX_GRADIENT_NORM), optax.adam(learning_rate))


def _resume(run: Run, done: int, numbers: np.ndarray, steps: int) -> None:
    """Puts the run where the checkpoint left it. That holds the losses, then the packed arrays."""
    if done > steps:
        raise ValueError(f"the checkpoint is at step {done}; ask for at least so many")
    run.losses = numbers[:done].tolist()
    run.model, run.state = unpack(numbers[done:], like=(run.model, run.state))


def _check_finite(losses: Float[np.ndarray, " stretch"], first_step: int) -> None:
    is_finite = np.isfinite(losses)
    if not is_finite.all():
        raise ValueError(
            f"the loss is not finite at step {first_step + is_finite.argmin()}; check "
            "the data for NaN, and keep fields in range with Unconstrained.of(estimator)"
        )
