"""A short training loop over optax."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcov import checks
from jaxcov.progress import progress_bar

if TYPE_CHECKING:
    import optax

Model = TypeVar("Model")
STRIDE = 50  # steps between updates of the progress bar


def train(
    model: Model,
    loss: Callable[[Model, PRNGKeyArray], Array],
    *,
    steps: int,
    optimizer: "optax.GradientTransformation | None" = None,
    seed: int = 0,
    progress: bool = True,
) -> tuple[Model, Float[np.ndarray, " steps"]]:
    """Minimises `loss(model, key)`, which draws its batch from a new key at each step.

    `model` is any pytree, such as an estimator. The default optimiser is Adam, falling from 0.02
    along a cosine, with gradients clipped to length 1. Returns the model and each step's loss.
    """
    import optax  # here, as loading a trained estimator does not need it

    checks.as_count("steps", steps, 1)
    rule = optimizer or optax.chain(
        optax.clip_by_global_norm(1.0), optax.adam(optax.cosine_decay_schedule(0.02, steps))
    )

    @jax.jit
    def advance(model: Model, state: Any, step: Array) -> Any:
        key = jax.random.fold_in(jax.random.key(seed), step)
        value, gradient = jax.value_and_grad(loss)(model, key)
        # For complex parameters JAX's gradient is the conjugate of the direction of ascent.
        updates, state = rule.update(jax.tree.map(jnp.conj, gradient), state, model)
        return optax.apply_updates(model, updates), state, value

    model = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), model)
    state, history = rule.init(model), np.empty(steps)
    with progress_bar(progress, steps, "steps") as bar:
        for start in range(0, steps, STRIDE):
            values = []
            for step in range(start, min(start + STRIDE, steps)):
                model, state, value = advance(model, state, step)
                values.append(value)
            history[start : start + STRIDE] = recent = np.array(jax.device_get(values))
            if not np.isfinite(recent).all():
                raise ValueError(
                    f"the loss is not finite at step {start + np.isfinite(recent).argmin()}; check "
                    "the data for NaN, and keep fields in range with Unconstrained.of(estimator)"
                )
            bar.set_postfix(loss=f"{recent.mean():.4g}", refresh=False)
            bar.update(len(recent))
    return model, history
