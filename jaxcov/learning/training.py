"""A short training loop over optax."""

import math
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcov import checks
from jaxcov.progress import progress_bar
from jaxcov.simulation.resuming import Store, digests

if TYPE_CHECKING:
    import optax

Model = TypeVar("Model")
STRIDE = 50  # steps between updates of the progress bar


class Run:
    """A model and its optimiser's state, with one compiled step for `loss(model, key, *data)`."""

    def __init__(self, model: Any, loss: Callable[..., Array], rule: Any, seed: int) -> None:
        import optax  # here, as loading a trained estimator does not need it

        rule = optax.with_extra_args_support(rule)

        def firm(tree: Any) -> Any:  # a weak type would change at the first step, and recompile
            return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), tree)

        @jax.jit
        def step(model: Any, state: Any, number: Array, *data: Any) -> Any:
            def objective(model: Any) -> Array:
                return loss(model, jax.random.fold_in(jax.random.key(seed), number), *data)

            value, gradient = jax.value_and_grad(objective)(model)
            # For complex parameters JAX's gradient is the conjugate of the direction of ascent.
            ascent = jax.tree.map(jnp.conj, gradient)
            extra = {"value": value, "grad": ascent, "value_fn": objective}
            updates, state = rule.update(ascent, state, model, **extra)
            return firm((optax.apply_updates(model, updates), state)), value

        self._step, self.model = step, firm(model)
        self.state = firm(rule.init(self.model))

    def advance(self, number: int, *data: Any) -> Array:
        """Takes this step, and returns the loss before it."""
        (self.model, self.state), value = self._step(self.model, self.state, number, *data)
        return value

    def peek(self, number: int, *data: Any) -> Array:
        """The loss of this step, which is not taken. It needs no second program."""
        return self._step(self.model, self.state, number, *data)[1]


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
    """Minimises `loss(model, key)`, which draws its batch from a new key at each step.

    Args:
        model: Any pytree, such as an estimator.
        optimizer: Any of optax's, including those that need the loss or the function, such as
            `optax.lbfgs()`. The default is Adam, falling from 0.02 along a cosine, with gradients
            clipped to length 1.
        checkpoint: A `jaxcov.files.Checkpoint` to resume from and save to. With an `optimizer`,
            a later call may ask for more steps. A changed loss or learning rate is not noticed.

    Returns:
        The model, and each step's loss.
    """
    import optax

    checks.as_count("steps", steps, 1)
    rule = optimizer or optax.chain(
        optax.clip_by_global_norm(1.0), optax.adam(optax.cosine_decay_schedule(0.02, steps))
    )
    run, history, saved = Run(model, loss, rule, seed), np.empty(0), -math.inf
    if checkpoint:
        layout = str(jax.tree.map(jnp.shape, run.state))
        fixed = None if optimizer else steps
        settings = digests(model=run.model, optimizer=layout, seed=seed, steps=fixed)
        if stored := checkpoint.load(settings):
            if stored[0] > steps:
                raise ValueError(f"the checkpoint is at step {stored[0]}; ask for at least so many")
            history, packed = np.split(stored[1], [stored[0]])
            run.model, run.state = _unpack(packed, (run.model, run.state))
    with progress_bar(progress, steps, "steps", len(history)) as bar:
        for start in range(len(history), steps, STRIDE):
            values = [run.advance(step) for step in range(start, min(start + STRIDE, steps))]
            if not np.isfinite(recent := np.array(jax.device_get(values))).all():
                raise ValueError(
                    f"the loss is not finite at step {start + np.isfinite(recent).argmin()}; check "
                    "the data for NaN, and keep fields in range with Unconstrained.of(estimator)"
                )
            history = np.r_[history, recent]
            if checkpoint and (
                len(history) == steps or time.monotonic() - saved >= checkpoint.every
            ):
                checkpoint.save(
                    settings, len(history), np.r_[history, _pack((run.model, run.state))]
                )
                saved = time.monotonic()
            bar.set_postfix(loss=f"{recent.mean():.4g}", refresh=False)
            bar.update(len(recent))
    return run.model, history


def _is_key(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _pack(tree: Any) -> np.ndarray:
    """Every leaf's numbers in double precision, which holds them exactly."""
    leaves = (np.ravel(jax.random.key_data(a) if _is_key(a) else a) for a in jax.tree.leaves(tree))
    parts = [
        a.astype(complex).view(float) if np.iscomplexobj(a) else a.astype(float) for a in leaves
    ]
    return np.concatenate([np.empty(0), *parts])


def _unpack(numbers: np.ndarray, like: Any) -> Any:
    def take(leaf: Array) -> Array:
        nonlocal numbers
        if _is_key(leaf):
            data = take(jax.random.key_data(leaf))
            return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf))
        part, numbers = np.split(numbers, [leaf.size * (1 + jnp.iscomplexobj(leaf))])
        part = part.view(complex) if jnp.iscomplexobj(leaf) else part
        return jnp.asarray(part.reshape(leaf.shape).astype(leaf.dtype))

    return jax.tree.map(take, like)
