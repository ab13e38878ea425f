"""A parametrisation in which no optimiser step leaves an estimator's valid range."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxcov._core.covariance import Covariance
from jaxcov._core.spectrum import Spectrum
from jaxcov.estimators.base import Estimator, parameters, static

# log(1e30). Values from 1e-30 to 1e30 leave room for their derivatives in single precision.
MAX_RAW = 69.0
# A value at the very end of its range would map to infinity, so it starts this far inside.
MIN_MARGIN = 1e-6


class Transform(NamedTuple):
    """Between a field's valid range and the whole real line."""

    to_raw: Callable[[Array], Array]
    from_raw: Callable[[Array], Array]


POSITIVE = Transform(to_raw=jnp.log, from_raw=jnp.exp)
ABOVE_ONE = Transform(
    to_raw=lambda value: jnp.log(jnp.maximum(value - 1, MIN_MARGIN)),
    from_raw=lambda raw: 1 + jnp.exp(raw),
)
ZERO_TO_ONE = Transform(
    to_raw=lambda value: jax.scipy.special.logit(jnp.clip(value, MIN_MARGIN, 1 - MIN_MARGIN)),
    from_raw=jax.nn.sigmoid,
)
TRANSFORMS = {"sigma2": POSITIVE, "load": POSITIVE, "kappa": ABOVE_ONE, "shrinkage": ZERO_TO_ONE}


class Unconstrained(Estimator):
    """Holds an estimator as log(sigma2), log(kappa - 1), log(load) and logit(shrinkage).

    Any real numbers then stand for a valid estimator. Start from `Unconstrained.of`.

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

        Raises:
            ValueError: If the estimator has no numeric fields, or lacks one of those named.
        """
        fields = parameters(estimator)
        if not fields or not set(names) <= set(fields):
            raise ValueError(f"{estimator!r} has the trainable fields {list(fields)}; got {names}")
        raw = {}
        for name in names or fields:
            unbounded = TRANSFORMS[name].to_raw(jnp.asarray(fields[name]))
            raw[name] = _within_reach(unbounded).astype(float)
        return cls(raw, estimator)

    def constrained(self) -> Estimator:
        """Undoes `of`.

        Returns:
            An estimator of the template's class, with the current values.
        """
        fields = {
            name: TRANSFORMS[name].from_raw(_within_reach(raw)) for name, raw in self.raw.items()
        }
        return dataclasses.replace(self.template, **fields)  # type: ignore[type-var]

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        """The estimate from a decomposition, which several estimators can share.

        Args:
            spectrum: Of the sample covariance.

        Returns:
            The `constrained` estimator's estimate.
        """
        return self.constrained().from_spectrum(spectrum)


def _within_reach(raw: Array) -> Array:
    return jnp.clip(raw, -MAX_RAW, MAX_RAW)
