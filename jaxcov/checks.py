"""Input checks. Shapes and concrete values raise; a traced value is left to come out as NaN."""

import math
import operator
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float, Inexact

LARGEST_MATRIX_BYTES = 2**32
SINGLE_SPAN_DB = 65  # that single precision resolves below the top eigenvalue; K < N gets 100

_NOISE = "a positive, finite power in linear units (from dB: 10 ** (dB / 10))"
RANGES: dict[str, tuple[Callable[[Any], Any], str]] = {
    "sigma2": (lambda v: (v > 0) & (v < math.inf), _NOISE),
    "load": (lambda v: (v > 0) & (v < math.inf), _NOISE),
    "kappa": (lambda v: v >= 1, "a linear condition number of at least 1 (inf for no bound)"),
    "shrinkage": (lambda v: (v >= 0) & (v <= 1), "a weight from 0 to 1"),
    "weights": (lambda v: (v >= 0) & (v < math.inf), "finite, and 0 or more"),
    "count": (lambda v: (v >= 1) & (v < math.inf), "the number of snapshots, at least 1"),
}
FIELDS = "sigma2", "load", "kappa", "shrinkage"  # those that are an estimator's


def as_inexact(x: ArrayLike) -> Inexact[Array, "..."]:
    """Keeps single or double precision; integers take JAX's default, and halves become single."""
    if not isinstance(x, jax.Array):
        x = np.asarray(x)
        if x.dtype.kind in "OSUMm":
            raise ValueError(f"expected an array of numbers, got dtype {x.dtype}; convert it first")
        x = x.astype(x.dtype.newbyteorder("="), copy=False)
    if not jnp.issubdtype(x.dtype, jnp.inexact):
        return jnp.asarray(x.astype(jnp.result_type(float)))
    x = jnp.asarray(x)
    return x.astype(jnp.float32 if x.dtype.itemsize < 4 else x.dtype)


def as_snapshots(x: ArrayLike) -> Inexact[Array, "*batch K N"]:
    x = as_inexact(x)
    if x.ndim < 2 or 0 in x.shape[-2:]:
        raise ValueError(
            f"snapshots must have shape (..., K, N) with K, N >= 1, got {x.shape}; "
            "each row is one snapshot, so pass a single one as x[None]"
        )
    return x


def as_matrices(name: str, s: ArrayLike) -> Inexact[Array, "*batch N N"]:
    s = as_inexact(s)
    if s.ndim < 2 or s.shape[-1] != s.shape[-2] or s.shape[-1] == 0:
        raise ValueError(
            f"{name} must have shape (..., N, N) with N >= 1, got {s.shape}; "
            "for snapshots, pass jaxcov.sample_covariance(x)"
        )
    return s


def as_hermitian(name: str, s: ArrayLike) -> Inexact[Array, "*batch N N"]:
    """Refuses concrete matrices that are far from Hermitian, as square snapshots would be."""
    s = as_matrices(name, s)
    if not isinstance(s, jax.core.Tracer):
        with jax.ensure_compile_time_eval():
            if _is_skew(s):
                raise ValueError(
                    f"{name} is not Hermitian; for snapshots pass jaxcov.sample_covariance(x), "
                    "and if only one triangle is filled in, add its conjugate transpose"
                )
    return s


@jax.jit
def _is_skew(s: Array) -> Array:
    return (abs(s - s.mT.conj()).max((-2, -1)) > 1e-2 * abs(s).max((-2, -1))).any()


def as_weights(weights: Any, x: Inexact[Array, "*batch K N"]) -> Float[Array, "... K"]:
    """One weight for each snapshot, in the snapshots' precision. A mask will do."""
    w, (k, n) = as_inexact(weights), x.shape[-2:]
    if w.shape[-1:] != (k,):
        hint = "give one for each snapshot"
        if w.shape[-1:] == (n,):
            hint = "if the snapshots are (..., N, K), transpose them with x.mT"
        elif w.shape[-2:-1] == (k,):
            hint = "K is their last axis, so transpose them, or drop a last axis of length 1"
        raise ValueError(
            f"weights must have shape (..., {k}) for snapshots {x.shape}, got {w.shape}; {hint}"
        )
    check_parameter("weights", weights if isinstance(weights, np.ndarray) else w)
    broadcast_batches(**{"the snapshots": x.shape[:-2], "the weights": w.shape[:-1]})
    return w.astype(jnp.finfo(x.dtype).dtype)


def transposition(shape: tuple[int, ...], n: int, k: Any = None) -> str:
    """The likely cause where vectors of this shape meet an estimate of size n from k snapshots."""
    if isinstance(k, int) and k in shape[-1:]:
        return (
            f"; the estimate came from K = {k} snapshots of N = {n}, so they were probably "
            "(..., N, K): transpose them with x.mT"
        )
    if shape[-2:-1] == (n,):
        return "; these look like columns, and vectors are rows here: transpose them with .mT"
    return ""


def in_range(name: str, value: Array) -> Array:
    return RANGES[name][0](value)


