"""Averages that decorrelate coherent arrivals, such as a signal and its reflection.

Coherent arrivals share one eigenvector, and an adaptive filter cancels one with the other.
"""

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Inexact

from jaxcov import checks


def forward_backward(S: Inexact[ArrayLike, "*batch N N"]) -> Inexact[Array, "*batch N N"]:
    """(S + J conj(S) J) / 2, where J reverses the elements. It doubles the count of snapshots.

    The array must look the same turned round, as a uniform line or grid does.

    Examples:
        >>> forward_backward([[1.0, 0.0], [0.0, 3.0]]).tolist()
        [[2.0, 0.0], [0.0, 2.0]]
    """
    s = checks.as_hermitian("S", S)
    return s / 2 + s[..., ::-1, ::-1].conj() / 2


def spatial_smoothing(
    S: Inexact[ArrayLike, "*batch N N"], size: int
) -> Inexact[Array, "*batch L L"]:
    """The mean covariance of a uniform line's N - size + 1 subarrays of `size` elements.

    It separates as many coherent arrivals as there are subarrays, or twice as many together with
    `forward_backward`, and fewer than `size`. Steer the result with vectors of `size` elements.

    Examples:
        >>> spatial_smoothing([[1.0, 0.0], [0.0, 3.0]], 1).tolist()
        [[2.0]]
    """
    s = checks.as_hermitian("S", S)
    count = s.shape[-1] - checks.as_count("size", size, 1) + 1
    if count < 1:
        raise ValueError(f"size is a subarray's length, at most N = {s.shape[-1]}; got {size}")
    index = np.arange(count)[:, None] + np.arange(size)
    return s[..., index[:, :, None], index[:, None, :]].mean(-3)
