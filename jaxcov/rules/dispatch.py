"""Picks the rule for a norm, and maps it over a batch of ascending eigenvalues."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcov import linalg
from jaxcov.checks import in_range
from jaxcov.rules.bounds import Clipped
from jaxcov.rules.gauge import minimise
from jaxcov.rules.norms import Gauge, KyFan, Schatten
from jaxcov.rules.slope import balance
from jaxcov.rules.spectral import spectral

Values = Float[Array, "*batch N"]
Scalars = Float[Array, "*#batch"]


def nearest(
    d: Values,
    sigma2: Scalars,
    kappa: Scalars,
    gauge: Gauge,
    rank: int | None = None,
    resolution: float = 0,
) -> Clipped:
    """The nearest feasible eigenvalues. Gaps under `resolution` times the largest count as ties."""
    n = d.shape[-1]
    pinned = 0 if rank is None or rank >= n - 1 else n - rank  # one is always the lowest
    if gauge == Schatten(2) and not pinned:
        return balanced(d, sigma2, kappa, False)
    if gauge == Schatten(2):
        rule = functools.partial(balance, pinned=pinned, likelihood=False)
    elif gauge == KyFan(1) and not pinned:
        rule = functools.partial(spectral, resolution=resolution)
    else:
        rule = functools.partial(minimise, gauge, pinned=pinned, resolution=resolution)
    return _batched(rule, d, sigma2, kappa)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def balanced(d: Values, sigma2: Scalars, kappa: Scalars, likelihood: bool) -> Clipped:
    """The feasible eigenvalues nearest in the Frobenius norm, or of greatest likelihood."""
    values = linalg.clip_in_lanes(
        lambda *point: balanced_in_xla(likelihood, *point).values, likelihood, d, sigma2, kappa
    )
    return Clipped(values, values == jnp.broadcast_to(d, values.shape))


@balanced.defjvp
def _(likelihood: bool, primals: Any, tangents: Any) -> Any:
    return jax.jvp(functools.partial(balanced_in_xla, likelihood), primals, tangents)


def balanced_in_xla(likelihood: bool, *point: Array) -> Clipped:
    """`balanced` as it is defined, in plain JAX."""
    return _batched(functools.partial(balance, pinned=0, likelihood=likelihood), *point)


def _batched(rule: Callable[..., Clipped], d: Values, sigma2: Scalars, kappa: Scalars) -> Clipped:
    def guarded(d: Array, sigma2: Array, kappa: Array) -> Clipped:
        values, free = rule(d, sigma2, kappa)
        valid = jnp.isfinite(d).all() & in_range("sigma2", sigma2) & in_range("kappa", kappa)
        return Clipped(jnp.where(valid, values, jnp.nan), free)

    batch = jnp.broadcast_shapes(d.shape[:-1], sigma2.shape, kappa.shape)
    for _ in batch:
        guarded = jax.vmap(guarded)
    d = jnp.broadcast_to(d, (*batch, d.shape[-1]))
    return guarded(d, jnp.broadcast_to(sigma2, batch), jnp.broadcast_to(kappa, batch))
