"""What every estimator shares: a frozen pytree that maps snapshots to a `Covariance`."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Iterable
from typing import ClassVar, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact, PyTree

from jaxcov import checks, linalg
from jaxcov._core.covariance import Covariance, estimate_of
from jaxcov._core.sample import Known, Sample
from jaxcov._core.spectrum import Spectrum, decompose

Parameter = Float[ArrayLike, "*#batch"]
Value = TypeVar("Value")

# The least value of each whole-number field, in any estimator that has it.
MIN_OF_COUNT_FIELDS = {"rank": 0, "max_iter": 1}
# The check on single precision takes an SVD on the host, so it samples at most this many windows.
MAX_CHECKED_WINDOWS = 32


def static(*, default: Value = dataclasses.MISSING, kw_only: bool = False) -> Value:  # type: ignore[assignment]
    """A field that is part of the compiled program, not a trainable number."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"static": True})


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Estimator:
    """`estimator(x)` gives the `Covariance` of the snapshots `x`, of shape (..., K, N).

    Subclasses are frozen dataclasses and pytrees. Their numeric fields broadcast over the batch
    and can be differentiated and trained. To write one, declare its fields and `from_spectrum`.

    Examples:
        >>> class Doubled(Estimator):
        ...     def from_spectrum(self, spectrum):
        ...         slopes = jnp.full_like(spectrum.values, 2)
        ...         return Covariance.from_spectrum(spectrum, 2 * spectrum.values, slopes)
        >>> Doubled()(jnp.array([[3.0]])).eigenvalues.tolist()
        [18.0]
    """

    # What it needs of the snapshots beyond their covariance, in words. It bars `from_matrix`.
    _reads: ClassVar[str] = ""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        _register_pytree(cls)

    def __post_init__(self) -> None:
        fields = vars(self)  # the way to write to a frozen dataclass
        for name, value in parameters(self).items():
            checks.check_parameter(name, value)
            if np.isscalar(value):
                fields[name] = float(value)  # type: ignore[arg-type]
            elif not isinstance(value, jax.Array):
                fields[name] = np.asarray(value, float)
        for name, minimum in MIN_OF_COUNT_FIELDS.items():
            count = getattr(self, name, None)
            if count is not None:
                checks.as_count(name, count, minimum)
        if hasattr(self, "tol") and not self.tol > 0:
            raise ValueError(f"tol must be positive, got {self.tol}")

    def __call__(
        self,
        x: Inexact[ArrayLike, "*batch K N"],
        *,
        weights: Float[ArrayLike, "... K"] | None = None,
    ) -> Covariance:
        """The estimate from snapshots, which are rows.

        Args:
            x: The snapshots. No mean is removed.
            weights: One for each snapshot, 0 or more: S = sum w x x^H / sum w. A zero leaves its
                snapshot out, even one that holds NaN. Rules that depend on K take it to be
                (sum w)^2 / sum w^2.

        Returns:
            One estimate for each batch element, in the precision of `x`. It is NaN where the
            snapshots are not finite, or a traced field or weight is out of range.

        Raises:
            ValueError: If `x` is not (..., K, N), a concrete weight is negative or not finite, or
                the batch shapes of `x`, the weights and the fields do not broadcast.

        Warns:
            UserWarning: If single precision cannot resolve the noise in concrete snapshots.
        """
        x = checks.as_snapshots(x)
        if weights is None:
            cov = _estimate_over_shards(self, Sample.of_snapshots, [x], core_axes=[2])
        else:
            weights = checks.as_weights(weights, x)
            cov = _estimate_over_shards(self, Sample.of_snapshots, [x, weights], core_axes=[2, 1])
        _warn_if_unresolved(cov, x, weights)
        return cov

    def from_matrix(
        self, S: Inexact[ArrayLike, "*batch N N"], count: Float[ArrayLike, "*#batch"] | None = None
    ) -> Covariance:
        """The estimate from a sample covariance, for estimators that need nothing more.

        Args:
            S: The mean of x x^H, as `sample_covariance` gives it.
            count: K, the independent snapshots behind it. `AutoFNE`, `OAS`, `LearnedFNE` and
                `kelly` need it.

        Returns:
            The estimate that the snapshots behind `S` would give.

        Raises:
            ValueError: If the estimator needs the snapshots themselves, if `S` is not square and
                Hermitian, or if `count` is under 1, or is needed and missing.

        Examples:
            >>> from jaxcov import FML
            >>> FML(1.0).from_matrix(jnp.diag(jnp.array([0.5, 4.0]))).eigenvalues.tolist()
            [1.0, 4.0]
        """
        if self._reads:
            raise ValueError(
                f"{type(self).__name__} needs {self._reads}, which a covariance matrix does not "
                "hold; call it on the snapshots, or use AutoFNE, FNE or OAS"
            )
        S = checks.as_hermitian("S", S)
        if count is None:
            known_count = Known(None)
        elif isinstance(count, int | np.integer):
            known_count = Known(checks.as_count("count", count, 1))
        else:
            counts = checks.as_parameter("count", count, S, S.shape[:-2])
            return _estimate_over_shards(self, Sample.of_matrix, [S, counts], core_axes=[2, 0])
        return _estimate_over_shards(self, Sample.of_matrix, [S], [2], known_count)

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        """For writers of estimators: the estimate from a decomposition, which several can share.

        Args:
            spectrum: The sample, with its eigenvalues and eigenvectors.

        Returns:
            The estimate, usually from `Covariance.from_spectrum`.

        Raises:
            NotImplementedError: Unless a subclass defines it.
        """
        raise NotImplementedError