def check_parameter(name: str, value: Any, dtype: DTypeLike = np.float64) -> None:
    """Raises if a concrete parameter is out of range, as given or once rounded to `dtype`."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return
    accepts, wanted = RANGES[name]
    given = np.asarray(value)
    if given.dtype.kind not in ("bfiuV" if name == "weights" else "fiuV"):
        raise ValueError(f"{name} must be real: {wanted}; got {value!r}")
    if not np.all(good := accepts(given)):
        raise ValueError(f"{name} must be {wanted}; got {given[~good].flat[0]}")
    if name == "weights":  # one that rounds to zero is as good as zero
        return
    with np.errstate(over="ignore"):
        rounded = given.astype(dtype)
    if not np.all(good := accepts(np.where(rounded < np.finfo(dtype).tiny, 0, rounded))):
        raise ValueError(
            f"{name} = {given[~good].flat[0]} is outside the range of {np.dtype(dtype)}; "
            "rescale the data or use double precision"
        )


def as_parameter(name: str, value: Any, like: Array, batch: tuple[int, ...]) -> Float[Array, "..."]:
    """A checked parameter in the precision of `like`, which broadcasts against `batch`."""
    dtype = jnp.finfo(like.dtype).dtype
    check_parameter(name, value, dtype)
    with np.errstate(over="ignore"):
        value = jnp.asarray(value, dtype)
    broadcast_batches(**{"the data": batch, name: value.shape})
    return value


def broadcast_batches(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        found = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(
            f"batch shapes do not broadcast: {found}; give one value, or one per batch element"
        ) from None


def as_count(name: str, value: Any, least: int) -> int:
    try:
        count = operator.index(value)
    except TypeError:
        raise ValueError(
            f"{name} must be a Python integer (static under jit), got {value!r}"
        ) from None
    if count < least:
        raise ValueError(f"{name} must be at least {least}, got {count}")
    return count


def check_probability(name: str, value: float) -> None:
    if not 0 < value < 1:
        raise ValueError(f"{name} must lie between 0 and 1, such as 1e-4 or 0.5; got {value}")


def check_detector(detector: object) -> None:
    if not callable(detector):
        raise TypeError(f"detector must be a function, such as jaxcov.amf; got {detector!r}")


def check_finite(x: np.ndarray, axes: str) -> None:
    if (bad := ~np.isfinite(x)).any():
        first = tuple(map(int, np.unravel_index(bad.argmax(), x.shape)))
        raise ValueError(
            f"{bad.sum():,} samples are NaN or Inf, the first at {axes} = {first}; "
            "set them to zero or remove them"
        )


def check_span(x: Inexact[np.ndarray, "batch R N"], k: int) -> None:
    """Warns if single precision cannot resolve the noise in windows of k of these snapshots."""
    d = np.linalg.svd(x.astype(np.result_type(x, float)), compute_uv=False) ** 2
    live = (d > 1e-13 * d[:, :1]).sum(-1)  # dead channels, and mixes of others, are not noise
    noise = np.take_along_axis(d, (3 * live[:, None]) // 4, 1)[:, 0]
    span = 10 * np.log10((d[live > 0, 0] / noise[live > 0]).max(initial=1))
    if span > (limit := 100 if k < x.shape[2] else SINGLE_SPAN_DB):
        warnings.warn(
            f"the data span over {5 * (span // 5):.0f} dB, and single precision resolves about "
            f"{limit}; use double precision (--precision double, or jax_enable_x64)",
            stacklevel=4,
        )


def check_hermitian(s: np.ndarray) -> None:
    """Names the first matrix of a concrete stack that is not square, finite and Hermitian."""
    if s.ndim < 2 or s.shape[-1] != s.shape[-2] or not s.shape[-1]:
        raise ValueError(f"each matrix must be square, (..., N, N), but the shape is {s.shape}")
    s = s.astype(np.result_type(s, np.float32), copy=False)
    with np.errstate(invalid="ignore", over="ignore"):
        size = abs(s).max((-2, -1))
        skew = abs(s - s.mT.conj()).max((-2, -1)) > 1e-4 * size
    for bad, fault in (
        (~np.isfinite(s).all((-2, -1)), "is not finite; remove or repair its NaN or Inf values"),
        (skew, "is not Hermitian; check the axis order, or pass (S + S^H) / 2"),
    ):
        if bad.any():
            where = f"matrix {np.argwhere(bad)[0].tolist()}" if bad.ndim else "the matrix"
            raise ValueError(f"{where} {fault}")


def check_matrix_fits(x: Inexact[Array, "*batch K N"]) -> None:
    k, n = x.shape[-2:]
    if k < n and (size := n * n * x.dtype.itemsize) > LARGEST_MATRIX_BYTES:
        raise ValueError(
            f"a {n} x {n} matrix would take {size / 2**30:,.0f} GiB. The axis order of snapshots "
            f"is (..., K, N), and these have K = {k}, N = {n}: transpose them if they are the "
            "wrong way round, or use an estimator's solve and whiten, which form no matrix"
        )
