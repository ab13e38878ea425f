"""The eigendecomposition of a sample covariance, kept beside the data that it came from."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jaxcov import linalg
from jaxcov._autodiff.arithmetic import divide, power_of_two
from jaxcov._autodiff.second_order import with_curvature
from jaxcov._core.gram import orthonormal_basis
from jaxcov._core.sample import Sample

Snapshots = Inexact[Array, "*batch K N"]
Values = Float[Array, "*batch N"]

# The unit stays this many factors of two inside the square root of the floats' range, which leaves
# room for a sigma2 that is far from the data.
UNIT_HEADROOM_BITS = 4


class Factors(NamedTuple):
    """Rows x and y with dS / unit = sum (x y^H + y x^H). Only y depends on the tangent."""

    fixed: Snapshots
    moving: Snapshots


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Spectrum:
    """S = unit * sum_i values_i u_i u_i^H.

    Only `sample` and `values` carry derivatives, and `values` only the first.

    Attributes:
        sample: What S was made from.
        unit: A power of two near the top eigenvalue. In it, squares and inverses stay within
            single precision's range.
        values: All N eigenvalues, ascending. They are negative only for a matrix that was given so.
        vectors: The eigenvectors u_i, as rows. For K < N there are only K, those of the K largest
            values, and a row is zero where the snapshots are linearly dependent.
    """

    sample: Sample
    unit: Float[Array, "*batch"]
    values: Values
    vectors: Inexact[Array, "*batch min(K,N) N"]

    @property
    def snapshots(self) -> Snapshots:
        return self.sample.snapshots

    @property
    def basis_size(self) -> int:
        """How many eigenvectors are held: min(K, N)."""
        return self.vectors.shape[-2]

    @property
    def is_low_rank(self) -> bool:
        """Whether K < N, so that the vectors leave out a null space."""
        return self.basis_size < self.vectors.shape[-1]

    @property
    def resolution(self) -> float:
        """The rounding error of the values, as a fraction of the largest."""
        return linalg.resolution(self.basis_size, self.values)

    def resolved(self) -> Values:
        """The values, with those that are only rounding error set to zero."""
        return jnp.where(self.values <= self.resolution * self.values[..., -1:], 0, self.values)

    def normalised(self, x: Snapshots) -> Snapshots:
        """Snapshots x, or their tangent, scaled so that the sum of their x x^H is S / unit."""
        return linalg.scaled(x, jax.lax.rsqrt(self.unit * x.shape[-2])[..., None, None])

    def outside(self) -> Snapshots:
        """The normalised snapshots' parts in the null space, which only dropped ones have."""
        snapshots = self.normalised(self.sample.data)
        return snapshots - linalg.combine(linalg.inner(snapshots, self.vectors), self.vectors)

    def factors(self, tangent: Sample) -> Factors:
        """The change in S for the sample's `tangent`, as rows, so that no N x N matrix is formed.

        For K < N the fixed rows stand for their parts inside the basis, and the null space's own
        change is left out.
        """
        sample = self.sample
        if sample.is_matrix:
            change = linalg.hermitian_part(tangent.data)
            half_change = linalg.scaled(change, 0.5 / self.unit[..., None, None])
            return Factors(self.vectors, linalg.matmul(self.vectors, half_change.mT))

        snapshots = self.normalised(sample.data)
        snapshots_tangent = self.normalised(tangent.data)
        if sample.weights is None or tangent.weights is None:
            return Factors(snapshots, snapshots_tangent)

        # d(w x x^H) has y = w dx + x dw / 2. As the fixed row loses its part outside the basis,
        # the moving row takes that part twice.
        reach = snapshots + self.outside() if self.is_low_rank else snapshots
        weights = sample.weights[..., None]
        weights_tangent = tangent.weights[..., None]
        by_snapshots = linalg.scaled(snapshots_tangent, weights)
        by_weights = linalg.scaled(reach, weights_tangent / 2)
        return Factors(snapshots, by_snapshots + by_weights)


def decompose(sample: Sample | Snapshots) -> Spectrum:
    """The spectrum of a sample, or of plain snapshots.

    For K < N this decomposes the K x K Gram matrix, and nothing of size N x N is formed.
    """
    if not isinstance(sample, Sample):
        sample = Sample.of_snapshots(sample)
    row_count, dimension = sample.data.shape[-2:]
    is_low_rank = row_count < dimension

    if sample.is_matrix:
        values, vectors = linalg.eigh(jax.lax.stop_gradient(sample.data))
    else:
        snapshots = jax.lax.stop_gradient(sample).snapshots
        if is_low_rank:
            values, vectors = linalg.eigh(linalg.gram(snapshots))
        else:
            values, vectors = linalg.principal(snapshots)
        values = jnp.maximum(values / row_count, 0)

    max_unit = 2.0 ** (jnp.finfo(values.dtype).maxexp // 2 - UNIT_HEADROOM_BITS)
    unit = jnp.clip(power_of_two(values[..., -1]), 1 / max_unit, max_unit)
    values = values / unit[..., None]

    if is_low_rank:  # the Gram matrix's eigenvectors say how to combine the snapshots
        mixing = linalg.scaled(vectors.conj(), jax.lax.rsqrt(unit * row_count)[..., None, None])
        values, vectors = orthonormal_basis(values, linalg.combine(mixing, snapshots))
        values = _with_null_space(values, dimension)

    # So far all is constant. This gives the values their derivative in the sample.
    values = with_curvature(_values, model=None)(Spectrum(sample, unit, values, vectors))
    return Spectrum(sample, unit, values, vectors)


def _with_null_space(values: Float[Array, "*batch R"], dimension: int) -> Values:
    """Puts zeros in front, to make `dimension` values."""
    batch_padding = [(0, 0) for _ in values.shape[:-1]]
    return jnp.pad(values, [*batch_padding, (dimension - values.shape[-1], 0)])


@jax.custom_jvp
def _values(spectrum: Spectrum) -> Values:
    return spectrum.values


@_values.defjvp
def _values_jvp(primals: tuple[Spectrum], tangents: tuple[Spectrum]) -> tuple[Values, Values]:
    """Eigenvalue i changes by u_i^H dS u_i."""
    (spectrum,) = primals
    sample_tangent = tangents[0].sample
    factors = spectrum.factors(sample_tangent)
    fixed = linalg.inner(factors.fixed, spectrum.vectors).conj()
    moving = linalg.matmul(factors.moving, spectrum.vectors.mT.conj())
    tangent = 2 * (fixed * moving).real.sum(-2)
    tangent = _with_null_space(tangent, spectrum.values.shape[-1])

    if spectrum.is_low_rank and sample_tangent.weights is not None:
        # A dropped snapshot that gains weight raises the null space's trace, which its zeros share.
        outside_energies = linalg.squared(spectrum.outside()).sum(-1)
        trace_tangent = (sample_tangent.weights * outside_energies).sum(-1, keepdims=True)
        in_null_space = (spectrum.values == 0).astype(tangent.dtype)
        tangent += trace_tangent * divide(in_null_space, in_null_space.sum(-1, keepdims=True))
    return spectrum.values, tangent