def parameters(estimator: object) -> dict[str, Parameter]:
    """The fields that have a range and broadcast over the batch. A plain function has none."""
    if not isinstance(estimator, Estimator):
        return {}
    return {
        name: value
        for name, value in vars(estimator).items()
        if name in checks.ESTIMATOR_FIELDS and value is not None
    }


def numeric_field(estimator: Estimator, name: str, spectrum: Spectrum) -> Float[Array, "..."]:
    """A field in the data's precision and over its batch, NaN where it is out of range."""
    value = checks.as_parameter(name, getattr(estimator, name), spectrum.unit, spectrum.unit.shape)
    value = jnp.where(checks.in_range(name, value), value, jnp.nan)
    value, _ = jnp.broadcast_arrays(value, spectrum.unit)
    return value


def power_field(estimator: Estimator, name: str, spectrum: Spectrum) -> Float[Array, "..."]:
    """A field that is a power, in the spectrum's unit."""
    return linalg.scaled(numeric_field(estimator, name, spectrum), 1 / spectrum.unit)


def as_pytree(estimator: Callable[[Array], object]) -> PyTree:
    """Lets a plain function of the snapshots stand where an estimator does, under `jit`."""
    if not callable(estimator) or isinstance(estimator, type):
        raise ValueError(
            f"expected an estimator such as FNE(1, 1e3) or AutoFNE(), got {estimator!r}"
        )
    is_plain_function = jax.tree_util.all_leaves([estimator])
    return jax.tree_util.Partial(estimator) if is_plain_function else estimator


def _register_pytree(cls: type[Estimator]) -> None:
    """The numeric fields become the leaves, and the `static` ones part of the tree's structure."""
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    static_names = [field.name for field in fields if field.metadata.get("static")]
    numeric_names = [field.name for field in fields if field.name not in static_names]

    def flatten(estimator: Estimator) -> tuple[list[tuple[object, PyTree]], tuple[object, ...]]:
        children = [
            (jax.tree_util.GetAttrKey(name), getattr(estimator, name)) for name in numeric_names
        ]
        return children, tuple(getattr(estimator, name) for name in static_names)

    def unflatten(static_values: tuple[object, ...], children: Iterable[PyTree]) -> Estimator:
        # This skips the checks, as gradients and optimiser states take an estimator's shape too.
        estimator = object.__new__(cls)
        vars(estimator).update(zip(static_names, static_values, strict=True))
        vars(estimator).update(zip(numeric_names, children, strict=True))
        return estimator

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)


def _estimate_over_shards(
    estimator: Estimator,
    make_sample: Callable[..., Sample],
    arrays: list[Array],
    core_axes: list[int],
    *static_arguments: Known,
) -> Covariance:
    """The estimate from `make_sample(*arrays, *static_arguments)`, each device on its own part.

    `core_axes` says how many trailing axes of each array are not batch axes. A field with one value
    for each batch element is split among the devices with the data.
    """
    data = arrays[0]
    batched_fields = {}
    for name, value in parameters(estimator).items():
        checks.check_parameter(name, value, jnp.finfo(data.dtype).dtype)
        if np.ndim(value):
            batched_fields[name] = checks.as_parameter(name, value, data, data.shape[:-2])

    def on_one_device(*shards: Array) -> Covariance:
        own_arrays = shards[: len(arrays)]
        own_fields = shards[len(arrays) :]
        own_estimator = copy.copy(estimator)
        vars(own_estimator).update(zip(batched_fields, own_fields, strict=True))
        return _estimate(own_estimator, make_sample, *own_arrays, *static_arguments)

    field_axes = [0 for _ in batched_fields]
    return linalg.over_shards(
        on_one_device, [*arrays, *batched_fields.values()], core_axes + field_axes
    )


@functools.partial(jax.jit, static_argnums=1)
def _estimate(
    estimator: Estimator, make_sample: Callable[..., Sample], *arguments: Array | Known
) -> Covariance:
    return estimator.from_spectrum(decompose(make_sample(*arguments)))


def _warn_if_unresolved(
    cov: Covariance, x: Inexact[Array, "*batch K N"], weights: Float[Array, "... K"] | None
) -> None:
    """Warns if a concrete estimate in single precision rests on eigenvalues lost to rounding."""
    values = estimate_of(cov).values
    snapshot_count, dimension = x.shape[-2:]
    if isinstance(x, jax.core.Tracer) or isinstance(values, jax.core.Tracer):
        return
    if values.dtype != np.float32 or snapshot_count < dimension or not values.is_fully_addressable:
        return

    eigenvalues = np.asarray(values).reshape(-1, dimension)
    resolved_ratio = 10 ** (-checks.MAX_SINGLE_SPAN_DB / 10)
    suspects = np.flatnonzero(eigenvalues[:, 0] < resolved_ratio * eigenvalues[:, -1])
    if len(suspects) == 0:
        return
    stride = math.ceil(len(suspects) / MAX_CHECKED_WINDOWS)
    snapshots = np.asarray(Sample.of_snapshots(x, weights).snapshots)
    windows = np.broadcast_to(snapshots, (*values.shape[:-1], snapshot_count, dimension))
    windows = windows.reshape(-1, snapshot_count, dimension)
    checks.check_span(windows[suspects[::stride]], snapshot_count)
