"""The unitarily invariant norms, each as a gauge function of the eigenvalue changes h >= 0."""

import math
import numbers
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcov.checks import as_count

Gauge = Callable[[Float[Array, " N"]], Float[Array, ""]]
Norm = Literal["frobenius", "spectral", "nuclear"] | Gauge


@jax.tree_util.register_static
@dataclass(frozen=True)
class KyFan:
    """The sum of the k largest singular values: spectral at k = 1, nuclear from k = N up."""

    k: int

    def __post_init__(self) -> None:
        as_count("KyFan's k", self.k, 1)

    def __call__(self, h: Float[Array, " N"]) -> Float[Array, ""]:
        return jax.lax.top_k(h, min(self.k, len(h)))[0].sum()


@jax.tree_util.register_static
@dataclass(frozen=True)
class Schatten:
    """The p-norm of the singular values: nuclear at p = 1, Frobenius at 2, spectral at inf."""

    p: float

    def __post_init__(self) -> None:
        if not (isinstance(self.p, numbers.Real) and self.p >= 1):
            raise ValueError(f"Schatten's p must be a number of at least 1, got {self.p!r}")

    def __call__(self, h: Float[Array, " N"]) -> Float[Array, ""]:
        return jnp.linalg.norm(h, self.p)

    def power_sum(self, h: Float[Array, " N"]) -> Float[Array, ""]:
        """Has the norm's minimisers, without the root that would couple every term."""
        if self.p == 1:
            return h.sum()
        return jnp.where(h > 0, jnp.where(h > 0, h, 1) ** float(self.p), 0).sum()


def canonical(norm: Norm) -> Gauge:
    """One hashable object for each norm, however it was spelled."""
    names: dict[str, Gauge] = {
        "frobenius": Schatten(2),
        "spectral": KyFan(1),
        "nuclear": Schatten(1),
    }
    if isinstance(norm, str) and norm in names:
        return names[norm]
    if not callable(norm) or isinstance(norm, type):
        raise ValueError(
            f'unknown norm {norm!r}: use "frobenius", "spectral", "nuclear", jaxcov.KyFan(k), '
            "jaxcov.Schatten(p) or a gauge function"
        )
    if norm == Schatten(math.inf):
        return KyFan(1)
    return (
        norm if isinstance(norm, Hashable) and not jax.tree.leaves(norm)[1:] else lambda h: norm(h)
    )
