"""Warnings that single precision is too coarse, or too narrow, for some concrete data."""

import math
import warnings

import jax
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from jaxcov import checks, rounding

# How far below the top eigenvalue single precision resolves. For K < N it reaches further, as the
# weak directions are decomposed a second time (see gram.py).
MAX_SPAN_DB = 65
MAX_SPAN_LOW_RANK_DB = 100
# The noise is read this far down the live eigenvalues: below the interference, and above the last
# few, which sampling lowers most.
NOISE_QUANTILE = 0.75
# The warning rounds the span down to a multiple of this.
SPAN_STEP_DB = 5
# The squares of samples between these sizes, summed over a frame, stay well within the range.
SQUARABLE_PEAKS = 1e-14, 1e14
# Each check takes a decomposition on the host, so at most this many of a batch are checked.
MAX_CHECKED = 32

REMEDY = "use double precision (--precision double, or jax_enable_x64)"
USERS_CALL = 4  # the stack level of a call of an estimator, a detector or `fit`


def can_check(data: checks.AnyArray, eigenvalues: Array) -> bool:
    """Whether the work is in single precision, and its values can be looked at."""
    if isinstance(data, jax.core.Tracer) or isinstance(eigenvalues, jax.core.Tracer):
        return False
    return eigenvalues.dtype == np.float32 and eigenvalues.is_fully_addressable


def suspects(eigenvalues: Float[np.ndarray, "batch N"]) -> Int[np.ndarray, " few"]:
    """A sample of the batch elements whose least eigenvalue may be lost to rounding."""
    # Beside the trace, as each of several strong eigenvalues adds its own rounding error.
    least_resolved = 10 ** (-MAX_SPAN_DB / 10) * eigenvalues.sum(-1)
    found = (eigenvalues[:, 0] < least_resolved).nonzero()[0]
    return found[:: max(math.ceil(len(found) / MAX_CHECKED), 1)]


def warn_of_snapshots(x: Inexact[np.ndarray, "batch R N"], k: int) -> None:
    """Warns if single precision cannot resolve the noise in windows of k of the snapshots x."""
    in_double = x.astype(np.result_type(x, float))
    eigenvalues = np.linalg.svd(in_double, compute_uv=False) ** 2  # descending
    live_count = rounding.is_live(eigenvalues).sum(-1)
    noise_index = (NOISE_QUANTILE * live_count).astype(int)
    noise = np.take_along_axis(eigenvalues, noise_index[:, None], 1)[:, 0]
    has_data = live_count > 0
    span_db = 10 * np.log10((eigenvalues[has_data, 0] / noise[has_data]).max(initial=1))

    limit_db = MAX_SPAN_LOW_RANK_DB if k < x.shape[2] else MAX_SPAN_DB
    if span_db > limit_db:
        rounded_db = SPAN_STEP_DB * (span_db // SPAN_STEP_DB)
        warnings.warn(
            f"the data span over {rounded_db:.0f} dB, and single precision resolves about "
            f"{limit_db}; {REMEDY}",
            stacklevel=USERS_CALL,
        )


def warn_of_matrices(
    matrices: Inexact[checks.AnyArray, "*batch N N"], eigenvalues: Float[Array, "*batch R"]
) -> None:
    """Warns if eigenvalues that are in use are lost in the rounding of the matrices' entries."""
    if not can_check(matrices, eigenvalues):
        return
    chosen = suspects(checks.on_host(eigenvalues).reshape(-1, eigenvalues.shape[-1]))
    if len(chosen) == 0:
        return
    matrix_shape = matrices.shape[-2:]
    whole = np.broadcast_to(checks.on_host(matrices), eigenvalues.shape[:-1] + matrix_shape)
    if any(map(_is_nearly_singular, whole.reshape(-1, *matrix_shape)[chosen])):
        warnings.warn(
            f"the matrix is singular, or spans over the {MAX_SPAN_DB} dB that single precision "
            "resolves, so a filter from it may not null the interference; call an estimator on "
            f"the snapshots, or {REMEDY}",
            stacklevel=USERS_CALL,
        )


def _is_nearly_singular(matrix: Inexact[np.ndarray, "N N"]) -> bool:
    """Rounding is relative to each entry, so unequal gains and dead channels lose nothing."""
    powers = matrix.diagonal().real.astype(float)
    is_live = powers > 0
    gains = np.sqrt(powers[is_live])
    correlations = np.linalg.eigvalsh(matrix[np.ix_(is_live, is_live)] / np.outer(gains, gains))
    least_resolved = 10 ** (-MAX_SPAN_DB / 10) * correlations.max(initial=0)
    return bool((correlations < least_resolved).any())


def can_square(peak: float) -> bool:
    """Whether single precision holds the powers of samples up to this size."""
    lowest, highest = SQUARABLE_PEAKS
    return peak == 0 or lowest < peak < highest


def scale_fault(peak: float) -> str:
    """What to say of samples that it cannot square."""
    return (
        f"samples near {peak:.0e} are outside what single precision can square; rescale them, "
        f"or {REMEDY}"
    )


def warn_of_scale(x: Inexact[checks.AnyArray, "*batch K N"]) -> None:
    """For estimates that came out as NaN: warns if the samples' size is the likely cause."""
    peaks = abs(checks.on_host(x)).max((-2, -1)).ravel()
    peaks = peaks[np.isfinite(peaks) & (peaks > 0)]
    for peak in peaks.min(initial=1), peaks.max(initial=1):
        if not can_square(peak):
            warnings.warn(scale_fault(peak), stacklevel=USERS_CALL)
