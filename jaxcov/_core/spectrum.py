"""The eigendecomposition of a sample covariance, kept beside the data that it came from."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jaxcov import linalg
from jaxcov._autodiff.arithmetic import divide, power_of_two, reciprocal
from jaxcov._autodiff.second_order import with_curvature
from jaxcov._core.sample import Sample

WEAK = 1e-4  # in single precision, eigenvalues this far below the top get a second pass


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Spectrum:
    """S = unit * sum_i values_i u_i u_i^H.

    Only `sample` and `values` carry derivatives, and `values` only the first. For K < N snapshots
    `vectors` has K rows, those of the K largest values, and a row is zero where the snapshots are
    linearly dependent. Values are negative only for a matrix that was given so.
    """

    sample: Sample
    unit: Float[Array, "*batch"]  # keeps squares and inverses within single precision's range
    values: Float[Array, "*batch N"]  # ascending
    vectors: Inexact[Array, "*batch min(K,N) N"]

    @property
    def snapshots(self) -> Inexact[Array, "*batch K N"]:
        return self.sample.snapshots

    @property
    def is_low_rank(self) -> bool:
        return self.vectors.shape[-2] < self.vectors.shape[-1]

    @property
    def resolution(self) -> float:
        return linalg.resolution(self.vectors.shape[-2], self.values)

    def resolved(self) -> Float[Array, "*batch N"]:
        """The values, with those that are only rounding error set to zero."""
        return jnp.where(self.values <= self.resolution * self.values[..., -1:], 0, self.values)

    def normalised(self, x: Inexact[Array, "*batch K N"]) -> Inexact[Array, "*batch K N"]:
        """Snapshots, or their tangent, scaled so that the sum of their x x^H is S / unit."""
        return linalg.scaled(x, jax.lax.rsqrt(self.unit * x.shape[-2])[..., None, None])

    def outside(self) -> Inexact[Array, "*batch K N"]:
        """The normalised snapshots' parts in the null space, which only dropped ones have."""
        x = self.normalised(self.sample.data)
        return x - linalg.combine(linalg.inner(x, self.vectors), self.vectors)

    def factors(self, moved: Sample) -> tuple[Array, Array]:
        """Rows x and y with dS / unit = sum (x y^H + y x^H), for the sample's tangent `moved`.

        For K < N the rows x stand for their parts inside the basis, and the null space's own
        change is left out.
        """
        sample = self.sample
        if sample.is_matrix:
            change = linalg.scaled(
                linalg.hermitian_part(moved.data), 0.5 / self.unit[..., None, None]
            )
            return self.vectors, linalg.matmul(self.vectors, change.mT)
        x, y = self.normalised(sample.data), self.normalised(moved.data)
        if sample.weights is None or moved.weights is None:
            return x, y
        reach = x + self.outside() if self.is_low_rank else x
        weights, change = sample.weights[..., None], moved.weights[..., None]
        return x, linalg.scaled(y, weights) + linalg.scaled(reach, change / 2)


