"""The low-rank compound-Gaussian estimator."""

import math
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from jaxcov import checks, linalg
from jaxcov._autodiff.arithmetic import divide, reciprocal
from jaxcov._core.covariance import Covariance, derived
from jaxcov._core.spectrum import Spectrum, decompose
from jaxcov.checks import POWER_RANGE
from jaxcov.estimators.base import (
    Estimator,
    Parameter,
    count_from,
    describe,
    numeric_field,
    parameter,
    positive,
    power_field,
    static,
)
from jaxcov.estimators.linear import blend

Noise = Float[Array, "*batch 1 1"]  # the noise power, in the spectrum's unit
Shares = Float[Array, "*batch K 1"]  # the snapshots' weights, of mean 1

# The least texture or power, relative to the data. It keeps their derivatives finite.
MIN_POWER = 1e-9
# This much of the old basis, relative to the data's energy, holds the directions on which the data
# do not pull. Any small number would do.
BASIS_INERTIA = 1e-6
# To test whether all have settled, a GPU makes the host wait. So it tests only this often.
ROUNDS_PER_TEST = 25


class Model(NamedTuple):
    """Snapshot k has the clutter covariance texture_k sum_r power_r v_r v_r^H."""

    texture: Float[Array, "*batch K 1"]
    power: Float[Array, "*batch 1 R"]
    basis: Inexact[Array, "*batch R N"]  # the orthonormal rows v_r

    def mean_texture(self, shares: Shares) -> Float[Array, "*batch 1 1"]:
        return (shares * self.texture).mean(-2, keepdims=True)


class _Fit(NamedTuple):
    model: Model
    is_done: Bool[Array, "*batch"]


