"""Input checks. Shapes and concrete values raise; a traced value is left to come out as NaN.

Each `as_` function returns its input, converted. Each `check_` function only raises.
A `name` is what the message calls the input.

Outside `jit`, each JAX operation costs more than a small decomposition. So good input passes these
checks without one, and what is on the host stays there: see `as_operand`.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Bool, Float, Inexact, PyTree

Shape = tuple[int, ...]
AnyArray = Array | np.ndarray
Numbers = TypeVar("Numbers", Array, np.ndarray)

# With K < N, one N x N matrix over 4 GiB is taken as a sign of transposed snapshots.
MAX_MATRIX_BYTES = 2**32
BYTES_PER_GIB = 2**30

# Tolerances on |S - S^H|, relative to the largest entry. The loose one only tells a covariance from
# square snapshots or one triangle. The strict one is for matrices that come from a file.
MAX_SKEW_LOOSE = 1e-2
MAX_SKEW_STRICT = 1e-4

# Up to this many numbers, NumPy checks an array faster than a compiled program could be started.
MAX_ENTRIES_ON_HOST = 2**12
# How many scalar parameters are remembered as checked. It affects only speed.
MAX_REMEMBERED_SCALARS = 256

# NumPy's letters for kinds of dtype. "V" covers JAX's extra floats, such as bfloat16.
NON_NUMERIC_KINDS = "OSUMm"  # objects, bytes, text, dates and durations
REAL_KINDS = "fiuV"
REAL_OR_MASK_KINDS = "bfiuV"


class Range(NamedTuple):
    """The values that a parameter may take."""

    accepts: Callable[[AnyArray], AnyArray]  # entry by entry, and False for NaN
    description: str  # completes "it must be ..."


POWER_RANGE = Range(
    lambda power: (power > 0) & (power < math.inf),
    "a positive, finite power in linear units (from dB: 10 ** (dB / 10))",
)
CONDITION_RANGE = Range(
    lambda kappa: kappa >= 1, "a linear condition number of at least 1 (inf for no bound)"
)
FRACTION_RANGE = Range(lambda weight: (weight >= 0) & (weight <= 1), "a weight from 0 to 1")
FINITE_RANGE = Range(lambda value: (value > -math.inf) & (value < math.inf), "a finite number")
# Of functions' arguments, by name. An estimator's field declares its own.
RANGES = {
    "sigma2": POWER_RANGE,
    "kappa": CONDITION_RANGE,
    "weights": Range(lambda weight: (weight >= 0) & (weight < math.inf), "finite, and 0 or more"),
    "count": Range(
        lambda count: (count >= 1) & (count < math.inf), "the number of snapshots, at least 1"
    ),
}


# Arrays, which may be traced


def is_traced(*values: PyTree) -> bool:
    """Whether any number in these values is hidden by a transformation, such as `jit` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def is_boxed(value: object) -> bool:
    """Whether this is another library's wrapper round a value, such as Flax's `nnx.Param`."""
    return hasattr(type(value), "__jax_array__") and not isinstance(value, jax.Array)


def unboxed(value: PyTree) -> PyTree:
    """What such a wrapper holds, or the value itself if it is not one."""
    return value.__jax_array__() if is_boxed(value) else value


def without_boxes(tree: PyTree) -> PyTree:
    """The pytree with each such wrapper in it replaced by what it holds."""
    return jax.tree.map(unboxed, tree, is_leaf=is_boxed)


def check_unmasked(x: object) -> None:
    """NumPy and JAX would drop a mask, and use the values under it."""
    if isinstance(x, np.ma.MaskedArray) and np.ma.is_masked(x):
        raise ValueError(
            "this is a masked array, whose mask would be ignored; pass x.filled(0), and to leave "
            "snapshots out of an estimate, give them weights of 0"
        )


def as_inexact(x: ArrayLike) -> Inexact[Array, "..."]:
    """Keeps single or double precision; integers take JAX's default, and halves become single."""
    operand = as_operand(x)
    return jnp.asarray(operand) if isinstance(operand, np.ndarray) else operand


def as_operand(x: ArrayLike) -> Inexact[AnyArray, "..."]:
    """`as_inexact` for an argument of a compiled function, which takes NumPy arrays too."""
    array = unboxed(x)
    if not isinstance(array, jax.Array):
        check_unmasked(array)
        array = np.asarray(array)
        if array.dtype.kind in NON_NUMERIC_KINDS:
            raise ValueError(
                f"expected an array of numbers, got dtype {array.dtype}; convert it first"
            )
    return _in_dtype(array, jax.dtypes.canonicalize_dtype(_inexact_dtype(array.dtype)))


