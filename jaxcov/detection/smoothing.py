"""Averages that decorrelate coherent signals, such as one and its reflection.

Coherent signals share one eigenvector, and an adaptive filter cancels one with the other.
"""

import functools

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Inexact

from jaxcov import checks


def forward_backward(S: Inexact[ArrayLike, "*batch N N"]) -> Inexact[Array, "*batch N N"]:
    """The forward-backward average, (S + J conj(S) J) / 2, where J reverses the elements.

    The array must look the same turned round, as a uniform line or grid does. The average then
    doubles the count of snapshots.

    Args:
        S: Sample covariances.

    Returns:
        The averaged covariances.

    Raises:
        ValueError: If `S` is not square and Hermitian.

    Examples:
        >>> forward_backward([[1.0, 0.0], [0.0, 3.0]]).tolist()
        [[2.0, 0.0], [0.0, 2.0]]
    """
    return _forward_backward(checks.as_hermitian("S", S))


def spatial_smoothing(
    S: Inexact[ArrayLike, "*batch N N"], size: int
) -> Inexact[Array, "*batch L L"]:
    """The mean covariance of a uniform line's N - L + 1 overlapping subarrays of L elements.

    It separates as many coherent signals as there are subarrays, or twice as many together with
    `forward_backward`, and always fewer than L.

    Args:
        S: Sample covariances of the whole line.
        size: L, from 1 to N.

    Returns:
        The smoothed covariances. Steer them with vectors of L elements.

    Raises:
        ValueError: If `S` is not square and Hermitian, or `size` is out of range.

    Examples:
        >>> spatial_smoothing([[1.0, 0.0], [0.0, 3.0]], 1).tolist()
        [[2.0]]
    """
    whole = checks.as_hermitian("S", S)
    dimension = whole.shape[-1]
    size = checks.as_count("size", size, 1)
    if size > dimension:
        raise ValueError(f"size is a subarray's length, at most N = {dimension}; got {size}")
    return _mean_of_subarrays(whole, size)


@jax.jit
def _forward_backward(forward: Inexact[Array, "*batch N N"]) -> Inexact[Array, "*batch N N"]:
    backward = forward[..., ::-1, ::-1].conj()
    return forward / 2 + backward / 2


@functools.partial(jax.jit, static_argnums=1)
def _mean_of_subarrays(
    whole: Inexact[Array, "*batch N N"], size: int
) -> Inexact[Array, "*batch L L"]:
    subarray_count = whole.shape[-1] - size + 1
    elements = np.arange(subarray_count)[:, None] + np.arange(size)  # a row for each subarray
    subarray_covariances = whole[..., elements[:, :, None], elements[:, None, :]]
    return subarray_covariances.mean(-3)
