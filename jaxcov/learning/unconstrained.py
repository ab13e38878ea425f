"""A parametrisation in which no optimiser step leaves an estimator's valid range."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxcov import checks
from jaxcov._core.covariance import Covariance
from jaxcov._core.spectrum import Spectrum
from jaxcov.estimators.base import Estimator, parameters, ranges, static, with_fields

# log(1e30). Values from 1e-30 to 1e30 leave room for their derivatives in single precision.
MAX_RAW = 69.0
# A value at the very end of its range would map to infinity, so it starts this far inside.
MIN_MARGIN = 1e-6


class Transform(NamedTuple):
    """Between a field's valid range and the whole real line."""

    to_raw: Callable[[Array], Array]
    from_raw: Callable[[Array], Array]
    reach: float = MAX_RAW


POSITIVE = Transform(to_raw=jnp.log, from_raw=jnp.exp)
ABOVE_ONE = Transform(
    to_raw=lambda value: jnp.log(jnp.maximum(value - 1, MIN_MARGIN)),
    from_raw=lambda raw: 1 + jnp.exp(raw),
)
ZERO_TO_ONE = Transform(
    to_raw=lambda value: jax.scipy.special.logit(jnp.clip(value, MIN_MARGIN, 1 - MIN_MARGIN)),
    from_raw=jax.nn.sigmoid,
)
TRANSFORMS = {
    checks.POWER_RANGE: POSITIVE,
    checks.CONDITION_RANGE: ABOVE_ONE,
    checks.FRACTION_RANGE: ZERO_TO_ONE,
    checks.FINITE_RANGE: Transform(
        to_raw=lambda value: value, from_raw=lambda raw: raw, reach=np.inf
    ),
}


class Unconstrained(Estimator):
    """Holds an estimator as log(sigma2), log(kappa - 1), log(load) and logit(shrinkage).

    Any real numbers then stand for a valid estimator. Start from `Unconstrained.of`.

    Two have the same tree structure if they train the same fields of the same class, and agree in
    the others. So those that start from different values can be stacked.

    Attributes:
        raw: The trained fields in that form, by name.
        template: The estimator that gives the class, and the fields that are not trained.

    Examples:
        >>> from jaxcov import FNE
        >>> trainable = Unconstrained.of(FNE(sigma2=1.0, kappa=11.0), "kappa")
        >>> stepped = jax.tree.map(lambda raw: raw - 1000, trainable)
        >>> float(stepped.constrained().kappa), float(stepped.constrained().sigma2)
        (1.0, 1.0)
    """

    raw: dict[str, Array]
    template: Estimator = static()

    @classmethod
    def of(cls, estimator: Estimator, *names: str) -> "Unconstrained":
        """Makes an estimator's fields trainable.

        Args:
            estimator: With the values to start from.
            *names: The fields to train; by default, all of the numeric ones.

        Returns:
            An estimator that gives the same estimates, and whose only leaves are those fields.
            One that was a Flax `nnx.Param` stays one.

        Raises:
            ValueError: If the estimator has no numeric fields, lacks one of those named, or has a
                traced field that is not to be trained.
        """
        fields = parameters(estimator)
        if not fields:
            raise ValueError(
                f"{type(estimator).__name__} has no trainable fields with a range to keep; if it "
                "has weights, train it as it is"
            )
        if not set(names) <= set(fields):
            raise ValueError(f"{estimator!r} has the trainable fields {list(fields)}; got {names}")
        raw = {
            name: _to_raw(_transform(estimator, name), getattr(estimator, name))
            for name in names or fields
        }

        # The template is static, so it may hold nothing that is traced, or that Flax would update.
        traced = {name: None for name in raw if checks.is_traced(fields[name])}
        template = checks.without_boxes(with_fields(estimator, traced))
        if checks.is_traced(template):
            raise ValueError(
                f"only {list(raw)} are to be trained, so the other fields of {estimator!r} must "
                "not be traced; train those too, or give them as Python or NumPy numbers"
            )
        return cls(raw, template)

    def constrained(self) -> Estimator:
        """Undoes `of`.

        Returns:
            An estimator of the template's class, with the current values.
        """
        fields = {}
        for name, raw in self.raw.items():
            transform = _transform(self.template, name)
            fields[name] = transform.from_raw(_within_reach(transform, checks.unboxed(raw)))
        return dataclasses.replace(self.template, **fields)  # type: ignore[type-var]

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        """The estimate from a decomposition, which several estimators can share.

        Args:
            spectrum: Of the sample covariance.

        Returns:
            The `constrained` estimator's estimate.
        """
        return self.constrained().from_spectrum(spectrum)

    def _structure(self, name: str) -> Hashable:
        """The template by value, less the trained fields, whose starting values nothing reads."""
        trained = self.raw if isinstance(self.raw, Mapping) else {}  # JAX may put anything there
        leaves, structure = jax.tree.flatten(with_fields(self.template, dict.fromkeys(trained)))
        return structure, *((np.shape(leaf), *np.ravel(leaf).tolist()) for leaf in leaves)


def _transform(estimator: Estimator, name: str) -> Transform:
    allowed = ranges(estimator)[name]
    if allowed not in TRANSFORMS:
        raise ValueError(f"{name} has a range of its own; name only the other fields to train")
    return TRANSFORMS[allowed]


def _to_raw(transform: Transform, field: PyTree) -> PyTree:
    """The field on the whole real line, inside the same wrapper if it has one."""

    def convert(value: Array) -> Array:
        return _within_reach(transform, transform.to_raw(jnp.asarray(value))).astype(float)

    return jax.tree.map(convert, field)


def _within_reach(transform: Transform, raw: Array) -> Array:
    return jnp.clip(raw, -transform.reach, transform.reach)