@functools.cache
def _inexact_dtype(given: np.dtype) -> np.dtype:
    """The dtype to compute in, before JAX's own limit on precision."""
    native = given.newbyteorder("=")
    if not jnp.issubdtype(native, jnp.inexact):
        return np.dtype(float)
    is_half = native.itemsize < np.dtype(np.float32).itemsize
    return np.dtype(np.float32) if is_half else native


@functools.cache
def real_dtype(dtype: np.dtype) -> np.dtype:
    """The real dtype of the same precision."""
    return jnp.finfo(dtype).dtype


def _in_dtype(array: AnyArray, dtype: np.dtype) -> AnyArray:
    """An operand of exactly this dtype, and not weakly typed."""
    if isinstance(array, np.ndarray):
        converted = array.astype(dtype, copy=False)
        # With `jit` turned off, nothing else would make it a JAX array.
        return jnp.asarray(converted) if jax.config.jax_disable_jit else converted  # type: ignore[attr-defined]
    is_ready = array.dtype == dtype and not array.weak_type
    return array if is_ready else array.astype(dtype)


def as_snapshots(x: ArrayLike) -> Inexact[AnyArray, "*batch K N"]:
    """Snapshots as an operand."""
    x = as_operand(x)
    if x.ndim < 2 or 0 in x.shape[-2:]:
        raise ValueError(
            f"snapshots must have shape (..., K, N) with K, N >= 1, got {x.shape}; "
            "each row is one snapshot, so pass a single one as x[None]"
        )
    return x


def as_matrices(name: str, matrices: ArrayLike) -> Inexact[AnyArray, "*batch N N"]:
    """Square matrices as an operand."""
    matrices = as_operand(matrices)
    if not _is_square(matrices.shape):
        raise ValueError(
            f"{name} must have shape (..., N, N) with N >= 1, got {matrices.shape}; "
            "for snapshots, pass jaxcov.sample_covariance(x)"
        )
    return matrices


def as_hermitian(name: str, s: ArrayLike) -> Inexact[AnyArray, "*batch N N"]:
    """Refuses concrete matrices that are far from Hermitian, as square snapshots would be."""
    matrices = as_matrices(name, s)
    if not isinstance(matrices, jax.core.Tracer) and holds_anywhere(_is_far_skew, matrices):
        raise ValueError(
            f"{name} is not Hermitian; for snapshots pass jaxcov.sample_covariance(x), "
            "and if only one triangle is filled in, add its conjugate transpose"
        )
    return matrices


def holds_anywhere(test: Callable[[AnyArray], AnyArray], array: AnyArray) -> bool:
    """`test(array).any()` for a concrete array: by NumPy if it is small, and compiled if not."""
    is_at_hand = isinstance(array, np.ndarray) or array.is_fully_addressable
    if is_at_hand and array.size <= MAX_ENTRIES_ON_HOST:
        with np.errstate(invalid="ignore", over="ignore"):
            return bool(test(on_host(array)).any())
    with jax.ensure_compile_time_eval():  # a constant inside `jit` can still be looked at
        return bool(_compiled_any(test, array))


def as_weights(
    weights: ArrayLike, snapshots: Inexact[AnyArray, "*batch K N"]
) -> Float[AnyArray, "... K"]:
    """One weight for each snapshot, as an operand in the snapshots' precision. A mask will do."""
    converted = as_operand(weights)
    snapshot_count, dimension = snapshots.shape[-2:]
    if converted.shape[-1:] != (snapshot_count,):
        hint = "give one for each snapshot"
        if converted.shape[-1:] == (dimension,):
            hint = "if the snapshots are (..., N, K), transpose them with x.mT"
        elif converted.shape[-2:-1] == (snapshot_count,):
            hint = "K is their last axis, so transpose them, or drop a last axis of length 1"
        raise ValueError(
            f"weights must have shape (..., {snapshot_count}) for snapshots {snapshots.shape}, "
            f"got {converted.shape}; {hint}"
        )
    # A NumPy original is checked as it was given, before any rounding to single precision.
    check_parameter("weights", weights if isinstance(weights, np.ndarray) else converted)
    broadcast_batches({"the snapshots": snapshots.shape[:-2], "the weights": converted.shape[:-1]})
    return _in_dtype(converted, real_dtype(snapshots.dtype))