class LRE(Estimator):
    """Low-rank clutter in noise, after Sun, Breloy, Babu, Palomar, Pascal and Ginolhac (2016).

        x_k ~ CN(0, tau_k Sigma + sigma2 I),   rank(Sigma) = rank
        M = mean(tau) Sigma + sigma2 I

    The textures tau and the clutter Sigma are fitted by updates that each raise the likelihood.
    The updates are a reconstruction, not the authors' code. The derivative is that of the rounds
    that ran. It needs each snapshot's texture, so it has no `from_matrix`.

    With a flat spectrum, Sigma is the projector P on the top `rank` sample eigenvectors, and
    nothing is iterated: tau_k = max(||P x_k||^2 / rank - sigma2, 0). This variant gives the LRE
    curves of Aubry, De Maio and Pallotta. That match is the only evidence that they ran it.

    Args:
        sigma2: The noise power, in linear units.
        rank: The clutter's rank, at least 1. No more than min(K, N) is used.
        spectrum: "full" fits each of the clutter's eigenvalues, and "flat" makes them equal.
        tol: It stops when a round changes the estimate by less than this, relatively.
        max_iter: The most rounds. Where they run out, the estimate's `converged` is False.

    Raises:
        ValueError: If `sigma2` or `tol` is not positive, a count is not a whole number in range,
            or `spectrum` is neither of the two.

    Examples:
        >>> x = jnp.array([[4.0, 0.0, 0.0], [0.0, 2.0, 0.0]])
        >>> [round(value, 3) for value in LRE(1.0, 2, spectrum="flat")(x).eigenvalues.tolist()]
        [1.0, 5.0, 5.0]
    """

    sigma2: Parameter = parameter(POWER_RANGE)
    rank: int = static(check=count_from(0))
    spectrum: Literal["full", "flat"] = static(default="full", kw_only=True)
    tol: float = static(default=1e-3, kw_only=True, check=positive)
    max_iter: int = static(default=300, kw_only=True, check=count_from(1))
    _reads = "each snapshot's texture"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.spectrum not in ("full", "flat"):
            raise ValueError(f'spectrum must be "full" or "flat", got {self.spectrum!r}')

    def __repr__(self) -> str:
        # Stored checkpoints hold a digest of this text, from before `spectrum` was a field.
        return describe(self, "spectrum") if self.spectrum == "full" else describe(self)

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        sigma2 = numeric_field(self, "sigma2", spectrum)
        batch = sigma2.shape
        snapshot_count, dimension = spectrum.snapshots.shape[-2:]
        rank = min(checks.as_count("rank", self.rank, 1), snapshot_count, dimension)

        # The fit is in the spectrum's unit, and starts from the sample's principal components.
        snapshots = spectrum.normalised(spectrum.sample.data) * snapshot_count**0.5
        shares = jnp.broadcast_to(spectrum.sample.shares(), (*batch, snapshot_count))[..., None]
        noise = jnp.maximum(power_field(self, "sigma2", spectrum), MIN_POWER)[..., None, None]
        start = Model(
            texture=jnp.ones_like(snapshots.real[..., :1]),
            power=jnp.maximum(spectrum.values[..., None, -rank:], MIN_POWER),
            basis=_leading_vectors(spectrum, rank),
        )
        start = jax.tree.map(lambda part: jnp.broadcast_to(part, batch + part.shape[-2:]), start)
        if self.spectrum == "flat":
            model = _flat_model(start.basis, snapshots, noise)
            converged = jnp.ones(batch, bool)
        else:
            model, converged = self._fit(start, snapshots, noise, shares)

        # The clutter is the sample covariance of R rows: the basis, at these amplitudes.
        powers = rank * model.mean_texture(shares) * model.power
        amplitudes = linalg.scaled(jnp.sqrt(powers), jnp.sqrt(spectrum.unit)[..., None, None])
        clutter = decompose(linalg.scaled(model.basis, amplitudes.mT))
        cov = blend(clutter, gain=1.0, load=sigma2 / clutter.unit)
        return derived(cov, spectrum.sample, converged)

    def _fit(
        self, start: Model, snapshots: Inexact[Array, "*batch K N"], noise: Noise, shares: Shares
    ) -> _Fit:
        """Improves each batch element until it settles, in a scan, which JAX can differentiate."""

        def advance(fit: _Fit, has_rounds_left: Bool[Array, ""]) -> _Fit:
            improved = improve(fit.model, snapshots, noise, shares)
            change = _relative_change(*jax.lax.stop_gradient((fit.model, improved, noise, shares)))
            is_settled = ~(change > self.tol)  # True for NaN

            is_held = fit.is_done | ~has_rounds_left

            def unless_held(old: Array, new: Array) -> Array:
                return jnp.where(is_held[..., None, None], old, new)

            model = jax.tree.map(unless_held, fit.model, improved)
            return _Fit(model, fit.is_done | (is_settled & has_rounds_left))

        @jax.checkpoint
        def one_round(fit: _Fit, has_rounds_left: Bool[Array, ""]) -> tuple[_Fit, None]:
            return linalg.if_needed(~fit.is_done.all(), advance, fit, has_rounds_left), None

        def some_rounds(fit: _Fit, flags: Bool[Array, " round"]) -> tuple[_Fit, None]:
            def run() -> _Fit:
                return jax.lax.scan(one_round, fit, flags)[0]

            return jax.lax.cond(fit.is_done.all(), lambda: fit, run), None

        stretch = min(ROUNDS_PER_TEST, self.max_iter)
        rounds = jnp.arange(stretch * math.ceil(self.max_iter / stretch)).reshape(-1, stretch)
        none_done = jnp.zeros_like(start.power[..., 0, 0], dtype=bool)
        fit, _ = jax.lax.scan(some_rounds, _Fit(start, none_done), rounds < self.max_iter)
        return fit


def _flat_model(
    basis: Inexact[Array, "*batch R N"], snapshots: Inexact[Array, "*batch K N"], noise: Noise
) -> Model:
    """The likeliest textures for clutter of equal power along each row of `basis`."""
    energies = linalg.squared(linalg.inner(snapshots, basis))
    texture = jnp.maximum(energies.mean(-1, keepdims=True) - noise, MIN_POWER * noise)
    return Model(texture, jnp.ones_like(energies[..., :1, :]), basis)


