"""How many of some snapshots are distinct, and how many of their channels are live."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from jaxcov.linalg.dispatch import operation

# A row's fingerprint is |sum_j sin(j^EXPONENT) (real_j + IMAGINARY_WEIGHT imaginary_j)|. Any
# numbers with no pattern would do, but the kernel's `support` has its own copy of the weight.
FINGERPRINT_EXPONENT = 1.5
FINGERPRINT_IMAGINARY_WEIGHT = 0.618
# Up to this count, comparing all pairs of rows beats XLA's sort.
MAX_ROWS_TO_PAIR = 128


class Support(NamedTuple):
    distinct_rows: Float[Array, "*batch"]
    live_columns: Float[Array, "*batch"]


def support(x: Inexact[Array, "... K N"]) -> Support:
    """How many rows are distinct, up to sign, and not zero; and how many columns are not zero.

    Rows are told apart by a fingerprint: one generic combination of their entries.
    """
    coefficients = np.sin(np.arange(1, x.shape[-1] + 1) ** FINGERPRINT_EXPONENT)
    return _support(jax.lax.stop_gradient(x), jnp.asarray(coefficients, x.real.dtype))


@operation(differentiable=False)
def _support(rows: Inexact[Array, "*batch K N"], coefficients: Float[Array, "*batch N"]) -> Support:
    entries = rows.real + FINGERPRINT_IMAGINARY_WEIGHT * rows.imag
    distinct_rows = _count_distinct(abs((entries * coefficients[:, None]).sum(-1)))
    live_columns = (rows != 0).any(-2).sum(-1)
    return Support(distinct_rows.astype(entries.dtype), live_columns.astype(entries.dtype))


def _count_distinct(fingerprints: Float[Array, "batch K"]) -> Int[Array, " batch"]:
    """How many different values are above zero."""
    count = fingerprints.shape[-1]
    if count > MAX_ROWS_TO_PAIR:
        return (jnp.diff(jnp.sort(fingerprints), prepend=0.0) > 0).sum(-1)
    is_earlier = np.tri(count, count, -1, bool)[None]
    is_repeat = (is_earlier & (fingerprints[..., None] == fingerprints[:, None])).any(-1)
    return ((fingerprints > 0) & ~is_repeat).sum(-1)
