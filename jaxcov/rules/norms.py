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
    """The Ky Fan norm: the sum of the k largest singular values.

    Args:
        k: How many to sum. 1 gives the spectral norm, and N or more the nuclear norm.

    Raises:
        ValueError: If `k` is not a whole number of at least 1.

    Examples:
        >>> float(KyFan(2)(jnp.array([1.0, 5.0, 3.0])))
        8.0
    """

    k: int

    def __post_init__(self) -> None:
        as_count("KyFan's k", self.k, 1)

    def __call__(self, h: Float[Array, " N"]) -> Float[Array, ""]:
        """The norm of a matrix.

        Args:
            h: Its singular values, in any order.

        Returns:
            The sum of the k largest.
        """
        largest, _ = jax.lax.top_k(h, min(self.k, len(h)))
        return largest.sum()


@jax.tree_util.register_static
@dataclass(frozen=True)
class Schatten:
    """The Schatten norm: (sum h^p)^(1/p) over the singular values h.

    Args:
        p: The exponent. 1 gives the nuclear norm, 2 the Frobenius and infinity the spectral.

    Raises:
        ValueError: If `p` is not a number of at least 1.

    Examples:
        >>> float(Schatten(2)(jnp.array([3.0, 4.0])))
        5.0
    """

    p: float

    def __post_init__(self) -> None:
        if not (isinstance(self.p, numbers.Real) and self.p >= 1):
            raise ValueError(f"Schatten's p must be a number of at least 1, got {self.p!r}")

    def __call__(self, h: Float[Array, " N"]) -> Float[Array, ""]:
        """The norm of a matrix.

        Args:
            h: Its singular values, in any order.

        Returns:
            Their p-norm.
        """
        return jnp.linalg.norm(h, self.p)

    def power_sum(self, h: Float[Array, " N"]) -> Float[Array, ""]:
        """A function with the norm's minimisers, without the root that would couple every term.

        Args:
            h: The singular values, in any order.

        Returns:
            sum h^p, with a finite derivative where some h is zero.
        """
        if self.p == 1:
            return h.sum()
        return jnp.where(h > 0, jnp.where(h > 0, h, 1) ** float(self.p), 0).sum()


FROBENIUS = Schatten(2)
SPECTRAL = KyFan(1)
NAMED_NORMS: dict[str, Gauge] = {
    "frobenius": FROBENIUS,
    "spectral": SPECTRAL,
    "nuclear": Schatten(1),
}


def canonical(norm: Norm) -> Gauge:
    """One hashable object for each norm, however it was spelled.

    Args:
        norm: "frobenius", "spectral", "nuclear", `KyFan(k)`, `Schatten(p)` or a gauge function.

    Returns:
        Its gauge function, fit to be a static argument of `jax.jit`.

    Raises:
        ValueError: If `norm` is none of those.
    """
    if isinstance(norm, str) and norm in NAMED_NORMS:
        return NAMED_NORMS[norm]
    if not callable(norm) or isinstance(norm, type):
        raise ValueError(
            f'unknown norm {norm!r}: use "frobenius", "spectral", "nuclear", jaxcov.KyFan(k), '
            "jaxcov.Schatten(p) or a gauge function"
        )
    if norm == Schatten(math.inf):
        return SPECTRAL
    if isinstance(norm, Hashable) and len(jax.tree.leaves(norm)) <= 1:
        return norm
    # A callable that holds arrays cannot be hashed, but a plain function round it can.
    return lambda changes: norm(changes)
