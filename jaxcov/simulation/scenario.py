"""A true covariance, and snapshots drawn from it."""

import copy
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float, Inexact, Int, PRNGKeyArray

from jaxcov import checks, linalg
from jaxcov._autodiff.arithmetic import divide, power_of_two
from jaxcov._core.covariance import CovarianceLike, as_covariance, as_rows, estimate_of
from jaxcov.simulation import random

ARRAYS = "noise", "covariance", "root", "_interference", "_interference_root", "_whitener", "_kappa"


@jax.tree_util.register_pytree_node_class
class Scenario:
    """Snapshots sqrt(tau) c + w, with c ~ CN(0, interference) and w ~ CN(0, noise I).

    Args:
        interference: Hermitian and positive semi-definite. Leading axes make a pool of scenes,
            which indexing picks from.
        noise: The white noise power. Leave it at 0 if `interference` is the whole covariance.
        texture: The shape of the Gamma texture tau, of mean 1; smaller is spikier. None gives
            Gaussian data.

    Attributes:
        covariance: interference + noise I.
        root: Rows r with covariance = sum r r^H. They form the Hermitian square root, which,
            unlike the eigenvectors, is the same on every machine.
    """

    def __init__(
        self,
        interference: Inexact[ArrayLike, "*batch N N"],
        noise: Float[ArrayLike, "*#batch"] = 0.0,
        texture: float | None = None,
    ) -> None:
        checks.check_hermitian(matrix := np.asarray(interference))
        noise = np.broadcast_to(np.asarray(noise, float), matrix.shape[:-2])
        if not np.all((noise >= 0) & (noise < np.inf)):
            raise ValueError(f"noise must be a finite linear power of 0 or more, got {noise}")
        if texture is not None and not 0 < texture < np.inf:
            raise ValueError(f"texture must be a positive Gamma shape, or None; got {texture}")
        d, u = np.linalg.eigh(matrix.astype(complex))
        if np.any(d[..., 0] < -1e-5 * d[..., -1]):
            raise ValueError(
                f"the covariance has a negative eigenvalue, {d.min():.3g}; "
                "jaxcov.project gives the nearest valid one"
            )
        # The root of a rounding error would be far larger than the error, and as arbitrary.
        d = np.where(d > 1e-15 * d.shape[-1] ** 0.5 * d[..., -1:], d, 0)
        whole = d + noise[..., None]
        self.noise, self.texture, self._interference = noise, texture, matrix.astype(complex)
        self.covariance = matrix + noise[..., None, None] * np.eye(d.shape[-1], dtype=complex)
        with np.errstate(divide="ignore", invalid="ignore"):
            self.root, self._interference_root, self._whitener = (
                (u.conj() * gains[..., None, :]) @ u.mT
                for gains in (whole**0.5, d**0.5, whole**-0.5)
            )
            self._kappa = whole[..., -1] / whole[..., 0]

    @property
    def kappa(self) -> Float[ArrayLike, "*batch"]:
        """The condition number of the covariance."""
        return self._kappa

    def best_sinr(self, steering: Inexact[ArrayLike, "A N"]) -> Float[Array, "*batch A"]:
        """s^H M^-1 s, which no estimate can exceed."""
        return linalg.power(jnp.asarray(steering), jnp.asarray(self._whitener))

    def sinr(
        self, cov: CovarianceLike, steering: Inexact[ArrayLike, "A N"]
    ) -> Float[Array, "*batch A"]:
        """`jaxcov.sinr` of an estimate's weights in this scene, from squares that never cancel."""
        cov = as_covariance(cov)
        s = as_rows(cov, steering)
        weights = cov.solve(s)
        if estimate_of(cov).spectrum.is_low_rank:
            signal = (weights * s.conj()).real.sum(-1)
        else:
            signal = cov.quadratic(s)  # the same, in one pass of the kernel
        size = power_of_two(noise := linalg.power(weights, jnp.asarray(self.root)))
        return signal * divide(signal / size, noise / size)  # in watts, noise^2 would overflow

    def draw(
        self, key: PRNGKeyArray, trials: int | Int[ArrayLike, "*trials"], k: int
    ) -> Complex[Array, "*trials K N"]:
        """k snapshots for each trial, given as a count or as indices.

        A trial's snapshots depend on the key and its index alone.
        """
        index = jnp.arange(trials) if isinstance(trials, int | np.integer) else jnp.asarray(trials)
        return _draw(self, key, index.astype(jnp.uint32), checks.as_count("k", k, 1))

    def __getitem__(self, index: Any) -> "Scenario":
        return jax.tree.map(
            lambda array: (jnp.asarray(array) if isinstance(index, jax.Array) else array)[index],
            self,
        )

    def tree_flatten(self) -> tuple[tuple[Any, ...], float | None]:
        return tuple(getattr(self, name) for name in ARRAYS), self.texture

    @classmethod
    def tree_unflatten(cls, texture: float | None, arrays: tuple[Any, ...]) -> "Scenario":
        self = object.__new__(cls)
        vars(self).update(zip(ARRAYS, arrays, strict=True), texture=texture)
        return self


def with_eigenvector_roots(scenario: Scenario) -> Scenario:
    """The scenario as version 0.1 drew from it, which its checkpoints need in order to resume."""
    d, u = np.linalg.eigh(np.asarray(scenario._interference))
    d, old = np.maximum(d, 0)[..., None], copy.copy(scenario)
    old.root = np.sqrt(d + scenario.noise[..., None, None]) * u.mT
    old._interference_root = np.sqrt(d) * u.mT
    return old


@functools.partial(jax.jit, static_argnums=3)
def _draw(scenario: Scenario, key: PRNGKeyArray, trials: Array, k: int) -> Array:
    n = scenario.root.shape[-1]
    trials = jnp.broadcast_arrays(trials, scenario.noise)[0]
    words = jax.random.key_data(key)[:2]
    if scenario.texture is None:
        return random.complex_normal(words, trials, k, n, scenario.root)
    texture = random.gamma(random.substream(words, 1), trials, k, scenario.texture)
    white = random.complex_normal(random.substream(words, 2), trials, k, n)
    clutter = random.complex_normal(words, trials, k, n, scenario._interference_root)
    return linalg.scaled(clutter, jnp.sqrt(texture)[..., None]) + linalg.scaled(
        white, jnp.sqrt(scenario.noise)[..., None, None]
    )
