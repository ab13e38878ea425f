"""The eigendecomposition of a sample covariance, kept beside the data that it came from."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from jaxcov import linalg, rounding
from jaxcov._autodiff.arithmetic import divide, power_of_two
from jaxcov._autodiff.second_order import with_curvature
from jaxcov._core.gram import WEAK_RATIO, orthonormal_basis
from jaxcov._core.sample import Sample

Snapshots = Inexact[Array, "*batch K N"]
Basis = Inexact[Array, "*batch min(K,N) N"]
Values = Float[Array, "*batch N"]

# The unit stays this many factors of two inside the square root of the floats' range, which leaves
# room for a sigma2 that is far from the data.
UNIT_HEADROOM_BITS = 4
# In units of the least normal number: an estimate's eigenvalue under the first has lost too much to
# underflow, and the second stands for a power that has underflowed wholly.
MIN_POWER_TINIES = 100
UNDERFLOW_MARK_TINIES = 8


class _Factors(NamedTuple):
    """dS / unit = H + H^H, with H = gain * sum y x^H. Only the rows y depend on the tangent."""

    fixed: Snapshots
    moving: Snapshots
    gain: Float[Array, "*batch"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Spectrum:
    """S = unit * sum_i values_i u_i u_i^H.

    Only `sample`, `values` and `images` carry derivatives, and the last two only the first.

    Attributes:
        sample: What S was made from.
        unit: A power of two near the top eigenvalue. In it, squares and inverses stay within
            single precision's range.
        values: All N eigenvalues, ascending. They are negative only for a matrix that was given so.
        vectors: The eigenvectors u_i, as rows. For K < N there are only K, those of the K largest
            values, and a row is zero where the snapshots are linearly dependent.
        images: Zeros, whose tangent has the rows H u_i, where dS / unit = H + H^H. All that an
            estimate's derivative needs of the sample comes through these and the values. So a
            gradient goes back over the snapshots once, however often the estimate is used.
    """

    sample: Sample
    unit: Float[Array, "*batch"]
    values: Values
    vectors: Basis
    images: Basis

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
        return rounding.resolution(self.basis_size, self.values.dtype)

    @property
    def zero_level(self) -> Float[Array, "*batch 1"]:
        """The values up to this may be only rounding error."""
        has_second_pass = self.is_low_rank and self.values.dtype == jnp.float32  # see gram.py
        return self.resolution * (WEAK_RATIO if has_second_pass else 1) * self.values[..., -1:]

    def resolved(self) -> Values:
        """The values, with those that may be only rounding error set to zero."""
        return jnp.where(self.values <= self.zero_level, 0, self.values)

    def is_underflowed(self, values: Values) -> Bool[Array, "*batch 1"]:
        """Whether an estimate's ascending `values` rest on squares that have underflowed."""
        least = jnp.where(values[..., :1] == 0, values[..., -1:], values[..., :1])
        min_power = MIN_POWER_TINIES * float(jnp.finfo(values.dtype).tiny)
        unit = jnp.broadcast_to(self.unit[..., None], least.shape)
        return (least > 0) & (least < min_power / unit)

    def normalised(self, x: Snapshots) -> Snapshots:
        """Snapshots x, or their tangent, scaled so that the sum of their x x^H is S / unit."""
        return linalg.scaled(x, jax.lax.rsqrt(self.unit * x.shape[-2])[..., None, None])

    def outside(self) -> Snapshots:
        """The snapshots' parts in the null space, which only dropped ones have."""
        snapshots = self.sample.data
        return snapshots - linalg.combine(linalg.inner(snapshots, self.vectors), self.vectors)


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
        values = values / row_count
        values = jnp.maximum(values, underflow_mark(values[..., -1], snapshots)[..., None])

    max_unit = 2.0 ** (jnp.finfo(values.dtype).maxexp // 2 - UNIT_HEADROOM_BITS)
    unit = jnp.clip(power_of_two(values[..., -1]), 1 / max_unit, max_unit)
    values = values / unit[..., None]

    if is_low_rank:  # the Gram matrix's eigenvectors say how to combine the snapshots
        mixing = linalg.scaled(vectors.conj(), jax.lax.rsqrt(unit * row_count)[..., None, None])
        values, vectors = orthonormal_basis(values, linalg.combine(mixing, snapshots))
        values = _with_null_space(values, dimension)

    return with_derivatives(sample, unit, values, vectors)


def with_derivatives(
    sample: Sample, unit: Float[Array, "*batch"], values: Values, vectors: Basis
) -> Spectrum:
    """A constant decomposition of the sample, with derivatives for its values and images."""
    # Not zeros_like: under vmap, JAX needs a value to be mapped wherever its tangent is.
    images = jnp.where(False, vectors, 0)
    constant = Spectrum(sample, unit, values, vectors, images)
    values, images = with_curvature(_values_and_images, model=None)(constant)
    return dataclasses.replace(constant, values=values, images=images)


def underflow_mark(top_power: Float[Array, "*batch"], snapshots: Snapshots) -> Array:
    """A tiny power where the snapshots' squares have all underflowed, and 0 elsewhere.

    As their power, it keeps them from passing for an empty window.
    """

    def marks(zeros: Array) -> Array:
        is_lost = (top_power <= 0) & (snapshots != 0).any((-2, -1))
        return jnp.where(is_lost, UNDERFLOW_MARK_TINIES * float(jnp.finfo(zeros.dtype).tiny), zeros)

    return linalg.if_needed((top_power <= 0).any(), marks, jnp.zeros_like(top_power))


def with_underflow_mark(
    matrix: Inexact[Array, "*batch N N"], snapshots: Snapshots
) -> Inexact[Array, "*batch N N"]:
    """A sum of the snapshots' products, with their `underflow_mark` on its diagonal."""
    mark = underflow_mark(jnp.diagonal(matrix, 0, -2, -1).real.max(-1), snapshots)
    identity = jnp.eye(matrix.shape[-1], dtype=matrix.dtype)
    return matrix + linalg.scaled(identity, mark[..., None, None])


def _with_null_space(values: Float[Array, "*batch R"], dimension: int) -> Values:
    """Puts zeros in front, to make `dimension` values."""
    batch_padding = [(0, 0) for _ in values.shape[:-1]]
    return jnp.pad(values, [*batch_padding, (dimension - values.shape[-1], 0)])


@jax.custom_jvp
def _values_and_images(spectrum: Spectrum) -> tuple[Values, Basis]:
    return spectrum.values, spectrum.images


@_values_and_images.defjvp
def _values_and_images_jvp(
    primals: tuple[Spectrum], tangents: tuple[Spectrum]
) -> tuple[tuple[Values, Basis], tuple[Values, Basis]]:
    (spectrum,) = primals
    sample_tangent = tangents[0].sample
    factors = _factors(spectrum, sample_tangent)
    images, values_tangent = _spectrum_change(
        factors.fixed, spectrum.vectors, factors.gain, factors.moving
    )
    values_tangent = _with_null_space(values_tangent, spectrum.values.shape[-1])

    if spectrum.is_low_rank and sample_tangent.weights is not None:
        # A dropped snapshot that gains weight raises the null space's trace, which its zeros share.
        outside_energies = linalg.squared(spectrum.normalised(spectrum.outside())).sum(-1)
        trace_tangent = (sample_tangent.weights * outside_energies).sum(-1, keepdims=True)
        in_null_space = (spectrum.values == 0).astype(values_tangent.dtype)
        null_shares = divide(in_null_space, in_null_space.sum(-1, keepdims=True))
        values_tangent += trace_tangent * null_shares
    return (spectrum.values, spectrum.images), (values_tangent, images)


def _factors(spectrum: Spectrum, tangent: Sample) -> _Factors:
    """The change in S for the sample's `tangent`, as rows, so that no N x N matrix is formed.

    For K < N the fixed rows stand for their parts inside the basis, and the null space's own
    change is left out.
    """
    sample = spectrum.sample
    row_count = sample.data.shape[-2]
    if sample.is_matrix:  # H is half of dS, column by column
        identity = jnp.eye(row_count, dtype=sample.data.dtype)
        identity = jax.lax.expand_dims(identity, range(spectrum.unit.ndim))
        return _Factors(identity, linalg.hermitian_part(tangent.data).mT, 0.5 / spectrum.unit)

    gain = 1 / (spectrum.unit * row_count)
    if sample.weights is None or tangent.weights is None:
        return _Factors(sample.data, tangent.data, gain)

    # d(w x x^H) has y = w dx + x dw / 2. As the fixed row loses its part outside the basis,
    # the moving row takes that part twice.
    reach = sample.data + spectrum.outside() if spectrum.is_low_rank else sample.data
    by_snapshots = linalg.scaled(tangent.data, sample.weights[..., None])
    by_weights = linalg.scaled(reach, tangent.weights[..., None] / 2)
    return _Factors(sample.data, by_snapshots + by_weights, gain)


@linalg.operation(linear=1)
def _spectrum_change(
    fixed: Snapshots,
    vectors: Inexact[Array, "*batch R N"],
    gain: Float[Array, "*batch"],
    moving: Snapshots,
) -> tuple[Inexact[Array, "*batch R N"], Float[Array, "*batch R"]]:
    """The images H u_j, and the change in each eigenvalue, which is u_j^H (H + H^H) u_j."""
    fixed_in_basis = linalg.scaled(linalg.inner(fixed, vectors), gain[..., None, None])
    images = linalg.matmul(fixed_in_basis.mT.conj(), moving)
    return images, 2 * (images * vectors.conj()).real.sum(-1)
