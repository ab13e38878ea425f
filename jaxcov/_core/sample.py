"""What an estimate is made from: snapshots, perhaps weighted, or their covariance matrix."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jaxcov import checks, linalg
from jaxcov._autodiff.arithmetic import divide, root


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Known:
    """A count that stays a Python integer under `jit`, or None where none was given."""

    count: int | None


Tally = Known | Float[Array, "*batch"]


def counted(tally: Tally) -> Any:
    return tally.count if isinstance(tally, Known) else tally


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Sample:
    """S is `data` itself, or the mean of w x x^H over its rows. The leaves share their batch."""

    data: Inexact[Array, "*batch K N"]
    weights: Float[Array, "*batch K"] | None  # of mean 1, or all zero
    tally: Tally
    is_matrix: bool = dataclasses.field(default=False, metadata={"static": True})

    @classmethod
    def of_snapshots(cls, x: Array, weights: Array | None = None) -> "Sample":
        """Unequal weights count as (sum w)^2 / sum w^2 snapshots: Kish's effective size."""
        if weights is None:
            return cls(x, None, Known(x.shape[-2]))
        shape = jnp.broadcast_shapes(x.shape[:-1], weights.shape)
        x, w = jnp.broadcast_to(x, (*shape, x.shape[-1])), jnp.broadcast_to(weights, shape)
        x = jnp.where((w == 0)[..., None] & ~jnp.isfinite(x), 0, x)
        w = jnp.where(checks.in_range("weights", w), w, jnp.nan)
        w = divide(w, jax.lax.stop_gradient(w.max(-1, keepdims=True)))
        count = divide(w.sum(-1) ** 2, (w * w).sum(-1))
        return cls(x, divide(w, w.mean(-1, keepdims=True)), count)

    @classmethod
    def of_matrix(cls, s: Array, tally: Tally) -> "Sample":
        if not isinstance(tally, Known):
            batch = jnp.broadcast_shapes(s.shape[:-2], tally.shape)
            tally = jnp.where(checks.in_range("count", tally), tally, jnp.nan)
            s, tally = jnp.broadcast_to(s, batch + s.shape[-2:]), jnp.broadcast_to(tally, batch)
        return cls(s, None, tally, True)

    @property
    def snapshots(self) -> Inexact[Array, "*batch K N"]:
        """Rows whose mean x x^H is S."""
        if self.is_matrix:
            raise ValueError("this estimator reads the snapshots; call it on them, not on a matrix")
        if self.weights is None:
            return self.data
        return linalg.scaled(self.data, root(self.weights)[..., None])

    def count(self, user: str) -> Float[Array, "*batch"]:
        """K, for a `user` that cannot do without it."""
        if (count := counted(self.tally)) is None:
            raise ValueError(f"{user} needs the number of snapshots: pass from_matrix(S, count=K)")
        return jnp.broadcast_to(jnp.asarray(count, self.data.real.dtype), self.data.shape[:-2])

    def shares(self) -> Float[Array, "*batch K"]:
        """The weights, which are all 1 where none were given."""
        return jnp.ones_like(self.snapshots.real[..., 0]) if self.weights is None else self.weights

    def matrix(self) -> Inexact[Array, "*batch N N"]:
        """S, in plain JAX."""
        if self.is_matrix:
            return self.data
        checks.check_matrix_fits(x := self.data)
        weighted = linalg.scaled(x, self.shares()[..., None] / x.shape[-2])
        return linalg.matmul(weighted.mT, x.conj())
