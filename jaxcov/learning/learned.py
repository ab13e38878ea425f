"""The projection with its floor and condition number set by a small network."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcov import checks, linalg, rules
from jaxcov._core.covariance import Covariance
from jaxcov._core.spectrum import Spectrum
from jaxcov.estimators.base import Estimator

POINTS = 12  # the network reads the log spectrum at this many evenly spaced ranks
MOST_KAPPA = 1e7


class LearnedFNE(Estimator):
    """`FNE` with sigma2 and kappa chosen for each cell from its scale-free sample spectrum.

    Whatever the weights, the estimate is positive definite with a condition number of at most
    1e7, and scaling the data scales it. It accepts any N and K, but is good only near those it
    was trained on. With nothing but zeros, the estimate is I.
    """

    weights: dict[str, Array]

    @classmethod
    def initial(cls, key: PRNGKeyArray, width: int = 32) -> "LearnedFNE":
        """Untrained: the floor is near the eigenvalues' geometric mean, and the top is kept."""
        sizes = POINTS + 2, checks.as_count("width", width, 1), width, POINTS + 2
        weights = {}
        for i, layer in enumerate(jax.random.split(key, 3)):
            gain = (0.01 if i == 2 else 1) * math.sqrt(2 / sizes[i])
            weights[f"w{i}"] = gain * jax.random.normal(layer, sizes[i : i + 2])
            weights[f"b{i}"] = jnp.zeros(sizes[i + 1])
        return cls(weights)

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        k, n = jnp.maximum(spectrum.sample.count("LearnedFNE"), 1), spectrum.values.shape[-1]
        d = spectrum.values[..., -spectrum.vectors.shape[-2] :]
        empty = d[..., -1] == 0
        top = jnp.where(empty, 1, d[..., -1])
        relative = linalg.scaled(d, 1 / jnp.sqrt(top)[..., None]) / jnp.sqrt(top)[..., None]
        logs = jnp.log(jnp.where(d < 0, 0, relative) + 1 / MOST_KAPPA)
        # Ranks count down from the top, over the eigenvalues that k snapshots can fill.
        ranks = linalg.scaled(
            jnp.linspace(1, 0, POINTS, dtype=d.dtype), jnp.minimum(k, n)[..., None] - 1
        )
        places = jnp.arange(d.shape[-1] - 1, -1, -1, dtype=d.dtype)[:, None]
        resample = jnp.maximum(
            1 - abs(jnp.subtract(*jnp.broadcast_arrays(places, ranks[..., None, :]))), 0
        )
        log_floor, log_kappa = self._bounds((logs[..., None] * resample).sum(-2), k, n)
        floor = jnp.where(empty, 1, top * jnp.exp(jnp.maximum(log_floor, -math.log(MOST_KAPPA))))
        kappa = jnp.exp(jnp.minimum(log_kappa, math.log(MOST_KAPPA)))
        clipped = rules.balanced(spectrum.values, floor, kappa, False)
        return Covariance.from_spectrum(spectrum, *clipped)

    def _bounds(self, logs: Float[Array, "*batch POINTS"], k: Array, n: int) -> tuple[Array, Array]:
        """The floor is a weighted mean of the log spectrum plus an offset, relative to the top."""
        sizes = jnp.stack([jnp.log(k / n), jnp.full_like(k, math.log(n / 12))], -1)
        x = jnp.concatenate([(logs - logs[..., :1]) / 4, sizes], -1)
        for i in range(3):
            w, b = (jnp.asarray(self.weights[f"{part}{i}"], x.dtype) for part in "wb")
            x = linalg.matmul(jax.nn.relu(x) if i else x, w)
            x = jnp.clip(x + jnp.broadcast_to(b, x.shape), -1e4, 1e4)
        log_floor = (jax.nn.softmax(x[..., :POINTS]) * logs).sum(-1) + x[..., -2]
        # Soft limits, as a floor at the top or a kappa of 1 would leave no gradient to learn from.
        span = jax.nn.softplus(-log_floor)
        return -span, jax.nn.softplus(x[..., -1] + span)
