"""Arithmetic that stays finite at zero and at extreme scales, as do its derivatives.

`jnp.where` differentiates both of its branches. So each function here also replaces the bad input
inside the branch that it does not take.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

# A power of two stays this factor under the largest float, so that its reciprocal is not subnormal.
HEADROOM = 8


def divide(top: Array, bottom: Array) -> Array:
    """top / bottom, or 0 with a zero derivative where `bottom` is 0."""
    return jnp.where(bottom == 0, 0, top / jnp.where(bottom == 0, 1, bottom))


def reciprocal(x: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
    """1 / x, or 0 with a zero derivative at 0."""
    return divide(jnp.ones_like(x), x)


def root(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The square root of x, with a zero derivative at 0."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def nan_where(is_bad: Bool[Array, "..."], x: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
    """x, or NaN where `is_bad`. The derivative is NaN there too, so that no optimiser stalls.

    `jnp.where(is_bad, jnp.nan, x)` would make a NaN even where nothing is bad, and so stop
    `jax_debug_nans` on good input. Nor will 0 / 0 do: XLA can fold it to 0.
    """
    sign = jnp.where(is_bad, -1, 1).astype(jnp.finfo(x.dtype).dtype)
    return x * jnp.sqrt(sign).astype(x.dtype)


def power_of_two(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The power of two at or below x, or 1 for zero and non-finite values. It has no derivative.

    Dividing by it is exact, and it and its reciprocal are always normal numbers.
    """
    x = jax.lax.stop_gradient(x)
    info = jnp.finfo(x.dtype)
    is_usable = (x >= float(info.tiny)) & jnp.isfinite(x)
    x = jnp.minimum(jnp.where(is_usable, x, 1), float(info.max) / HEADROOM)
    without_mantissa = (bits(x) >> info.nmant) << info.nmant
    return jax.lax.bitcast_convert_type(without_mantissa, x.dtype)


def bits(x: Float[Array, "..."]) -> Int[Array, "..."]:
    """The bit patterns of x as integers, which for positive numbers keep their order."""
    return jax.lax.bitcast_convert_type(x, jnp.dtype(f"int{jnp.finfo(x.dtype).bits}"))
