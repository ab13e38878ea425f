"""Powers of an estimate, applied to rows, with their first derivatives."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcov import linalg
from jaxcov._autodiff import derivative
from jaxcov._autodiff.arithmetic import divide, first_order_only, power_of_two, reciprocal
from jaxcov._core.spectrum import Spectrum


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    """M: the spectrum's eigenvectors with other eigenvalues."""

    spectrum: Spectrum
    values: Float[Array, "*batch N"]  # in the spectrum's unit and order
    slopes: Float[Array, "*batch N"]  # see derivative.divided_differences
    # sigma2 in that unit and kappa, where M is their projection and so has second derivatives
    bounds: tuple[Float[Array, "*batch"], Float[Array, "*batch"]] | None
    likelihood: bool = dataclasses.field(metadata={"static": True})


def eigenvalues(m: Estimate) -> Array:
    return m.values * m.spectrum.unit[..., None]


def logdet(m: Estimate) -> Array:
    zero = m.values == 0
    logs = jnp.log(jnp.where(zero, 1, m.values)) + jnp.log(m.spectrum.unit)[..., None]
    return jnp.where(zero, 0, logs).sum(-1)


def _powers(x: Array, power: float) -> Array:
    """x ** power, with 0 for 0."""
    return x if power == 1 else reciprocal(x if power == -1 else jnp.sqrt(x))


def _act(power: float, m: Estimate, v: Array, filtered: Any = linalg.filtered) -> Array:
    """M ** power on each row."""
    u, f = m.spectrum.vectors.astype(v.dtype), _powers(eigenvalues(m), power)
    if not m.spectrum.is_low_rank:
        return filtered(v, u, f)
    floor = f[..., :1]
    return linalg.scaled(v, floor[..., None]) + filtered(v, u, f[..., -u.shape[-2] :] - floor)


def _filtered(v: Array, u: Array, gains: Array) -> Array:
    """For tangents, as JAX can transpose only XLA's products."""
    return linalg.matmul(linalg.scaled(_inner(v, u), gains[..., None, :]), u)


def _inner(a: Array, b: Array) -> Array:
    return linalg.matmul(a, b.mT.conj())


def _tangent(power: float, m: Estimate, moved: Estimate, v: Array) -> Array:
    """The change in M ** power, applied to each row of `v`."""
    spectrum, lam = m.spectrum, m.values
    u = spectrum.vectors.astype(v.dtype)
    r = u.shape[-2]
    # With a low-rank basis, one more entry in front stands for the whole null space.
    d, lam, slopes, dlam = (
        a[..., -r - spectrum.is_low_rank :] for a in (spectrum.values, lam, m.slopes, moved.values)
    )
    differences = derivative.divided_differences(d, lam, slopes)
    # In units of the estimate's own middle, as 1 / lam^2 overflows for a floor in watts.
    middle = power_of_two(jnp.sqrt(lam[..., :1]) * jnp.sqrt(lam[..., -1:]))
    lam, dlam = lam / middle, dlam / middle
    f = _powers(lam, power)
    fi, fj, li, lj = f[..., :, None], f[..., None, :], lam[..., :, None], lam[..., None, :]
    if power == 1:
        chain = jnp.ones_like(fi * fj)
    else:  # (f_i - f_j) / (l_i - l_j), with no cancellation
        chain = -fi * (fj if power == -1 else divide(fj, jnp.sqrt(li) + jnp.sqrt(lj)))
        chain = jnp.where((li == 0) | (lj == 0), divide(fi - fj, li - lj), chain)
    ratios = chain * differences
    df = jnp.diagonal(chain, axis1=-2, axis2=-1) * dlam

    x, dx = (rows.astype(v.dtype) for rows in spectrum.factors(moved.spectrum.sample))
    along = linalg.scaled(linalg.inner(x, u), 1 / middle[..., None])
    half = linalg.matmul(along.mT.conj(), dx)  # row j is dX^T conj(X) u_j
    inside = _inner(half, u)
    c = linalg.inner(v, u)
    b = derivative.rotated_tangent(inside + inside.mT.conj(), ratios[..., -r:, -r:], df[..., -r:])
    change = linalg.matmul(linalg.matmul(c, b), u)
    if spectrum.is_low_rank:
        leak = linalg.scaled(half - linalg.matmul(inside, u), ratios[..., 1:, :1])
        change += linalg.matmul(c, leak) + linalg.matmul(_inner(v, leak), u)
        rest = v - linalg.combine(c, u)
        change += linalg.scaled(rest, df[..., None, :1])
        if (gained := moved.spectrum.sample.weights) is not None:
            # The null space's own change, less its mean, which df holds already.
            outside = spectrum.outside().astype(v.dtype)
            own = linalg.matmul(
                linalg.scaled(linalg.inner(v, outside), gained[..., None, :]), outside
            )
            own -= linalg.scaled(rest, moved.spectrum.values[..., None, :1])
            change += linalg.scaled(own, chain[..., :1, :1] * (slopes / middle)[..., None, :1])
    return linalg.scaled(change, _powers(spectrum.unit[..., None] * middle, power)[..., None])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def apply(power: float, m: Estimate, v: Array) -> Array:
    return _act(power, first_order_only(m), v)


@apply.defjvp
def _(power: float, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (m, v), (moved, dv) = first_order_only(primals), tangents
    direct = _act(power, m, dv, _filtered)
    return _act(power, m, v), direct + _tangent(power, m, moved, v)


@jax.custom_jvp
def matrix(m: Estimate) -> Array:
    m = first_order_only(m)
    return linalg.rebuild(eigenvalues(m), m.spectrum.vectors)


@matrix.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    m = first_order_only(primals[0])
    value = matrix(m)
    identity = jnp.broadcast_to(jnp.eye(value.shape[-1], dtype=value.dtype), value.shape)
    return value, _tangent(1.0, m, tangents[0], identity).mT


def _whitened_length(m: Estimate, v: Array) -> Array:
    return linalg.squared(apply(-0.5, m, v)).sum(-1)


@jax.custom_jvp
def quadratic(m: Estimate, v: Array) -> Array:
    if m.spectrum.is_low_rank:
        return _whitened_length(m, v)
    m = first_order_only(m)
    return linalg.power(v, m.spectrum.vectors, _powers(eigenvalues(m), -0.5))


quadratic.defjvp(lambda primals, tangents: jax.jvp(_whitened_length, primals, tangents))
