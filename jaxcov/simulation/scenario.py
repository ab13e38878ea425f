"""A true covariance, and snapshots drawn from it."""

import copy
import functools
from types import EllipsisType

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float, Inexact, Int, PRNGKeyArray, UInt32

from jaxcov import _interop, checks, linalg, rounding
from jaxcov._autodiff.arithmetic import divide, power_of_two
from jaxcov._core.covariance import CovarianceLike, as_covariance, as_rows, estimate_of
from jaxcov.simulation import random
from jaxcov.simulation.roots import MAX_NEGATIVE_EIGENVALUE, traced_roots

AxisIndex = ArrayLike | list[int] | slice | EllipsisType | None  # what NumPy takes for one axis
HostMatrices = Complex[np.ndarray, "*batch N N"]
HostEigenvalues = Float[np.ndarray, "*batch N"]

# A scenario's pytree leaves, in order.
LEAVES = "noise", "covariance", "root", "_interference", "_interference_root", "_whitener", "_kappa"

MAX_DIRECTIONS = 2**14  # each has its own columns in every trial and in the checkpoint
MAX_KAPPA = 1e15  # beyond it, the least eigenvalue is only rounding error


@_interop.known_to_flax
@jax.tree_util.register_pytree_node_class
class Scenario:
    """Snapshots sqrt(tau) c + w, with c ~ CN(0, interference) and w ~ CN(0, noise I).

    It is a pytree, so it can be passed through `jit` and `vmap`. `interference` and `noise` may be
    traced, and the draws, the SINR and `kappa` then have first derivatives in them. A concrete
    scene is decomposed in double precision, and a traced one in JAX's default precision. A traced
    scene that is not valid gives NaN.

    Args:
        interference: Hermitian and positive semi-definite. Leading axes make a pool of scenes,
            which indexing picks from.
        noise: The white noise power, linear. Leave it at 0 if `interference` is the whole
            covariance.
        texture: The shape of the Gamma texture tau, of mean 1; smaller is spikier. None gives
            Gaussian data. It cannot be traced.

    Attributes:
        covariance: M = interference + noise I.
        root: Rows r with covariance = sum r r^H. They form the Hermitian square root, which,
            unlike the eigenvectors, is the same on every machine.

    Raises:
        ValueError: If `interference` is not finite, Hermitian and positive semi-definite, `noise`
            is negative, or `texture` is traced or not positive.

    Examples:
        >>> scene = Scenario(np.diag([0.0, 99.0]), noise=1.0)
        >>> float(scene.kappa)
        100.0
        >>> float(jax.grad(lambda noise: Scenario(np.diag([0.0, 8.0]), noise).kappa)(2.0))
        -2.0
    """

    def __init__(
        self,
        interference: Inexact[ArrayLike, "*batch N N"],
        noise: Float[ArrayLike, "*#batch"] = 0.0,
        texture: float | None = None,
    ) -> None:
        interference = checks.unboxed(interference)
        noise = checks.unboxed(noise)
        _check_texture(texture)
        self.texture = texture
        if checks.is_traced(interference, noise):
            self._build_traced(interference, noise)
        else:
            self._build_on_host(interference, noise)

    def _build_on_host(self, interference: ArrayLike, noise: ArrayLike) -> None:
        matrix = np.asarray(interference)
        checks.check_hermitian(matrix)
        noise = np.broadcast_to(np.asarray(noise, float), matrix.shape[:-2])
        _check_noise(noise)
        self.noise = noise
        self._interference = matrix.astype(complex)
        self.covariance = matrix + noise[..., None, None] * np.eye(matrix.shape[-1], dtype=complex)

        interference_values, vectors = _decompose(self._interference)
        values = interference_values + noise[..., None]
        with np.errstate(divide="ignore", invalid="ignore"):  # a singular scene can still be drawn
            self.root = _as_rows(values**0.5, vectors)
            self._interference_root = _as_rows(interference_values**0.5, vectors)
            self._whitener = _as_rows(values**-0.5, vectors)
            self._kappa = values[..., -1] / values[..., 0]

    def _build_traced(self, interference: ArrayLike, noise: ArrayLike) -> None:
        """Whichever of the two is concrete is checked as usual."""
        if not checks.is_traced(interference):
            interference = Scenario(interference).covariance
        if not checks.is_traced(noise):
            _check_noise(np.asarray(noise, float))
        matrix = checks.as_matrices("interference", jnp.asarray(interference, complex))
        noise = jnp.broadcast_to(jnp.asarray(noise, float), matrix.shape[:-2])
        white = linalg.scaled(jnp.eye(matrix.shape[-1], dtype=complex), noise[..., None, None])
        roots = traced_roots(matrix, noise)
        vars(self).update(
            noise=noise,
            covariance=matrix + white,
            root=roots.root,
            _interference=matrix,
            _interference_root=roots.interference_root,
            _whitener=roots.whitener,
            _kappa=roots.kappa,
        )

    @property
    def kappa(self) -> Float[ArrayLike, "*batch"]:
        """The condition number of the covariance, white noise included."""
        return self._kappa

    def best_sinr(self, steering: Inexact[ArrayLike, "A N"]) -> Float[Array, "*batch A"]:
        """s^H M^-1 s: the SINR with the covariance known, which no estimate can exceed.

        Args:
            steering: Rows s, for targets of unit power.

        Returns:
            A linear ratio for each scene and steering vector.
        """
        return linalg.power(jnp.asarray(checks.unboxed(steering)), jnp.asarray(self._whitener))

    def sinr(
        self, cov: CovarianceLike, steering: Inexact[ArrayLike, "A N"]
    ) -> Float[Array, "*batch A"]:
        """|w^H s|^2 / (w^H M w) in this scene, for an estimate's weights w = estimate^-1 s.

        It is `jaxcov.sinr`, but with the interference summed from squares, which never cancel.

        Args:
            cov: The estimates. Their batch broadcasts against a pool's.
            steering: Rows s, for targets of unit power.

        Returns:
            A linear ratio for each estimate and steering vector.

        Raises:
            ValueError: If `cov` is not a covariance, or the steering vectors are not of length N.
        """
        cov = as_covariance(cov)
        rows = as_rows(cov, steering)
        weights = cov.solve(rows)
        if estimate_of(cov).spectrum.is_low_rank:
            target_gain = (weights * rows.conj()).real.sum(-1)
        else:
            target_gain = cov.quadratic(rows)  # the same, in one pass
        interference = linalg.power(weights, jnp.asarray(self.root))
        unit = power_of_two(interference)  # in watts, the squares of these would overflow
        return target_gain * divide(target_gain / unit, interference / unit)

    def draw(
        self, key: PRNGKeyArray, trials: int | Int[ArrayLike, "*trials"], k: int
    ) -> Complex[Array, "*trials K N"]:
        """Random snapshots. A trial's depend on the key and on its index alone.

        Args:
            key: A JAX random key.
            trials: How many trials, or an array of their indices. Either broadcasts against a
                pool's shape.
            k: The snapshots in each trial.

        Returns:
            The snapshots as rows, in JAX's default complex precision.

        Raises:
            ValueError: If `k` is not a positive integer.
        """
        index = jnp.arange(trials) if isinstance(trials, int | np.integer) else jnp.asarray(trials)
        return _draw(self, key, index.astype(jnp.uint32), checks.as_count("k", k, 1))

    def __getitem__(self, index: AxisIndex | tuple[AxisIndex, ...]) -> "Scenario":
        """The scenes of a pool at a NumPy index, which may be traced."""

        def pick(leaf: np.ndarray | Array) -> np.ndarray | Array:
            if isinstance(index, jax.Array):
                return jnp.asarray(leaf)[index]
            return leaf[index]  # type: ignore[index]

        return jax.tree.map(pick, self)

    def tree_flatten(self) -> tuple[tuple[np.ndarray | Array, ...], float | None]:
        """For JAX: the arrays, and the texture, which is static."""
        return tuple(getattr(self, name) for name in LEAVES), self.texture

    @classmethod
    def tree_unflatten(
        cls, texture: float | None, arrays: tuple[np.ndarray | Array, ...]
    ) -> "Scenario":
        """For JAX: the inverse of `tree_flatten`. It checks nothing, as arrays may be traced."""
        scenario = object.__new__(cls)
        vars(scenario).update(zip(LEAVES, arrays, strict=True))
        scenario.texture = texture
        return scenario


