"""What every estimator shares: a frozen pytree that maps snapshots to a `Covariance`."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

from jaxcov import checks, linalg
from jaxcov._core.covariance import Covariance, estimate_of
from jaxcov._core.sample import Known, Sample
from jaxcov._core.spectrum import Spectrum, decompose

Parameter = Float[ArrayLike, "*#batch"]


def static(*, default: Any = dataclasses.MISSING, kw_only: bool = False) -> Any:
    """A field that is part of the compiled program, not a trainable number."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"static": True})


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Estimator:
    """`estimator(x)` gives the `Covariance` of the snapshots `x`, of shape (..., K, N).

    Subclasses are frozen dataclasses and pytrees. Their numeric fields broadcast over the batch
    and can be differentiated and trained.
    """

    _reads: ClassVar[str] = ""  # what it needs of the snapshots beyond their covariance

    def __init_subclass__(cls) -> None:
        fields = dataclasses.fields(dataclasses.dataclass(frozen=True, eq=False)(cls))  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        numeric = [field.name for field in fields if field.name not in fixed]

        def flatten(self: Estimator) -> tuple[list[Any], tuple[Any, ...]]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in numeric]
            return children, tuple(getattr(self, name) for name in fixed)

        def unflatten(options: tuple[Any, ...], children: Any) -> Estimator:
            self = object.__new__(cls)  # unchecked: gradients and optimiser states take this shape
            vars(self).update(zip(fixed + numeric, (*options, *children), strict=True))
            return self

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def __post_init__(self) -> None:
        for name, value in parameters(self).items():
            checks.check_parameter(name, value)
            if np.isscalar(value):
                vars(self)[name] = float(value)  # type: ignore[arg-type]
            elif not isinstance(value, jax.Array):
                vars(self)[name] = np.asarray(value, float)
        for name, least in ("rank", 0), ("max_iter", 1):
            if (count := getattr(self, name, None)) is not None:
                checks.as_count(name, count, least)
        if not getattr(self, "tol", 1) > 0:
            raise ValueError(f"tol must be positive, got {vars(self)['tol']}")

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
        """
        x = checks.as_snapshots(x)
        data = (x,) if weights is None else (x, checks.as_weights(weights, x))
        cov = _spread(self, Sample.of_snapshots, data, (2, 1)[: len(data)])
        _check_resolved(cov, *data)
        return cov

    def from_matrix(
        self, S: Inexact[ArrayLike, "*batch N N"], count: Float[ArrayLike, "*#batch"] | None = None
    ) -> Covariance:
        """The estimate from a sample covariance, for estimators that need nothing more.

        Args:
            S: The mean of x x^H, as `sample_covariance` gives it.
            count: K, the independent snapshots behind it. `AutoFNE`, `OAS`, `LearnedFNE` and
                `kelly` need it.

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
        if count is None or isinstance(count, int | np.integer):
            known = Known(None if count is None else checks.as_count("count", count, 1))
            return _spread(self, Sample.of_matrix, (S,), (2,), known)
        tally = checks.as_parameter("count", count, S, S.shape[:-2])
        return _spread(self, Sample.of_matrix, (S, tally), (2, 0))

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        """For writers of estimators: the estimate from a decomposition, which several can share."""
        raise NotImplementedError


def parameters(estimator: Any) -> dict[str, Any]:
    """The fields that have a range and broadcast over the batch. A plain function has none."""
    fields = vars(estimator) if isinstance(estimator, Estimator) else {}
    return {
        name: value for name, value in fields.items() if name in checks.FIELDS and value is not None
    }


def number(estimator: Estimator, name: str, spectrum: Spectrum) -> Float[Array, "..."]:
    """A field in the data's precision, NaN where it is out of range."""
    value = checks.as_parameter(name, getattr(estimator, name), spectrum.unit, spectrum.unit.shape)
    value = jnp.where(checks.in_range(name, value), value, jnp.nan)
    return jnp.broadcast_arrays(value, spectrum.unit)[0]


def power(estimator: Estimator, name: str, spectrum: Spectrum) -> Float[Array, "..."]:
    """A field that is a power, in the spectrum's unit."""
    return linalg.scaled(number(estimator, name, spectrum), 1 / spectrum.unit)


def as_pytree(estimator: Callable[[Array], Any]) -> Any:
    """Lets a plain function of the snapshots stand where an estimator does, under `jit`."""
    if not callable(estimator) or isinstance(estimator, type):
        raise ValueError(
            f"expected an estimator such as FNE(1, 1e3) or AutoFNE(), got {estimator!r}"
        )
    is_leaf = jax.tree_util.all_leaves([estimator])
    return jax.tree_util.Partial(estimator) if is_leaf else estimator


def _check_resolved(cov: Covariance, x: Array, *weights: Array) -> None:
    """Warns if a concrete estimate in single precision rests on eigenvalues lost to rounding."""
    values, (k, n) = estimate_of(cov).values, x.shape[-2:]
    concrete = not any(isinstance(a, jax.core.Tracer) for a in (x, values))
    if not (concrete and values.dtype == np.float32 and k >= n and values.is_fully_addressable):
        return
    d = np.asarray(values).reshape(-1, n)
    suspects = np.flatnonzero(d[:, 0] < 10 ** (-checks.SINGLE_SPAN_DB / 10) * d[:, -1])
    if len(suspects):
        chosen = suspects[:: -(-len(suspects) // 32)]
        x = Sample.of_snapshots(x, *weights).snapshots
        rows = np.broadcast_to(np.asarray(x), (*values.shape[:-1], k, n)).reshape(-1, k, n)
        checks.check_span(rows[chosen], k)


def _spread(
    estimator: Estimator, make: Any, data: tuple[Array, ...], core: tuple[int, ...], *rest: Any
) -> Covariance:
    """The estimate from `make(*data, *rest)`, each device working on its own part of the batch."""
    arrays = {}
    for name, value in parameters(estimator).items():
        checks.check_parameter(name, value, jnp.finfo(data[0].dtype).dtype)
        if np.ndim(value):
            arrays[name] = checks.as_parameter(name, value, data[0], data[0].shape[:-2])

    def run(*parts: Array) -> Covariance:
        own = dict(zip(arrays, parts[len(data) :], strict=True))
        local = copy.copy(estimator)
        vars(local).update(own)
        return _estimate(local, make, *parts[: len(data)], *rest)

    return linalg.over_shards(run, (*data, *arrays.values()), (*core, *[0] * len(arrays)))


@functools.partial(jax.jit, static_argnums=1)
def _estimate(estimator: Estimator, make: Callable[..., Sample], *data: Any) -> Covariance:
    return estimator.from_spectrum(decompose(make(*data)))