def broadcast_batches(shapes: dict[str, Shape]) -> Shape:
    """The common batch shape. Each key is what the message calls that shape's owner."""
    check_fixed_shapes(*shapes.values())
    distinct = set(shapes.values()) - {()}
    if len(distinct) <= 1:
        return max(distinct, default=())
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        found = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(
            f"batch shapes do not broadcast: {found}; give one value, or one per batch element"
        ) from None


def check_fixed_shapes(*shapes: Shape) -> None:
    """Refuses the symbolic lengths of `jax.export`, as back ends and chunks are chosen by size."""
    for shape in shapes:
        if set(map(type, shape)) - {int} and any(map(jax.export.is_symbolic_dim, shape)):
            raise ValueError(
                f"the shape {shape} is symbolic; to export a program for any batch size, use "
                "jaxcov.export(function, example) in place of jax.export.export"
            )


def transposition(shape: Shape, n: int, k: object = None) -> str:
    """The likely cause where vectors of this shape meet an estimate of size n from k snapshots.

    It is the end of an error message, and empty if there is no likely cause.
    """
    if isinstance(k, int) and shape[-1:] == (k,):
        return (
            f"; the estimate came from K = {k} snapshots of N = {n}, so they were probably "
            "(..., N, K): transpose them with x.mT"
        )
    if shape[-2:-1] == (n,):
        return "; these look like columns, and vectors are rows here: transpose them with .mT"
    return ""


def check_matrix_fits(snapshots: Inexact[AnyArray, "*batch K N"]) -> None:
    """Refuses to form a huge covariance matrix from snapshots that are probably transposed."""
    k, n = snapshots.shape[-2:]
    matrix_bytes = n * n * snapshots.dtype.itemsize
    if k < n and matrix_bytes > MAX_MATRIX_BYTES:
        raise ValueError(
            f"a {n} x {n} matrix would take {matrix_bytes / BYTES_PER_GIB:,.0f} GiB. The axis "
            f"order of snapshots is (..., K, N), and these have K = {k}, N = {n}: transpose them "
            "if they are the wrong way round, or use an estimator's solve and whiten, which form "
            "no matrix"
        )


def _is_square(shape: Shape) -> bool:
    return len(shape) >= 2 and shape[-1] == shape[-2] and shape[-1] > 0


def is_skew(matrices: Numbers, tolerance: float = MAX_SKEW_STRICT) -> Numbers:
    """For each matrix S, whether |S - S^H| passes this share of its largest entry."""
    skew = abs(matrices - matrices.mT.conj()).max((-2, -1))
    return skew > tolerance * abs(matrices).max((-2, -1))


_is_far_skew = functools.partial(is_skew, tolerance=MAX_SKEW_LOOSE)


@functools.partial(jax.jit, static_argnums=0)
def _compiled_any(test: Callable[[Array], Array], array: Array) -> Bool[Array, ""]:
    return test(array).any()


# Parameters. Unless a range is given, the name selects one from RANGES.


def in_range(name: str, value: Float[Array, "..."]) -> Bool[Array, "..."]:
    return RANGES[name].accepts(value)  # type: ignore[return-value]


def check_parameter(
    name: str, value: ArrayLike, dtype: DTypeLike = np.float64, allowed: Range | None = None
) -> None:
    """Raises if a concrete parameter is out of range, as given or once rounded to `dtype`."""
    value = unboxed(value)
    allowed = allowed or RANGES[name]
    if isinstance(value, float | int):
        _checked_scalar(name, value, np.dtype(dtype), allowed)
    elif not is_traced(value):
        _check_concrete(name, value, dtype, allowed)


@functools.lru_cache(MAX_REMEMBERED_SCALARS, typed=True)
def _checked_scalar(
    name: str, value: float, dtype: np.dtype, allowed: Range
) -> Float[np.ndarray, ""]:
    _check_concrete(name, value, dtype, allowed)
    with np.errstate(over="ignore"):
        return np.asarray(value, dtype)


