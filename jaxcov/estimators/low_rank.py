"""The low-rank compound-Gaussian estimator."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from jaxcov import checks, linalg
from jaxcov._autodiff.arithmetic import divide, first_order_only, reciprocal
from jaxcov._core.covariance import Covariance, derived
from jaxcov._core.spectrum import Spectrum, decompose
from jaxcov.estimators.base import Estimator, Parameter, number, power, static
from jaxcov.estimators.linear import blend

LEAST = 1e-9  # for textures and powers, relative to the data; keeps their derivatives finite


class Model(NamedTuple):
    texture: Float[Array, "*batch K 1"]
    power: Float[Array, "*batch 1 R"]
    basis: Inexact[Array, "*batch R N"]


class LRE(Estimator):
    """Low-rank clutter in noise, after Sun, Breloy, Babu, Palomar, Pascal and Ginolhac (2016).

    Fits x_k ~ CN(0, tau_k Sigma + sigma2 I), with Sigma of rank `rank`, by updates that each raise
    the likelihood, and returns mean(tau) Sigma + sigma2 I. The updates are a reconstruction,
    not the authors' code. It stops when a round changes the estimate by less than `tol`,
    relatively; its derivative is that of the rounds it ran.
    """

    sigma2: Parameter
    rank: int = static()
    tol: float = static(default=1e-3, kw_only=True)
    max_iter: int = static(default=300, kw_only=True)
    _reads = "each snapshot's texture"

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        sigma2 = number(self, "sigma2", spectrum)
        k, n = spectrum.snapshots.shape[-2:]
        rank = min(checks.as_count("rank", self.rank, 1), k, n)
        z = spectrum.normalised(spectrum.sample.data) * k**0.5
        shares = jnp.broadcast_to(spectrum.sample.shares(), (*sigma2.shape, k))[..., None]
        noise = jnp.maximum(power(self, "sigma2", spectrum), LEAST)[..., None, None]
        start = Model(
            jnp.ones_like(z.real[..., :1]),
            jnp.maximum(spectrum.values[..., None, -rank:], LEAST),
            _leading_vectors(spectrum, rank),
        )
        start = jax.tree.map(lambda a: jnp.broadcast_to(a, sigma2.shape + a.shape[-2:]), start)

        def advance(model: Model, done: Bool[Array, "*batch"]) -> Any:
            new = improve(model, z, noise, shares)
            settled = ~(_change(*jax.lax.stop_gradient((model, new, noise, shares))) > self.tol)
            kept = jax.tree.map(lambda a, b: jnp.where(done[..., None, None], a, b), model, new)
            return kept, done | settled

        @jax.checkpoint
        def round_(state: Any, _: None) -> Any:
            return jax.lax.cond(state[1].all(), lambda *state: state, advance, *state), None

        undone = jnp.zeros_like(start.power[..., 0, 0], dtype=bool)
        (model, done), _ = jax.lax.scan(round_, (start, undone), length=self.max_iter)
        powers = rank * (shares * model.texture).mean(-2, keepdims=True) * model.power
        amplitudes = linalg.scaled(jnp.sqrt(powers), jnp.sqrt(spectrum.unit)[..., None, None])
        clutter = decompose(linalg.scaled(model.basis, amplitudes.mT))
        cov = blend(clutter, 1.0, sigma2 / clutter.unit)
        return derived(cov, spectrum.sample, done)


def improve(
    model: Model, z: Inexact[Array, "*batch K N"], noise: Array, shares: Any = 1.0
) -> Model:
    """One round of updates: the textures, the powers, then the basis.

    `shares`, a column of mean 1, weights the snapshots.
    """
    tau, c, basis = model
    y = linalg.inner(z, basis)
    s = linalg.squared(y)

    def rescale(other: Array, product: Array, axis: int, shares: Any) -> Array:
        explained = s * product / (noise + product)
        ratio = (noise + explained) / (noise + product)
        top, weight, bottom = (
            (shares * a).mean(axis, keepdims=True) for a in (explained, ratio, ratio * other)
        )
        return jnp.maximum(divide(top * weight, bottom), LEAST)

    tau = rescale(c, tau * c, -1, 1.0)
    c = rescale(tau, tau * c, -2, shares)
    pull = linalg.combine(linalg.scaled(y.conj(), shares * tau * c / (noise + tau * c)).mT, z)
    # A trace of the old basis holds the directions on which the data do not pull.
    inertia = 1e-6 * jnp.maximum((shares * s).sum((-2, -1), keepdims=True), LEAST)
    return Model(tau, c, _polar(pull + linalg.scaled(basis, inertia)))


def _change(old: Model, new: Model, noise: Array, shares: Array) -> Float[Array, "*batch"]:
    before, after = (
        noise + (shares * m.texture).mean(-2, keepdims=True) * m.power for m in (old, new)
    )
    turned = jnp.sqrt(linalg.squared(new.basis - old.basis).sum(-1))[..., None, :]
    return jnp.maximum(abs(after / before - 1), turned * (1 - noise / after)).max((-2, -1))


def _leading_vectors(spectrum: Spectrum, rank: int) -> Inexact[Array, "*batch R N"]:
    """The top eigenvectors, with their first-order change except between tied eigenvalues."""
    u, x = spectrum.vectors, spectrum.normalised(spectrum.sample.data)
    weighted = linalg.scaled(x, spectrum.sample.shares()[..., None])
    d = jax.lax.stop_gradient(spectrum.resolved())[..., -u.shape[-2] :]
    image = linalg.combine(linalg.inner(x, u[..., -rank:, :]).mT.conj(), weighted)  # rows S u_i
    moved = image - jax.lax.stop_gradient(image)
    inside, top = linalg.inner(moved, u), d[..., -rank:, None]
    gaps = top - d[..., None, :]
    gaps = jnp.where(abs(gaps) > spectrum.resolution * d[..., -1:, None], gaps, 0)
    outside = reciprocal(top)
    turn = linalg.combine(linalg.scaled(inside, reciprocal(gaps) - outside), u)
    return u[..., -rank:, :] + turn + linalg.scaled(moved, outside)


@jax.custom_jvp
def _polar(a: Inexact[Array, "*batch R N"]) -> Inexact[Array, "*batch R N"]:
    """The nearest matrix with orthonormal rows."""
    left, _, right = jnp.linalg.svd(jnp.nan_to_num(a), full_matrices=False)
    return linalg.matmul(left, right)


@_polar.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Unlike the SVD's own derivative, this holds at equal singular values."""
    left, s, right = jnp.linalg.svd(
        jnp.nan_to_num(first_order_only(primals[0])), full_matrices=False
    )
    s = jnp.where(s > 1e-7 * s[..., :1], s, jnp.inf)[..., None]
    turned = linalg.matmul(left.mT.conj(), tangents[0])
    a = linalg.matmul(turned, right.mT.conj())
    inside = linalg.scaled(a - a.mT.conj(), 1 / (s + s.mT)) - linalg.scaled(a, 1 / s)
    change = linalg.matmul(inside, right) + linalg.scaled(turned, 1 / s)
    return linalg.matmul(left, right), linalg.matmul(left, change)