def improve(
    model: Model,
    snapshots: Inexact[Array, "*batch K N"],
    noise: Noise,
    shares: Shares | float = 1.0,
) -> Model:
    """One round of updates: the textures tau, the powers c, then the basis.

    With s = |v_r^H x_k|^2, g = tau_k c_r / (noise + tau_k c_r) and
    q = (noise + s g) / (noise + tau_k c_r), each recomputed before it is used:

        tau_k <- mean_r(s g) mean_r(q) / mean_r(q c_r)
        c_r   <- mean_k(s g) mean_k(q) / mean_k(q tau_k)
        basis <- the polar factor of the rows sum_k g x_k (x_k^H v_r)
    """
    coordinates = linalg.inner(snapshots, model.basis)
    energies = linalg.squared(coordinates)

    def refit(other_factor: Array, clutter: Array, axis: int, weights: Shares | float) -> Array:
        """One factor of the `clutter` powers tau_k c_r, with the other held."""

        def mean(terms: Array) -> Array:
            return (weights * terms).mean(axis, keepdims=True)

        explained = energies * clutter / (noise + clutter)
        ratio = (noise + explained) / (noise + clutter)
        weighted_other = ratio * other_factor
        mean_explained = mean(explained)
        mean_ratio = mean(ratio)
        mean_other = mean(weighted_other)
        factor = divide(mean_explained * mean_ratio, mean_other)
        return jnp.maximum(factor, MIN_POWER)

    texture = refit(model.power, model.texture * model.power, axis=-1, weights=1.0)
    power = refit(texture, texture * model.power, axis=-2, weights=shares)

    overlaps = coordinates.conj()  # x_k^H v_r
    gains = shares * texture * power / (noise + texture * power)
    pull = linalg.combine(linalg.scaled(overlaps, gains).mT, snapshots)
    total_energy = (shares * energies).sum((-2, -1), keepdims=True)
    inertia = BASIS_INERTIA * jnp.maximum(total_energy, MIN_POWER)
    basis = linalg.polar_factor(pull + linalg.scaled(model.basis, inertia))
    return Model(texture, power, basis)


def _relative_change(
    old: Model, new: Model, noise: Noise, shares: Shares
) -> Float[Array, "*batch"]:
    """The most that an eigenvalue changed, or that an eigenvector above the noise turned."""
    before = noise + old.mean_texture(shares) * old.power
    after = noise + new.mean_texture(shares) * new.power
    turned = jnp.sqrt(linalg.squared(new.basis - old.basis).sum(-1))[..., None, :]
    return jnp.maximum(abs(after / before - 1), turned * (1 - noise / after)).max((-2, -1))


def _leading_vectors(spectrum: Spectrum, rank: int) -> Inexact[Array, "*batch R N"]:
    """The top eigenvectors, with their first-order change except between tied eigenvalues.

    A spectrum's vectors are constants, so this adds terms that are zero and have the tangent
    du_i = sum_j u_j (u_j^H dS u_i) / (d_i - d_j), where d_j is 0 outside the basis.
    """
    vectors = spectrum.vectors
    snapshots = spectrum.normalised(spectrum.sample.data)
    weighted = linalg.scaled(snapshots, spectrum.sample.shares()[..., None])
    eigenvalues = jax.lax.stop_gradient(spectrum.resolved())[..., -spectrum.basis_size :]

    leading = vectors[..., -rank:, :]
    images = linalg.combine(linalg.inner(snapshots, leading).mT.conj(), weighted)  # rows S u_i
    moved = images - jax.lax.stop_gradient(images)  # zero, with the tangent dS u_i
    moved_in_basis = linalg.inner(moved, vectors)

    leading_values = eigenvalues[..., -rank:, None]
    gaps = leading_values - eigenvalues[..., None, :]
    is_apart = abs(gaps) > spectrum.resolution * eigenvalues[..., -1:, None]
    gaps = jnp.where(is_apart, gaps, 0)
    # Every direction gets the rate of the null space, and those in the basis then get their own.
    null_rate = reciprocal(leading_values)
    turn = linalg.combine(linalg.scaled(moved_in_basis, reciprocal(gaps) - null_rate), vectors)
    return vectors[..., -rank:, :] + turn + linalg.scaled(moved, null_rate)
