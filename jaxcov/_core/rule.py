"""An estimate from a function of the eigenvalues alone, with its slopes found by autodiff."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcov import rounding
from jaxcov._autodiff.arithmetic import nan_where
from jaxcov._core.covariance import Covariance, in_any_order
from jaxcov._core.faint import measured_values
from jaxcov._core.spectrum import Spectrum

Values = Float[Array, "*batch N"]

LINE_EPSILONS = 16  # within which two new eigenvalues lie on one line. A tolerance.


def estimate_by(rule: Callable[[Values], Values], spectrum: Spectrum) -> Covariance:
    """`rule` takes the ascending eigenvalues in the data's own unit, and may widen their batch."""
    unit = spectrum.unit[..., None]
    sample_values = measured_values(spectrum)

    def scaled_rule(values: Values) -> Values:
        new = rule(values * unit)
        return new / jnp.broadcast_to(unit, new.shape)

    new = scaled_rule(sample_values)
    if spectrum.is_low_rank:  # nothing tells the null space's directions apart
        null, others = jnp.split(new, [new.shape[-1] - spectrum.basis_size], -1)
        level = null[..., :1] + (null - null[..., :1]).mean(-1, keepdims=True)
        new = jnp.concatenate([jnp.broadcast_to(level, null.shape), others], -1)
    is_bad = ~((new >= 0) & (new < jnp.inf)).all(-1, keepdims=True)
    is_bad |= jnp.isnan(jnp.broadcast_to(spectrum.values[..., -1:], is_bad.shape))

    constant, fixed = jax.lax.stop_gradient((sample_values, new))
    slopes = jax.lax.stop_gradient(_slopes_at_ties(scaled_rule, constant, fixed))
    return in_any_order(Covariance.from_spectrum(spectrum, nan_where(is_bad, new), slopes))


def _slopes_at_ties(rule: Callable[[Values], Values], values: Values, new: Values) -> Values:
    """One slope for each run of eigenvalues whose differences rounding would swamp; elsewhere 0.

    The derivative takes (l_i - l_j) / (d_i - d_j) as it stands, unless two slopes are equal and not
    zero. At a tie that ratio is the rate at which the new values part as the old ones are pulled
    apart, which one pass gives for all neighbours, even if the rule couples them.
    """
    dimension = values.shape[-1]
    if dimension == 1:
        return jnp.zeros_like(new)
    pull = np.resize(np.array([-0.5, 0.5], values.dtype), dimension)
    _, parting = jax.jvp(
        rule, (values,), (jnp.zeros_like(values) + jnp.broadcast_to(pull, values.shape),)
    )
    slopes = jnp.diff(parting) * jnp.broadcast_to(np.diff(pull), new[..., 1:].shape)
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)

    values = jnp.broadcast_to(values, new.shape)
    run = jnp.diff(values)
    rise = jnp.diff(new)
    epsilon = rounding.epsilon(values.dtype)
    is_on_line = abs(rise - slopes * run) <= LINE_EPSILONS * epsilon * new[..., 1:]
    is_tied = run <= epsilon**0.5 * values[..., 1:]
    is_tied |= is_on_line & (abs(rise) <= epsilon**0.5 * new[..., 1:])

    # Each eigenvalue takes the slope of the first pair in its run.
    first = jnp.zeros_like(is_tied[..., :1])
    follows = jnp.concatenate([first, is_tied], -1)
    leads = jnp.concatenate([is_tied, first], -1)
    index = jax.lax.broadcasted_iota(np.int32, new.shape, new.ndim - 1)
    start = jax.lax.cummax(jnp.where(follows, 0, index), new.ndim - 1)
    own = jnp.take_along_axis(slopes, jnp.minimum(start, dimension - 2), -1)
    # Two runs must not pass for one line, so their slopes are made to differ in the last digits.
    return jnp.where(follows | leads, own * (1 + 2 * epsilon * start.astype(own.dtype)), 0)