def decompose(sample: Sample | Inexact[Array, "*batch K N"]) -> Spectrum:
    """For K < N this decomposes the K x K Gram matrix, and nothing of size N x N is formed."""
    sample = sample if isinstance(sample, Sample) else Sample.of_snapshots(sample)
    k, n = sample.data.shape[-2:]
    if sample.is_matrix:
        d, vectors = linalg.eigh(jax.lax.stop_gradient(sample.data))
    else:
        fixed = jax.lax.stop_gradient(sample).snapshots
        d, vectors = linalg.eigh(linalg.gram(fixed)) if k < n else linalg.principal(fixed)
        d = jnp.maximum(d / k, 0)
    reach = 2.0 ** (jnp.finfo(d.dtype).maxexp // 2 - 4)  # leaves room for a far-off sigma2
    unit = jnp.clip(power_of_two(d[..., -1]), 1 / reach, reach)
    d = d / unit[..., None]
    if k < n:
        turn = linalg.scaled(vectors.conj(), jax.lax.rsqrt(unit * k)[..., None, None])
        d, vectors = _basis(d, linalg.combine(turn, fixed))
        d = jnp.pad(d, [(0, 0)] * (d.ndim - 1) + [(n - k, 0)])
    values = with_curvature(_values, None)(Spectrum(sample, unit, d, vectors))
    return Spectrum(sample, unit, values, vectors)


def _basis(d: Array, rows: Array) -> tuple[Array, Array]:
    """Eigenvalues and orthonormal rows, from nearly orthogonal rows whose squared lengths are d.

    The rows' own Gram matrix is accurate entry by entry, so the corrections are worked out on it.
    """
    overlaps = linalg.gram(rows)
    noise = linalg.resolution(d.shape[-1], d) / 8 * d[..., -1:]
    if d.dtype == jnp.float32:
        blurred = d[..., :1] < 100 * noise
        weak = blurred & (d < WEAK * d[..., -1:])
        mixing = _purifier(overlaps, ~weak)
        d, mixing = linalg.if_needed(weak.any(), _refine, (d, mixing), overlaps, weak)
        noise = jnp.where(blurred, WEAK * noise, noise)
    else:
        mixing = _purifier(overlaps, d > noise)
    squares = (linalg.combine(mixing, overlaps) * mixing.conj()).real.sum(-1)
    live = (d > noise) & (squares > 0)
    mixing = linalg.scaled(mixing, jnp.where(live, jax.lax.rsqrt(squares), 0)[..., None])
    return jnp.where(d <= noise, 0, d), linalg.combine(mixing, rows)


def _purifier(overlaps: Array, sources: Array) -> Array:
    """Forming the Gram matrix leaks a little of each strong direction into the weaker ones.

    This is one Gram-Schmidt step, from the strongest down, to take out what leaked from `sources`.
    """
    lengths = jnp.diagonal(overlaps, axis1=-2, axis2=-1).real
    weights = jnp.where(sources, reciprocal(lengths), 0)[..., None, :]
    identity = jnp.broadcast_to(jnp.eye(overlaps.shape[-1], dtype=overlaps.dtype), overlaps.shape)
    return identity - linalg.scaled(jnp.triu(overlaps, 1), weights)


@jax.jit
def _refine(d: Array, mixing: Array, overlaps: Array, weak: Array) -> tuple[Array, Array]:
    """Decomposes the weak rows again on their own, which resolves 40 dB more."""
    rest = jnp.where(weak[..., None], mixing, 0)
    fine, turn = linalg.eigh(linalg.inner(linalg.combine(rest, overlaps), rest))
    # The strong rows' places give zeros, which come first; this moves them behind the weak ones.
    order = jnp.cumsum(weak, -1) - 1 + (~weak).sum(-1, keepdims=True)
    turned = linalg.combine(jnp.take_along_axis(turn, order[..., None], -2).conj(), rest)
    fine = jnp.minimum(jnp.take_along_axis(fine, order, -1), WEAK * d[..., -1:])
    return jnp.where(weak, fine, d), jnp.where(weak[..., None], turned, mixing)


@jax.custom_jvp
def _values(spectrum: Spectrum) -> Array:
    return spectrum.values


@_values.defjvp
def _(primals: tuple[Spectrum], tangents: Any) -> tuple[Array, Array]:
    (spectrum,), moved = primals, tangents[0].sample
    x, y = spectrum.factors(moved)
    along = linalg.inner(x, spectrum.vectors)
    dd = 2 * (along.conj() * linalg.matmul(y, spectrum.vectors.mT.conj())).real.sum(-2)
    missing = spectrum.values.shape[-1] - dd.shape[-1]
    dd = jnp.pad(dd, [(0, 0)] * (dd.ndim - 1) + [(missing, 0)])
    if spectrum.is_low_rank and moved.weights is not None:
        # A dropped snapshot that gains weight raises the null space's trace.
        gained = (moved.weights * linalg.squared(spectrum.outside()).sum(-1)).sum(-1, keepdims=True)
        null = (spectrum.values == 0).astype(dd.dtype)
        dd += gained * divide(null, null.sum(-1, keepdims=True))
    return spectrum.values, dd
