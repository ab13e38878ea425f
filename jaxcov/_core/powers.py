"""Powers of an estimate M, applied to rows, with their first derivatives.

M^p has the sample's eigenvectors, and the eigenvalues f = l^p in place of M's l and the sample's d.
So its tangent follows the rule in _autodiff/derivative.py, with the ratios

    (f_i - f_j) / (d_i - d_j)  =  (f_i - f_j) / (l_i - l_j)  *  (l_i - l_j) / (d_i - d_j).

Tangents pass only through `linalg.matmul` and operations that are declared linear, as JAX can
transpose no other.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Inexact

from jaxcov import linalg
from jaxcov._autodiff import derivative
from jaxcov._autodiff.arithmetic import divide, power_of_two, reciprocal
from jaxcov._autodiff.markers import first_order_only
from jaxcov._autodiff.moves import nonzero_moves
from jaxcov._core.spectrum import Spectrum

Values = Float[Array, "*batch N"]
Pairs = Float[Array, "*batch N N"]
Matrices = Inexact[Array, "*batch N N"]
Rows = Inexact[Array, "... A N"]
Basis = Inexact[Array, "*batch R N"]

# The only exponents p that this module knows.
ITSELF = 1.0
INVERSE = -1.0
INVERSE_ROOT = -0.5


class Bounds(NamedTuple):
    sigma2: Float[Array, "*batch"]  # in the spectrum's unit
    kappa: Float[Array, "*batch"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    """M: the spectrum's eigenvectors with other eigenvalues.

    Attributes:
        spectrum: The sample's decomposition.
        values: M's eigenvalues, in the spectrum's unit and order.
        slopes: The rate at which each follows its own sample eigenvalue.
        bounds: Given where M is the projection under them, and so has second derivatives.
        likelihood: Whether that projection is CML's and not FNE's.
        is_ascending: False where the rule may have changed the eigenvalues' order.
    """

    spectrum: Spectrum
    values: Values
    slopes: Values
    bounds: Bounds | None
    likelihood: bool = dataclasses.field(metadata={"static": True})
    is_ascending: bool = dataclasses.field(default=True, metadata={"static": True})


def eigenvalues(estimate: Estimate) -> Values:
    return estimate.values * estimate.spectrum.unit[..., None]


def logdet(estimate: Estimate) -> Float[Array, "*batch"]:
    """The sum of the logarithms of the eigenvalues that are not zero."""
    is_zero = estimate.values == 0
    logs = jnp.log(jnp.where(is_zero, 1, estimate.values))
    logs += jnp.log(estimate.spectrum.unit)[..., None]
    return jnp.where(is_zero, 0, logs).sum(-1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def apply(exponent: float, estimate: Estimate, rows: Rows) -> Rows:
    """M ** exponent times each row."""
    return _multiply(exponent, first_order_only(estimate), rows)


@functools.partial(apply.defjvp, symbolic_zeros=True)
def _apply_jvp(
    exponent: float, primals: tuple[Estimate, Rows], tangents: tuple[Estimate, Rows]
) -> tuple[Rows, Rows]:
    estimate, rows = first_order_only(primals)
    estimate_tangent, rows_tangent = tangents
    estimate_moves = bool(nonzero_moves(jax.tree.leaves(estimate_tangent)))
    estimate_tangent = jax.tree.map(_instantiated, estimate_tangent, estimate)
    # The rows may have more batch axes than the estimate.
    missing_axes = range(rows.ndim - estimate.spectrum.vectors.ndim)
    estimate, estimate_tangent = jax.tree.map(
        lambda leaf: jax.lax.expand_dims(leaf, missing_axes), (estimate, estimate_tangent)
    )

    result = _multiply(exponent, estimate, rows)
    changes = []
    if nonzero_moves([rows_tangent]):
        changes.append(_multiply(exponent, estimate, rows_tangent))
    if estimate_moves:
        changes.append(_multiply_by_tangent(exponent, estimate, estimate_tangent, rows))
    return result, functools.reduce(jnp.add, changes) if changes else jnp.zeros_like(result)


def _instantiated(tangent: Array | SymbolicZero, primal: Array) -> Array:
    return jnp.zeros_like(primal) if isinstance(tangent, SymbolicZero) else tangent


@jax.custom_jvp
def matrix(estimate: Estimate) -> Matrices:
    estimate = first_order_only(estimate)
    spectrum = estimate.spectrum
    if spectrum.is_low_rank and not estimate.is_ascending:  # the null space need not be the floor
        identity = jnp.eye(spectrum.values.shape[-1], dtype=spectrum.vectors.dtype)
        rows = jax.lax.broadcast_to_rank(identity, spectrum.vectors.ndim)
        return linalg.hermitian_part(_multiply(ITSELF, estimate, rows).mT)
    return linalg.rebuild(eigenvalues(estimate), spectrum.vectors)


@matrix.defjvp
def _matrix_jvp(primals: tuple[Estimate], tangents: tuple[Estimate]) -> tuple[Matrices, Matrices]:
    estimate = first_order_only(primals[0])
    result = matrix(estimate)
    identity = jnp.broadcast_to(jnp.eye(result.shape[-1], dtype=result.dtype), result.shape)
    columns = _multiply_by_tangent(ITSELF, estimate, tangents[0], identity)
    return result, columns.mT


@jax.custom_jvp
def quadratic(estimate: Estimate, rows: Rows) -> Float[Array, "... A"]:
    """v^H M^-1 v for each row v, as a sum of squares."""
    if estimate.spectrum.is_low_rank:
        return _whitened_energy(estimate, rows)
    estimate = first_order_only(estimate)
    gains = _raised_to(eigenvalues(estimate), INVERSE_ROOT)
    return linalg.power(rows, estimate.spectrum.vectors, gains)


@quadratic.defjvp
def _quadratic_jvp(
    primals: tuple[Estimate, Rows], tangents: tuple[Estimate, Rows]
) -> tuple[Array, Array]:
    return jax.jvp(_whitened_energy, primals, tangents)


def _whitened_energy(estimate: Estimate, rows: Rows) -> Float[Array, "... A"]:
    return linalg.squared(apply(INVERSE_ROOT, estimate, rows)).sum(-1)


def _raised_to(values: Values, exponent: float) -> Values:
    """values ** exponent, with 0 for 0, as in the pseudo-inverse."""
    if exponent == ITSELF:
        return values
    if exponent == INVERSE:
        return reciprocal(values)
    return reciprocal(jnp.sqrt(values))


def _multiply(exponent: float, estimate: Estimate, rows: Rows) -> Rows:
    spectrum = estimate.spectrum
    vectors = spectrum.vectors.astype(rows.dtype)
    gains = _raised_to(eigenvalues(estimate), exponent)
    if not spectrum.is_low_rank:
        return linalg.filtered(vectors, gains, rows)
    # Every direction gets the floor's gain, and those in the basis get the difference on top.
    floor_gain = gains[..., :1]
    everywhere = linalg.scaled(rows, floor_gain[..., None])
    extra_gains = gains[..., -spectrum.basis_size :] - floor_gain
    return everywhere + linalg.filtered(vectors, extra_gains, rows)


def _inner_with_tangent(rows: Rows, vectors: Basis) -> Inexact[Array, "... A R"]:
    return linalg.matmul(rows, vectors.mT.conj())


class _Point(NamedTuple):
    """What the change in M^p times some rows depends on.

    For K < N, entry 0 of each list of values stands for the whole null space.
    """

    rows: Rows
    vectors: Basis
    sample_values: Values
    values: Values
    slopes: Values  # of each l in its own d
    unit: Float[Array, "*batch 1"]


class _Rates(NamedTuple):
    """How the eigenvalues f of M^p change."""

    scale: Float[Array, "*batch 1"]  # the unit of l and d here, relative to the spectrum's unit
    power_unit: Float[Array, "*batch 1 1"]  # the unit of f
    by_estimate: Pairs  # (f_i - f_j) / (l_i - l_j)
    by_sample: Pairs  # (f_i - f_j) / (d_i - d_j)


def _rates(exponent: float, point: _Point) -> _Rates:
    rule_ratios = derivative.divided_differences(point.sample_values, point.values, point.slopes)
    # In units of the estimate's own middle, as 1 / l^2 overflows for a floor in watts.
    scale = power_of_two(jnp.sqrt(point.values[..., :1]) * jnp.sqrt(point.values[..., -1:]))
    by_estimate = _power_ratios(point.values / scale, exponent)
    power_unit = _raised_to(point.unit * scale, exponent)[..., None]
    return _Rates(scale, power_unit, by_estimate, by_sample=by_estimate * rule_ratios)


def _power_ratios(values: Values, exponent: float) -> Pairs:
    """(f_i - f_j) / (l_i - l_j) for f = l ** exponent, in a form with no cancellation."""
    powers = _raised_to(values, exponent)
    f_i = powers[..., :, None]
    f_j = powers[..., None, :]
    l_i = values[..., :, None]
    l_j = values[..., None, :]
    if exponent == ITSELF:
        return jnp.ones_like(f_i * f_j)
    if exponent == INVERSE:
        ratios = -f_i * f_j
    else:
        ratios = -f_i * divide(f_j, jnp.sqrt(l_i) + jnp.sqrt(l_j))
    # Those forms do not hold for a pseudo-inverse's zeros, where nothing cancels anyway.
    return jnp.where((l_i == 0) | (l_j == 0), divide(f_i - f_j, l_i - l_j), ratios)


def _multiply_by_tangent(
    exponent: float, estimate: Estimate, tangent: Estimate, rows: Rows
) -> Rows:
    """The change in M ** exponent, times each row."""
    spectrum = estimate.spectrum
    size = spectrum.basis_size + 1 if spectrum.is_low_rank else spectrum.basis_size
    point = _Point(
        rows,
        vectors=spectrum.vectors.astype(rows.dtype),
        sample_values=spectrum.values[..., -size:],
        values=estimate.values[..., -size:],
        slopes=estimate.slopes[..., -size:],
        unit=spectrum.unit[..., None],
    )
    moves = tangent.spectrum.images, tangent.values[..., -size:]
    change = _power_change(*point._replace(unit=spectrum.unit), *moves, exponent=exponent)
    if spectrum.is_low_rank and tangent.spectrum.sample.weights is not None:
        change += _by_dropped_snapshots(exponent, point, spectrum, tangent.spectrum)
    return change


@linalg.operation(linear=2)
def _power_change(
    rows: Rows,
    vectors: Basis,
    sample_values: Float[Array, "*batch S"],
    values: Float[Array, "*batch S"],
    slopes: Float[Array, "*batch S"],
    unit: Float[Array, "*batch"],
    images: Basis,
    values_tangent: Float[Array, "*batch S"],
    *,
    exponent: float,
) -> Rows:
    """The change in M ** exponent times each row, for tangents of the images and of M's values."""
    point = _Point(rows, vectors, sample_values, values, slopes, unit[..., None])
    size, dimension = vectors.shape[-2:]
    rates = _rates(exponent, point)
    inverse_scale = 1 / rates.scale[..., None]
    own_rates = jnp.diagonal(rates.by_estimate, axis1=-2, axis2=-1)
    powers_tangent = own_rates * (values_tangent / rates.scale)

    # Within the basis, the change is U B U^H.
    images_in_basis = _inner_with_tangent(images, vectors)
    rows_in_basis = linalg.inner(rows, vectors)
    rotated = derivative.rotated_tangent(
        linalg.scaled(images_in_basis + images_in_basis.mT.conj(), inverse_scale),
        rates.by_sample[..., -size:, -size:],
        powers_tangent[..., -size:],
    )
    change = linalg.matmul(linalg.matmul(rows_in_basis, rotated), vectors)

    if size < dimension:
        # Between the basis and the null space: each eigenvector tilts outward.
        images_outside = images - linalg.matmul(images_in_basis, vectors)
        images_outside = linalg.scaled(images_outside, inverse_scale)
        tilt = linalg.scaled(images_outside, rates.by_sample[..., 1:, :1])
        outward = linalg.matmul(rows_in_basis, tilt)
        inward = linalg.matmul(_inner_with_tangent(rows, tilt), vectors)
        change += outward + inward
        # Within the null space, the floor moves.
        change += linalg.scaled(_rows_outside(point), powers_tangent[..., None, :1])
    return linalg.scaled(change, rates.power_unit)


def _rows_outside(point: _Point) -> Rows:
    """The rows' parts in the null space."""
    return point.rows - linalg.combine(linalg.inner(point.rows, point.vectors), point.vectors)


def _by_dropped_snapshots(
    exponent: float, point: _Point, spectrum: Spectrum, tangent: Spectrum
) -> Rows:
    """The null space's own change as they gain weight, less its mean, which the floor's holds."""
    outside = spectrum.normalised(spectrum.outside()).astype(point.rows.dtype)
    gained = linalg.scaled(linalg.inner(point.rows, outside), tangent.sample.shares()[..., None, :])
    change = linalg.matmul(gained, outside)
    change -= linalg.scaled(_rows_outside(point), tangent.values[..., None, :1])
    rates = _rates(exponent, point)
    rate = rates.by_estimate[..., :1, :1] * (point.slopes / rates.scale)[..., None, :1]
    return linalg.scaled(linalg.scaled(change, rate), rates.power_unit)
