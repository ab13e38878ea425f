"""Powers of an estimate M, applied to rows, with their first derivatives.

M^p has the sample's eigenvectors, and the eigenvalues f = l^p in place of M's l and the sample's d.
So its tangent follows the rule in _autodiff/derivative.py, with the ratios

    (f_i - f_j) / (d_i - d_j)  =  (f_i - f_j) / (l_i - l_j)  *  (l_i - l_j) / (d_i - d_j).

Tangents pass only through `linalg.matmul`, as JAX cannot transpose the kernel's products.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jaxcov import linalg
from jaxcov._autodiff import derivative
from jaxcov._autodiff.arithmetic import divide, power_of_two, reciprocal
from jaxcov._autodiff.markers import first_order_only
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
    """

    spectrum: Spectrum
    values: Values
    slopes: Values
    bounds: Bounds | None
    likelihood: bool = dataclasses.field(metadata={"static": True})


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
    return _multiply(exponent, first_order_only(estimate), rows, linalg.filtered)


@apply.defjvp
def _apply_jvp(
    exponent: float, primals: tuple[Estimate, Rows], tangents: tuple[Estimate, Rows]
) -> tuple[Rows, Rows]:
    estimate, rows = first_order_only(primals)
    estimate_tangent, rows_tangent = tangents
    by_rows = _multiply(exponent, estimate, rows_tangent, _filtered_in_xla)
    result = _multiply(exponent, estimate, rows, linalg.filtered)
    by_estimate = _multiply_by_tangent(exponent, estimate, estimate_tangent, rows)
    return result, by_rows + by_estimate


@jax.custom_jvp
def matrix(estimate: Estimate) -> Matrices:
    estimate = first_order_only(estimate)
    return linalg.rebuild(eigenvalues(estimate), estimate.spectrum.vectors)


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


def _multiply(
    exponent: float, estimate: Estimate, rows: Rows, filtered: Callable[[Rows, Basis, Array], Rows]
) -> Rows:
    spectrum = estimate.spectrum
    vectors = spectrum.vectors.astype(rows.dtype)
    gains = _raised_to(eigenvalues(estimate), exponent)
    if not spectrum.is_low_rank:
        return filtered(rows, vectors, gains)
    # Every direction gets the floor's gain, and those in the basis get the difference on top.
    floor_gain = gains[..., :1]
    everywhere = linalg.scaled(rows, floor_gain[..., None])
    return everywhere + filtered(rows, vectors, gains[..., -spectrum.basis_size :] - floor_gain)


def _filtered_in_xla(rows: Rows, vectors: Basis, gains: Float[Array, "*batch R"]) -> Rows:
    return linalg.matmul(linalg.scaled(_inner_in_xla(rows, vectors), gains[..., None, :]), vectors)


def _inner_in_xla(rows: Rows, vectors: Basis) -> Inexact[Array, "... A R"]:
    return linalg.matmul(rows, vectors.mT.conj())


class _Rates(NamedTuple):
    """How the eigenvalues f of M^p change. For K < N, entry 0 stands for the whole null space."""

    scale: Float[Array, "*batch 1"]  # the unit of l in the rest, relative to the spectrum's unit
    slopes: Values  # of each l in its own d
    by_estimate: Pairs  # (f_i - f_j) / (l_i - l_j)
    by_sample: Pairs  # (f_i - f_j) / (d_i - d_j)
    tangent: Values  # df


def _rates(exponent: float, estimate: Estimate, tangent: Estimate) -> _Rates:
    spectrum = estimate.spectrum
    size = spectrum.basis_size + 1 if spectrum.is_low_rank else spectrum.basis_size
    sample_values = spectrum.values[..., -size:]
    values = estimate.values[..., -size:]
    slopes = estimate.slopes[..., -size:]
    values_tangent = tangent.values[..., -size:]
    rule_ratios = derivative.divided_differences(sample_values, values, slopes)

    # In units of the estimate's own middle, as 1 / l^2 overflows for a floor in watts.
    scale = power_of_two(jnp.sqrt(values[..., :1]) * jnp.sqrt(values[..., -1:]))
    values = values / scale
    values_tangent = values_tangent / scale
    by_estimate = _power_ratios(values, exponent)
    return _Rates(
        scale,
        slopes,
        by_estimate,
        by_sample=by_estimate * rule_ratios,
        tangent=jnp.diagonal(by_estimate, axis1=-2, axis2=-1) * values_tangent,
    )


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
    size = spectrum.basis_size
    vectors = spectrum.vectors.astype(rows.dtype)
    rates = _rates(exponent, estimate, tangent)

    # dS = H + H^H with H = sum y x^H. Row j of `images` is H u_j.
    factors = spectrum.factors(tangent.spectrum.sample)
    fixed = factors.fixed.astype(rows.dtype)
    moving = factors.moving.astype(rows.dtype)
    fixed_in_basis = linalg.scaled(linalg.inner(fixed, vectors), 1 / rates.scale[..., None])
    images = linalg.matmul(fixed_in_basis.mT.conj(), moving)
    images_in_basis = _inner_in_xla(images, vectors)

    # Within the basis, the change is U B U^H.
    rows_in_basis = linalg.inner(rows, vectors)
    rotated = derivative.rotated_tangent(
        images_in_basis + images_in_basis.mT.conj(),
        rates.by_sample[..., -size:, -size:],
        rates.tangent[..., -size:],
    )
    change = linalg.matmul(linalg.matmul(rows_in_basis, rotated), vectors)

    if spectrum.is_low_rank:
        # Between the basis and the null space: each eigenvector tilts outward.
        images_outside = images - linalg.matmul(images_in_basis, vectors)
        tilt = linalg.scaled(images_outside, rates.by_sample[..., 1:, :1])
        outward = linalg.matmul(rows_in_basis, tilt)
        inward = linalg.matmul(_inner_in_xla(rows, tilt), vectors)
        change += outward + inward
        # Within the null space: the floor moves, and dropped snapshots may gain weight.
        rows_outside = rows - linalg.combine(rows_in_basis, vectors)
        change += linalg.scaled(rows_outside, rates.tangent[..., None, :1])
        if tangent.spectrum.sample.weights is not None:
            change += _by_dropped_snapshots(spectrum, tangent.spectrum, rates, rows, rows_outside)

    unit = spectrum.unit[..., None] * rates.scale
    return linalg.scaled(change, _raised_to(unit, exponent)[..., None])


def _by_dropped_snapshots(
    spectrum: Spectrum, tangent: Spectrum, rates: _Rates, rows: Rows, rows_outside: Rows
) -> Rows:
    """The null space's own change, less its mean, which the floor's tangent holds already."""
    outside = spectrum.outside().astype(rows.dtype)
    gained = linalg.scaled(linalg.inner(rows, outside), tangent.sample.shares()[..., None, :])
    change = linalg.matmul(gained, outside)
    change -= linalg.scaled(rows_outside, tangent.values[..., None, :1])
    rate = rates.by_estimate[..., :1, :1] * (rates.slopes / rates.scale)[..., None, :1]
    return linalg.scaled(change, rate)
