"""What every estimator shares: a frozen pytree that maps snapshots to a `Covariance`."""

import dataclasses
from collections.abc import Callable
from typing import Any, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

from jaxcov import checks, linalg
from jaxcov.covariance import Covariance
from jaxcov.spectrum import Spectrum, decompose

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
        for name, value in self._parameters().items():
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

    def __call__(self, x: Inexact[ArrayLike, "*batch K N"]) -> Covariance:
        x = checks.as_snapshots(x)
        for name, value in self._parameters().items():
            checks.check_parameter(name, value, jnp.finfo(x.dtype).dtype)
        if any(np.ndim(value) for value in self._parameters().values()):
            cov = _estimate(self, x)
        else:
            cov = linalg.over_shards(lambda x: _estimate(self, x), (x,), (2,))
        _check_resolved(cov, x)
        return cov

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        """The estimate from a decomposition, which several estimators can share."""
        raise NotImplementedError

    def _parameters(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k in checks.RANGES and v is not None}

    def _number(self, name: str, spectrum: Spectrum) -> Float[Array, "..."]:
        """A field in the data's precision, NaN where it is out of range."""
        value = checks.as_parameter(name, getattr(self, name), spectrum.unit, spectrum.unit.shape)
        value = jnp.where(checks.in_range(name, value), value, jnp.nan)
        return jnp.broadcast_arrays(value, spectrum.unit)[0]

    def _power(self, name: str, spectrum: Spectrum) -> Float[Array, "..."]:
        """A field that is a power, in the spectrum's unit."""
        return linalg.scaled(self._number(name, spectrum), 1 / spectrum.unit)


def as_pytree(estimator: Callable[[Array], Covariance]) -> Any:
    """Lets a plain function of the snapshots stand where an estimator does, under `jit`."""
    if not callable(estimator) or isinstance(estimator, type):
        raise ValueError(
            f"expected an estimator such as FNE(1, 1e3) or AutoFNE(), got {estimator!r}"
        )
    is_leaf = jax.tree_util.all_leaves([estimator])
    return jax.tree_util.Partial(estimator) if is_leaf else estimator


def _check_resolved(cov: Covariance, x: Array) -> None:
    """Warns if a concrete estimate in single precision rests on eigenvalues lost to rounding."""
    values, (k, n) = cov._values, x.shape[-2:]
    concrete = not any(isinstance(a, jax.core.Tracer) for a in (x, values))
    if not (concrete and values.dtype == np.float32 and k >= n and values.is_fully_addressable):
        return
    d = np.asarray(values).reshape(-1, n)
    suspects = np.flatnonzero(d[:, 0] < 10 ** (-checks.SINGLE_SPAN_DB / 10) * d[:, -1])
    if len(suspects):
        chosen = suspects[:: -(-len(suspects) // 32)]
        rows = np.broadcast_to(np.asarray(x), (*values.shape[:-1], k, n)).reshape(-1, k, n)
        checks.check_span(rows[chosen], k)


@jax.jit
def _estimate(estimator: Estimator, x: Array) -> Covariance:
    return estimator.from_spectrum(decompose(x))