def _check_noise(noise: Float[np.ndarray, "*batch"]) -> None:
    if not np.all((noise >= 0) & (noise < np.inf)):
        raise ValueError(f"noise must be a finite linear power of 0 or more, got {noise}")


def _check_texture(texture: float | None) -> None:
    if checks.is_traced(texture):
        raise ValueError(
            "texture cannot be traced, as its variates are drawn by rejection and have no "
            "derivative; give a Python number"
        )
    if texture is not None and not 0 < texture < np.inf:
        raise ValueError(f"texture must be a positive Gamma shape, or None; got {texture}")


def is_singular(scenario: Scenario) -> bool:
    """Whether double precision cannot invert the covariance."""
    return not np.all(np.asarray(scenario.kappa) < MAX_KAPPA)


def as_steering(
    scenario: Scenario, steering: ArrayLike, name: str = "steering"
) -> Complex[np.ndarray, "A N"]:
    """Steering vectors as rows on the host, checked against a single scene."""
    dimension = _dimension_of_one(scenario)
    rows = np.atleast_2d(np.asarray(steering, complex))
    has_right_length = rows.shape[1:] == (dimension,)
    if not (has_right_length and rows.size and np.isfinite(rows).all()):
        hint = "" if has_right_length else checks.transposition(rows.shape, dimension)
        raise ValueError(f"{name} must be finite rows (A, {dimension}), got {rows.shape}{hint}")
    check_direction_count(f"{name} has", len(rows))
    if not rows.any(-1).all():
        raise ValueError(f"{name} has a row of zeros, which points nowhere; remove it")
    return rows


