"""A parametrisation in which no optimiser step leaves an estimator's valid range."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxcov._core.covariance import Covariance
from jaxcov._core.spectrum import Spectrum
from jaxcov.estimators.base import Estimator, parameters, static

REACH = 69.0  # 1e-30 to 1e30, which leaves room for derivatives in single precision
# name -> (to the real line, and back)
MAPS: dict[str, Any] = {
    "sigma2": (jnp.log, jnp.exp),
    "load": (jnp.log, jnp.exp),
    "kappa": (lambda kappa: jnp.log(jnp.maximum(kappa - 1, 1e-6)), lambda raw: 1 + jnp.exp(raw)),
    "shrinkage": (lambda p: jax.scipy.special.logit(jnp.clip(p, 1e-6, 1 - 1e-6)), jax.nn.sigmoid),
}


class Unconstrained(Estimator):
    """Holds an estimator as log(sigma2), log(kappa - 1), log(load), logit(shrinkage).

    Fields that are not trained, and the estimator's class, stay in `template`.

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
        """Makes the named fields trainable; by default, all of the numeric ones."""
        fields = parameters(estimator)
        if not fields or not set(names) <= set(fields):
            raise ValueError(f"{estimator!r} has the trainable fields {list(fields)}; got {names}")
        lines = {name: MAPS[name][0](jnp.asarray(fields[name])) for name in names or fields}
        return cls(
            {k: jnp.clip(raw, -REACH, REACH).astype(float) for k, raw in lines.items()}, estimator
        )

    def constrained(self) -> Estimator:
        """The plain estimator, with the current values."""
        fields = {k: MAPS[k][1](jnp.clip(raw, -REACH, REACH)) for k, raw in self.raw.items()}
        return dataclasses.replace(self.template, **fields)  # type: ignore[type-var]

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        return self.constrained().from_spectrum(spectrum)
