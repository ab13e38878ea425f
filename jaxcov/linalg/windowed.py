"""Windows of pulses, in rows that hold pulse after pulse of C channels each."""

import jax.numpy as jnp
from jaxtyping import Array, Inexact

from jaxcov.linalg.dispatch import operation
from jaxcov.linalg.products import outer


def windows(
    rows: Inexact[Array, "... A N"], channels: int, length: int
) -> Inexact[Array, "... AW LC"]:
    """Every run of some pulses in each row.

    Args:
        rows: With N = P C entries.
        channels: C.
        length: L, the pulses in a window.

    Returns:
        The W = P - L + 1 windows of the first row, then those of the second, and so on.
    """
    *batch, row_count, dimension = rows.shape
    pulses = rows.reshape(*batch, row_count, dimension // channels, channels)
    count = dimension // channels - length + 1
    parts = jnp.concatenate([pulses[..., lag : lag + count, :] for lag in range(length)], -1)
    return parts.reshape(*batch, row_count * count, length * channels)


@operation()
def window_outer(
    rows: Inexact[Array, "*batch K N"], *, channels: int, width: int
) -> Inexact[Array, "*batch width width"]:
    """The sum of w w^H over all the `windows` w of the rows, where `width` is L C."""
    return outer(windows(rows, channels, width // channels))
