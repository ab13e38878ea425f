"""The projection with no parameter to tune."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

from jaxcov import linalg, rules
from jaxcov.autodiff import power_of_two
from jaxcov.covariance import Covariance
from jaxcov.estimators.base import Estimator, Parameter
from jaxcov.estimators.structured import FNE, floored
from jaxcov.spectrum import WEAK, Spectrum


class AutoFNE(Estimator):
    """`FNE` with its bounds chosen from the snapshots: the floor by cross-validated likelihood,
    and the ceiling at the top eigenvalue.

    Scaling the data scales the estimate. `sigma2`, if the noise power is known, is a lower bound
    on the floor. With nothing but zeros and no `sigma2`, the estimate is I.
    """

    sigma2: Parameter | None = None

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        d = spectrum.values[..., -spectrum.vectors.shape[-2] :]
        empty = d[..., -1] == 0
        size = power_of_two(d[..., -1])
        d = jnp.where(empty[..., None], 1, d / size[..., None])
        least = float(jnp.finfo(d.dtype).eps) * (WEAK if spectrum.is_low_rank else 1)
        k, n = _support(jax.lax.stop_gradient(spectrum.snapshots))
        floor = size * rules.validated_floor(d, k, n, least)
        if self.sigma2 is None:
            return floored(spectrum, jnp.where(empty, 1, floor))
        floors = jnp.broadcast_arrays(jnp.where(empty, 0, floor), self._power("sigma2", spectrum))
        return floored(spectrum, jnp.maximum(*floors))

    def choose(self, x: Inexact[ArrayLike, "*batch K N"]) -> FNE:
        """The `FNE` that gives the same estimate for `x`: its sigma2 and kappa are the choice."""
        eigenvalues = self(x).eigenvalues
        return FNE(eigenvalues[..., 0], eigenvalues[..., -1] / eigenvalues[..., 0])


def _support(x: Inexact[Array, "*batch K N"]) -> tuple[Float[Array, "*batch"], ...]:
    """How many distinct non-zero snapshots, and how many live channels, there are.

    A repeat or a dead channel is predicted perfectly when held out, which would sink the floor.
    """
    generic = jnp.sin(jnp.arange(1, x.shape[-1] + 1, dtype=x.real.dtype) ** 1.5)
    marks = abs(linalg.scaled(x.real + 0.618 * x.imag, generic).sum(-1))
    if (k := x.shape[-2]) <= 128:  # comparing all pairs beats XLA's sort
        columns = jnp.moveaxis(marks, -1, 0)
        earlier = jnp.tri(k, k, -1, dtype=bool).reshape(k, k, *[1] * (marks.ndim - 1))
        repeated = (earlier & (columns[:, None] == columns[None])).any(1)
        snapshots = ((columns > 0) & ~repeated).sum(0)
    else:
        snapshots = (jnp.diff(jnp.sort(marks), prepend=0.0) > 0).sum(-1)
    channels = (x != 0).any(-2).sum(-1)
    return tuple(jnp.maximum(count, 1).astype(marks.dtype) for count in (snapshots, channels))