def _check_concrete(name: str, value: ArrayLike, dtype: DTypeLike, allowed: Range) -> None:
    given = np.asarray(value)
    kinds = REAL_OR_MASK_KINDS if name == "weights" else REAL_KINDS
    if given.dtype.kind not in kinds:
        raise ValueError(f"{name} must be real: {allowed.description}; got {value!r}")
    is_good = allowed.accepts(given)
    if not is_good.all():
        raise ValueError(f"{name} must be {allowed.description}; got {given[~is_good].flat[0]}")
    if name == "weights":  # one that rounds to zero is as good as zero
        return

    with np.errstate(over="ignore"):
        rounded = given.astype(dtype)
    flushed = np.where(abs(rounded) < np.finfo(dtype).tiny, 0, rounded)  # as XLA does to subnormals
    is_good = allowed.accepts(flushed)
    if not is_good.all():
        raise ValueError(
            f"{name} = {given[~is_good].flat[0]} is outside the range of {np.dtype(dtype)}; "
            "rescale the data or use double precision"
        )


def as_parameter(
    name: str, value: ArrayLike, like: AnyArray, batch: Shape, allowed: Range | None = None
) -> Float[AnyArray, "..."]:
    """A checked operand in the precision of `like`, which broadcasts against `batch`."""
    dtype = real_dtype(like.dtype)
    value = unboxed(value)
    allowed = allowed or RANGES[name]
    array: AnyArray
    if isinstance(value, float | int):
        array = _checked_scalar(name, value, dtype, allowed)
    elif is_traced(value):
        array = jnp.asarray(value, dtype)
    else:
        _check_concrete(name, value, dtype, allowed)
        stays_on_device = isinstance(value, jax.Array) and value.ndim > 0
        with np.errstate(over="ignore"):
            array = value if stays_on_device else np.asarray(value).astype(dtype)  # type: ignore[assignment]
    broadcast_batches({"the data": batch, name: array.shape})
    if isinstance(array, np.ndarray) and _guards_transfers():
        array = jax.device_put(array)
    return _in_dtype(array, dtype)


def as_matrix_parameter(
    name: str, value: ArrayLike, like: AnyArray
) -> Inexact[AnyArray, "... N N"]:
    """Matrices that suit snapshots like these, in their precision, and complex if either is."""
    matrices = as_matrices(name, value)
    if matrices.shape[-1] != like.shape[-1]:
        raise ValueError(
            f"{name} is {matrices.shape[-2]} x {matrices.shape[-1]}, and the data have N = "
            f"{like.shape[-1]}; snapshots are (..., K, N), in the same order of channels and pulses"
        )
    is_complex = matrices.dtype.kind == "c"
    return _in_dtype(
        matrices, np.result_type(like.dtype, np.complex64) if is_complex else like.dtype
    )


def _guards_transfers() -> bool:
    """Whether `jax.transfer_guard` is on. Otherwise a compiled call moves its arguments faster."""
    return jax.config.jax_transfer_guard_host_to_device not in (None, "allow")  # type: ignore[attr-defined]


def on_host(array: AnyArray) -> np.ndarray:
    """A concrete array's values, by a transfer that `jax.transfer_guard` allows."""
    return np.asarray(jax.device_get(array) if _guards_transfers() else array)


def as_count(name: str, value: object, least: int) -> int:
    """A whole number of at least `least`, which is known when the program is traced."""
    try:
        count = operator.index(value)  # type: ignore[arg-type]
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


# Data on the host, whose values can be looked at


def check_finite(x: np.ndarray, axes: str) -> None:
    """Names the first sample that is not finite. `axes` says what its indices are."""
    is_bad = ~np.isfinite(x)
    if is_bad.any():
        first = tuple(map(int, np.unravel_index(is_bad.argmax(), x.shape)))
        raise ValueError(
            f"{is_bad.sum():,} samples are NaN or Inf, the first at {axes} = {first}; "
            "set them to zero or remove them"
        )


def check_hermitian(s: np.ndarray) -> None:
    """Names the first matrix of a concrete stack that is not square, finite and Hermitian."""
    if not _is_square(s.shape):
        raise ValueError(f"each matrix must be square, (..., N, N), but the shape is {s.shape}")
    matrices = s.astype(np.result_type(s, np.float32), copy=False)
    is_finite = np.isfinite(matrices).all((-2, -1))
    _refuse_first(~is_finite, "is not finite; remove or repair its NaN or Inf values")
    with np.errstate(invalid="ignore", over="ignore"):
        is_bad = is_skew(matrices)
    _refuse_first(is_bad, "is not Hermitian; check the axis order, or pass (S + S^H) / 2")


def _refuse_first(is_bad: AnyArray | np.bool_, fault: str) -> None:
    if is_bad.any():
        which = f"matrix {np.argwhere(is_bad)[0].tolist()}" if is_bad.ndim else "the matrix"
        raise ValueError(f"{which} {fault}")
