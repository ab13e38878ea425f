"""What an estimate is made from: snapshots, perhaps weighted, or their covariance matrix."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jaxcov import checks, linalg
from jaxcov._autodiff.arithmetic import divide, nan_where, root


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Known:
    """A count of snapshots that stays a Python integer under `jit`; None if none was given."""

    count: int | None


# The count of snapshots as a pytree holds it, and as a user sees it.
Tally = Known | Float[Array, "*batch"]
Count = int | Float[Array, "*batch"] | None


def counted(tally: Tally) -> Count:
    return tally.count if isinstance(tally, Known) else tally


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Sample:
    """The source of a sample covariance S. Its arrays all have the same batch shape.

    Attributes:
        data: The snapshots x as rows, for S = mean of w x x^H. If `is_matrix`, S itself.
        weights: The w, of mean 1 or all zero. None for equal weights.
        tally: K, the number of snapshots.
        is_matrix: Whether `data` is S.
    """

    data: Inexact[Array, "*batch K N"]
    weights: Float[Array, "*batch K"] | None
    tally: Tally
    is_matrix: bool = dataclasses.field(default=False, metadata={"static": True})

    @classmethod
    def of_snapshots(
        cls, x: Inexact[Array, "... K N"], weights: Float[Array, "... K"] | None = None
    ) -> "Sample":
        """Unequal weights w count as (sum w)^2 / sum w^2 snapshots x: Kish's effective size."""
        if weights is None:
            return cls(x, weights=None, tally=Known(x.shape[-2]))
        shape = jnp.broadcast_shapes(x.shape[:-1], weights.shape)
        x = jnp.broadcast_to(x, (*shape, x.shape[-1]))
        weights = jnp.broadcast_to(weights, shape)

        # A dropped snapshot keeps its finite entries, for the derivative in its weight.
        x = jnp.where((weights == 0)[..., None] & ~jnp.isfinite(x), 0, x)
        weights = nan_where(~checks.in_range("weights", weights), weights)
        # With the largest at 1, their squares cannot overflow.
        weights = divide(weights, jax.lax.stop_gradient(weights.max(-1, keepdims=True)))
        effective_count = divide(weights.sum(-1) ** 2, (weights * weights).sum(-1))
        return cls(x, divide(weights, weights.mean(-1, keepdims=True)), effective_count)

    @classmethod
    def of_matrix(cls, matrices: Inexact[Array, "... N N"], tally: Tally) -> "Sample":
        if not isinstance(tally, Known):
            batch = jnp.broadcast_shapes(matrices.shape[:-2], tally.shape)
            tally = nan_where(~checks.in_range("count", tally), tally)
            matrices = jnp.broadcast_to(matrices, batch + matrices.shape[-2:])
            tally = jnp.broadcast_to(tally, batch)
        return cls(matrices, weights=None, tally=tally, is_matrix=True)

    @property
    def snapshots(self) -> Inexact[Array, "*batch K N"]:
        """Rows whose plain mean of x x^H is S: the weights are folded in."""
        if self.is_matrix:
            raise ValueError("this estimator reads the snapshots; call it on them, not on a matrix")
        if self.weights is None:
            return self.data
        return linalg.scaled(self.data, root(self.weights)[..., None])

    def count(self, user: str) -> Float[Array, "*batch"]:
        """K, for an estimator that cannot do without it. The error names it as `user`."""
        count = counted(self.tally)
        if count is None:
            raise ValueError(f"{user} needs the number of snapshots: pass from_matrix(S, count=K)")
        return jnp.broadcast_to(jnp.asarray(count, self.data.real.dtype), self.data.shape[:-2])

    def shares(self) -> Float[Array, "*batch K"]:
        """The weights, which are all 1 where none were given."""
        if self.weights is None:
            return jnp.ones_like(self.snapshots.real[..., 0])
        return self.weights

    def matrix(self) -> Inexact[Array, "*batch N N"]:
        """S."""
        if self.is_matrix:
            return self.data
        checks.check_matrix_fits(self.data)
        snapshot_count = self.data.shape[-2]
        if self.weights is None:
            return linalg.outer(self.data) / snapshot_count
        weighted = linalg.scaled(self.data, self.shares()[..., None] / snapshot_count)
        return linalg.matmul(weighted.mT, self.data.conj())
