"""The one rule for which eigenvalues are only rounding error. It takes NumPy's arrays or JAX's."""

import math
from typing import TypeVar

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

Numbers = TypeVar("Numbers", Array, np.ndarray)

# Forming a matrix from its eigenpairs moves each eigenvalue by up to so many machine epsilons of
# the largest. A floor under that would not survive in the entries. In single precision it is 64 dB.
MIN_FLOOR_EPSILONS = 3


def epsilon(dtype: DTypeLike) -> float:
    """The machine epsilon of a real or a complex dtype."""
    return float(np.finfo(dtype).eps)  # type: ignore[arg-type]


def resolution(dimension: int, dtype: DTypeLike) -> float:
    """The error of an N x N matrix's computed eigenvalues, as a fraction of the largest."""
    return 2 * math.sqrt(dimension) * epsilon(dtype)


def sample_resolution(dimension: int) -> float:
    """The power of the samples' own rounding errors, as a fraction of the largest eigenvalue.

    Samples may have been stored in single precision, whatever their dtype is now. So a dead
    channel, or one that is a mix of others, shows up to this much: about 120 dB down.
    """
    return resolution(dimension, np.float32) ** 2


def is_resolved(values: Numbers) -> Numbers:
    """For eigenvalues or singular values along the last axis: which are over rounding error."""
    return values > resolution(values.shape[-1], values.dtype) * values.max(-1, keepdims=True)


def is_live(eigenvalues: Numbers) -> Numbers:
    """For the eigenvalues of a sample covariance: which hold signal or noise."""
    dead_level = sample_resolution(eigenvalues.shape[-1]) * eigenvalues.max(-1, keepdims=True)
    return is_resolved(eigenvalues) & (eigenvalues > dead_level)