def check_direction_count(subject: str, count: int) -> None:
    if count > MAX_DIRECTIONS:
        raise ValueError(
            f"{subject} {count:,} directions, and a study takes at most {MAX_DIRECTIONS:,}; "
            "8 to a beamwidth are enough, or split them over several studies"
        )


def check_secondary(scenario: Scenario, secondary: Scenario | None) -> None:
    """Refuses a scene for the training snapshots that does not suit the cell under test's."""
    if secondary is not None and _dimension_of_one(secondary) != _dimension_of_one(scenario):
        raise ValueError(
            f"secondary has N = {_dimension_of_one(secondary)} and the scenario has "
            f"N = {_dimension_of_one(scenario)}; build both for the same array"
        )


def _dimension_of_one(scenario: Scenario) -> int:
    if not isinstance(scenario, Scenario):
        raise ValueError(
            f"expected a Scenario, got {type(scenario).__name__}; wrap a covariance as Scenario(M)"
        )
    if checks.is_traced(scenario):
        raise ValueError(
            "a study runs from the host, so its scene cannot be traced; to differentiate in the "
            "scene, use its draw and sinr, or learning.sinr_loss_db"
        )
    *pool_shape, _, dimension = np.shape(scenario.covariance)
    if pool_shape:
        raise ValueError(
            f"this scenario is a pool of shape {tuple(pool_shape)}; index it to pick one"
        )
    return dimension


def root_given_texture(
    scenario: Scenario, texture: Float[Array, " trials"]
) -> Complex[Array, "trials 2*N N"]:
    """Rows r with sum r r^H = texture interference + noise I."""
    clutter = linalg.scaled(
        jnp.asarray(scenario._interference_root)[None], jnp.sqrt(texture)[:, None, None]
    )
    noise = jnp.sqrt(scenario.noise) * jnp.eye(clutter.shape[-1])
    return jnp.concatenate([clutter, jnp.broadcast_to(noise, clutter.shape)], -2)


def with_eigenvector_roots(scenario: Scenario) -> Scenario:
    """The scenario as version 0.1 drew from it, which its checkpoints need in order to resume."""
    values, vectors = np.linalg.eigh(np.asarray(scenario._interference))
    values = np.maximum(values, 0)[..., None]
    changed = copy.copy(scenario)
    changed.root = np.sqrt(values + scenario.noise[..., None, None]) * vectors.mT
    changed._interference_root = np.sqrt(values) * vectors.mT
    return changed


def _decompose(interference: HostMatrices) -> tuple[HostEigenvalues, HostMatrices]:
    """Ascending eigenvalues, with rounding errors set to zero, and eigenvectors as columns."""
    values, vectors = np.linalg.eigh(interference)
    largest = values[..., -1:]
    if np.any(values < -MAX_NEGATIVE_EIGENVALUE * largest):
        raise ValueError(
            f"the covariance has a negative eigenvalue, {values.min():.3g}; "
            "jaxcov.project gives the nearest valid one"
        )
    # The root of a rounding error would be far larger than the error, and as arbitrary.
    return np.where(rounding.is_resolved(values), values, 0), vectors


def _as_rows(values: HostEigenvalues, vectors: HostMatrices) -> HostMatrices:
    """The columns of U diag(values) U^H, as rows."""
    return (vectors.conj() * values[..., None, :]) @ vectors.mT


@functools.partial(jax.jit, static_argnames="k")
def _draw(
    scenario: Scenario, key: PRNGKeyArray, trials: UInt32[Array, "*trials"], k: int
) -> Complex[Array, "*trials K N"]:
    dimension = scenario.root.shape[-1]
    trials, _ = jnp.broadcast_arrays(trials, scenario.noise)  # the noise has the pool's shape
    words = jax.random.key_data(key)[: random.KEY_WORDS]
    if scenario.texture is None:
        return random.complex_normal(words, trials, k, dimension, jnp.asarray(scenario.root))

    texture_key = random.substream(words, random.TEXTURE_SUBSTREAM)
    noise_key = random.substream(words, random.NOISE_SUBSTREAM)
    texture = random.gamma(texture_key, trials, k, scenario.texture)
    white = random.complex_normal(noise_key, trials, k, dimension)
    interference_root = jnp.asarray(scenario._interference_root)
    speckle = random.complex_normal(words, trials, k, dimension, interference_root)
    clutter = linalg.scaled(speckle, jnp.sqrt(texture)[..., None])
    noise = linalg.scaled(white, jnp.sqrt(scenario.noise)[..., None, None])
    return clutter + noise
