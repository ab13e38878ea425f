"""What every estimator shares: a frozen pytree that maps snapshots to a `Covariance`."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, ClassVar, Literal, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact, PyTree

from jaxcov import _interop, checks, linalg
from jaxcov._autodiff.arithmetic import nan_where
from jaxcov._core import precision
from jaxcov._core.covariance import Covariance, estimate_of
from jaxcov._core.rule import estimate_by
from jaxcov._core.sample import Known, Sample, counted
from jaxcov._core.spectrum import Spectrum, decompose

Parameter = Float[ArrayLike, "*#batch"]
Value = TypeVar("Value")
Kind = TypeVar("Kind", bound="Estimator")

# A user's field that is not declared, but has one of these names, is a parameter all the same.
UNDECLARED_PARAMETERS = {
    "sigma2": checks.POWER_RANGE,
    "load": checks.POWER_RANGE,
    "kappa": checks.CONDITION_RANGE,
    "shrinkage": checks.FRACTION_RANGE,
}


NAMED_RANGES = {
    "finite": checks.FINITE_RANGE,
    "power": checks.POWER_RANGE,
    "condition": checks.CONDITION_RANGE,
    "fraction": checks.FRACTION_RANGE,
}
INNER = "estimator."  # before the name of a field of the estimator that a wrapper holds


def parameter(
    allowed: Literal["finite", "power", "condition", "fraction"] | checks.Range = "finite",
    *,
    default: object = dataclasses.MISSING,
) -> PyTree:
    """Declares a real field of an `Estimator` that may differ over the batch and `scan`'s cells.

    Args:
        allowed: Any "finite" number, a positive "power", a "condition" number of 1 or more, or a
            "fraction" from 0 to 1. A bad value raises or, if it is traced, gives NaN.
        default: The field's value where none is given.

    Returns:
        A field for the class's body.

    Raises:
        ValueError: If `allowed` is none of those.
    """
    if isinstance(allowed, str) and allowed not in NAMED_RANGES:
        raise ValueError(f"allowed must be one of {', '.join(NAMED_RANGES)}; got {allowed!r}")
    limits = NAMED_RANGES[allowed] if isinstance(allowed, str) else allowed
    return dataclasses.field(default=default, metadata={"range": limits})


def static(
    *,
    default: Value = dataclasses.MISSING,  # type: ignore[assignment]
    kw_only: bool = False,
    check: Callable[[str, Any], object] | None = None,
) -> Value:
    """Declares a field of an `Estimator` that is compiled in, such as a rank, and is not trained.

    Args:
        default: The field's value where none is given. Any value must be hashable.
        kw_only: It must be given by name.
        check: `check(name, value)` raises for a bad value other than None.

    Returns:
        A field for the class's body.
    """
    metadata = {"static": True, "check": check}
    return dataclasses.field(default=default, kw_only=kw_only, metadata=metadata)


def count_from(least: int) -> Callable[[str, int], int]:
    """The check of a `static` whole number."""
    return lambda name, count: checks.as_count(name, count, least)


def positive(name: str, value: float) -> None:
    """The check of a `static` tolerance."""
    if not value > 0:
        raise ValueError(f"{name} must be positive, got {value}")


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static, parameter))
class Estimator:
    """`estimator(x)` gives the `Covariance` of the snapshots `x`, of shape (..., K, N).

    Subclasses are frozen dataclasses and pytrees. Their numeric fields broadcast over the batch
    and can be differentiated and trained, also inside a Flax or an Equinox module. Any of them may
    be a Flax `nnx.Param`. To write an estimator, declare its fields and `from_eigenvalues`.

    Examples:
        >>> class Loaded(Estimator):
        ...     load: float = parameter("power")
        ...
        ...     def from_eigenvalues(self, eigenvalues, count):
        ...         return eigenvalues + self.load
        >>> Loaded(1.0)(jnp.array([[3.0, 0.0]])).eigenvalues.tolist()
        [1.0, 10.0]
    """

    # What it needs of the snapshots beyond their covariance, in words. It bars `from_matrix`.
    _reads: ClassVar[str] = ""
    _matrix_fields: ClassVar[tuple[str, ...]] = ()  # which hold an N x N matrix for each estimate
    _wraps: ClassVar[bool] = False  # its field `estimator` makes the estimate

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        _register_pytree(cls)
        _interop.known_to_flax(cls)

    def __post_init__(self) -> None:
        fields = vars(self)  # the way to write to a frozen dataclass
        for name in parameters(self):
            fields[name] = _as_leaf(name, fields[name], ranges(self)[name])
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            if field.metadata.get("check") and fields[field.name] is not None:
                field.metadata["check"](field.name, fields[field.name])

    def __repr__(self) -> str:
        return describe(self)

    def _structure(self, name: str) -> Hashable:
        """What decides whether a static field is the same in two estimators: by default, itself."""
        return getattr(self, name)

    def _prepared(self, like: Array) -> Self:
        """With the work that all estimates share done once, ahead of a loop over such data."""
        if not self._wraps:
            return self
        return with_fields(self, {"estimator": prepared(vars(self)["estimator"], like)})

    def _decomposed_rows(self, snapshots: Inexact[np.ndarray, "batch K N"]) -> np.ndarray:
        """The rows whose covariance is decomposed, for the check on single precision."""
        return snapshots

    def __call__(
        self,
        x: Inexact[ArrayLike, "*batch K N"],
        *,
        weights: Float[ArrayLike, "... K"] | None = None,
    ) -> Covariance:
        """The estimate from snapshots, which are rows.

        Args:
            x: The snapshots. No mean is removed.
            weights: One for each snapshot, 0 or more: S = sum w x x^H / sum w. A zero leaves its
                snapshot out, even one that holds NaN. Rules that depend on K take it to be
                (sum w)^2 / sum w^2.

        Returns:
            One estimate for each batch element, in the precision of `x`. It is NaN where the
            snapshots are not finite, or a traced field or weight is out of range.

        Raises:
            ValueError: If `x` is not (..., K, N), a concrete weight is negative or not finite, or
                the batch shapes of `x`, the weights and the fields do not broadcast.

        Warns:
            UserWarning: If single precision cannot resolve the noise in concrete snapshots, or
                cannot square them.
        """
        if _interop.labels_for(self, x):
            return self  # type: ignore[return-value]
        x = checks.as_snapshots(x)
        if weights is None:
            cov = _estimate_over_shards(self, Sample.of_snapshots, [x], core_axes=[2])
        else:
            weights = checks.as_weights(weights, x)
            cov = _estimate_over_shards(self, Sample.of_snapshots, [x, weights], core_axes=[2, 1])
        _warn_if_unresolved(self, cov, x, weights)
        return cov

    def from_matrix(
        self, S: Inexact[ArrayLike, "*batch N N"], count: Float[ArrayLike, "*#batch"] | None = None
    ) -> Covariance:
        """The estimate from a sample covariance, for estimators that need nothing more.

        Args:
            S: The mean of x x^H, as `sample_covariance` gives it.
            count: K, the independent snapshots behind it. `AutoFNE`, `OAS`, `LearnedFNE` and
                `kelly` need it.

        Returns:
            The estimate that the snapshots behind `S` would give.

        Raises:
            ValueError: If the estimator needs the snapshots themselves, if `S` is not square and
                Hermitian, or if `count` is under 1, or is needed and missing.

        Warns:
            UserWarning: If single precision cannot resolve the noise in a concrete matrix.

        Examples:
            >>> from jaxcov import FML
            >>> FML(1.0).from_matrix(jnp.diag(jnp.array([0.5, 4.0]))).eigenvalues.tolist()
            [1.0, 4.0]
        """
        if self._reads:
            raise ValueError(
                f"{type(self).__name__} needs {self._reads}, which a covariance matrix does not "
                "hold; call it on the snapshots, or use AutoFNE, FNE or OAS"
            )
        S = checks.as_hermitian("S", S)
        if count is None:
            cov = _estimate_over_shards(self, Sample.of_matrix, [S], [2], Known(None))
        elif isinstance(count, int | np.integer):
            known_count = Known(checks.as_count("count", count, 1))
            cov = _estimate_over_shards(self, Sample.of_matrix, [S], [2], known_count)
        else:
            counts = checks.as_parameter("count", count, S, S.shape[:-2])
            cov = _estimate_over_shards(self, Sample.of_matrix, [S, counts], core_axes=[2, 0])
        precision.warn_of_matrices(S, estimate_of(cov).values)
        return cov

    def from_eigenvalues(
        self, eigenvalues: Float[Array, " N"], count: Float[Array, ""] | None
    ) -> Float[Array, " N"]:
        """Define this to write an estimator that keeps the sample's eigenvectors.

        It is called for one estimate at a time, so each field that is a `parameter` is one number.
        Batching, the cheap solve for K < N and first derivatives all follow, also at ties.

        Args:
            eigenvalues: Of the sample covariance, ascending, in the square of the snapshots' unit.
                For K < N the first N - K are zero.
            count: K; or None, from a matrix whose count was not given.

        Returns:
            The estimate's eigenvalue for each, in the same unit. The first N - K are replaced by
            their mean. One that is negative or not finite makes the estimate NaN.

        Raises:
            NotImplementedError: Unless a subclass defines it, or `from_spectrum`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define from_eigenvalues")

    def from_spectrum(self, spectrum: Spectrum) -> Covariance:
        """The estimate from a decomposition, which several estimators can share.

        Define this in place of `from_eigenvalues` only to read the snapshots or the eigenvectors.

        Args:
            spectrum: The sample, with its eigenvectors and its eigenvalues. **Those are in units
                of `spectrum.unit`,** so divide any power by that.

        Returns:
            The estimate, usually from `Covariance.from_spectrum`.
        """
        fields = {name: numeric_field(self, name, spectrum) for name in parameters(self)}
        count = counted(spectrum.sample.tally)
        counts = None if count is None else spectrum.sample.count(type(self).__name__)

        def for_one(values: Array, count: Array | None, own: dict[str, Array]) -> Array:
            new = jnp.asarray(with_fields(self, own).from_eigenvalues(values, count))
            if new.shape != values.shape or jnp.iscomplexobj(new):
                raise ValueError(
                    f"from_eigenvalues must return {len(values)} real numbers, and gave "
                    f"{new.dtype} {new.shape}; declare a field that varies over the batch with "
                    "jaxcov.parameter"
                )
            is_bad = functools.reduce(
                jnp.logical_or, map(jnp.isnan, own.values()), jnp.array(False)
            )
            return nan_where(is_bad, new.astype(values.dtype))

        def rule(values: Array) -> Array:
            batch = jnp.broadcast_shapes(
                values.shape[:-1], *(each.shape for each in fields.values())
            )
            others = jax.tree.map(lambda each: jnp.broadcast_to(each, batch), (counts, fields))
            for_all = functools.reduce(lambda inner, _: jax.vmap(inner), batch, for_one)
            return for_all(jnp.broadcast_to(values, batch + values.shape[-1:]), *others)

        return estimate_by(rule, spectrum)


def is_spectral(estimator: object) -> bool:
    """Whether calling it is the same as its `from_spectrum`."""
    return isinstance(estimator, Estimator) and type(estimator).__call__ is Estimator.__call__


def prepared(estimator: PyTree, like: Array) -> PyTree:
    """`Estimator._prepared`, for anything that may stand for an estimator."""
    return estimator._prepared(like) if isinstance(estimator, Estimator) else estimator


def ranges(estimator: PyTree) -> dict[str, checks.Range]:
    """The range of each field that has one."""
    return _ranges(type(estimator))  # type: ignore[arg-type]


@functools.cache
def _ranges(kind: type) -> dict[str, checks.Range]:
    fields = dataclasses.fields(kind)
    found = {
        each.name: each.metadata.get("range", UNDECLARED_PARAMETERS.get(each.name))
        for each in fields
    }
    return {name: allowed for name, allowed in found.items() if allowed}


def checked_parameters(
    estimator: object, like: checks.AnyArray, batch: tuple[int, ...]
) -> dict[str, checks.AnyArray]:
    """The fields that broadcast over the batch, in the precision of `like`, once they suit it.

    They are its `parameters` and matrices and, under dotted names, those of an estimator it wraps.
    """
    if not isinstance(estimator, Estimator):
        return {}
    fields = vars(estimator)
    checked = {
        name: checks.as_parameter(name, fields[name], like, batch, allowed)
        for name, allowed in ranges(estimator).items()
        if fields[name] is not None
    }
    for name in estimator._matrix_fields:
        if isinstance(fields[name], tuple):  # `_prepared` has checked and factored it
            continue
        checked[name] = checks.as_matrix_parameter(f"the {name}", fields[name], like)
        checks.broadcast_batches({"the data": batch, f"the {name}": checked[name].shape[:-2]})
    if estimator._wraps:
        inner = checked_parameters(fields["estimator"], like, batch)
        checked |= {INNER + name: value for name, value in inner.items()}
    return checked


def core_rank(estimator: PyTree, name: str) -> int:
    """How many of the last axes of such a field are not the batch's."""
    if name.startswith(INNER):
        return core_rank(vars(estimator)["estimator"], name.removeprefix(INNER))
    return 2 if name in estimator._matrix_fields else 0


def parameters(estimator: object) -> dict[str, Parameter]:
    """The fields that have a range and broadcast over the batch. A plain function has none."""
    if not isinstance(estimator, Estimator):
        return {}
    fields = {name: getattr(estimator, name) for name in ranges(estimator)}
    return {name: checks.unboxed(value) for name, value in fields.items() if value is not None}


def with_fields(estimator: Kind, fields: Mapping[str, PyTree]) -> Kind:
    """A copy in which these fields are replaced, with no check of their values."""
    changed = object.__new__(type(estimator))
    own = {name: value for name, value in fields.items() if not name.startswith(INNER)}
    vars(changed).update(vars(estimator), **own)
    if inner := {name.removeprefix(INNER): fields[name] for name in fields.keys() - own}:
        vars(changed)["estimator"] = with_fields(vars(changed)["estimator"], inner)
    return changed


def describe(estimator: Estimator, *left_out: str) -> str:
    """The call that makes this estimator. Stored checkpoints hold a digest of the text."""
    arguments = []
    for field in dataclasses.fields(estimator):  # type: ignore[arg-type]
        value = getattr(estimator, field.name)
        if field.name in ranges(estimator) and isinstance(value, np.float64):
            value = float(value)
        if field.repr and field.name not in left_out:
            arguments.append(f"{field.name}={value!r}")
    return f"{type(estimator).__qualname__}({', '.join(arguments)})"


def numeric_field(estimator: Estimator, name: str, spectrum: Spectrum) -> Float[Array, "..."]:
    """A field in the data's precision and over its batch, NaN where it is out of range.

    A field with no range may be any finite number.
    """
    allowed = ranges(estimator).get(name, checks.FINITE_RANGE)
    unit = spectrum.unit
    value = jnp.asarray(
        checks.as_parameter(name, getattr(estimator, name), unit, unit.shape, allowed)
    )
    value = nan_where(~jnp.asarray(allowed.accepts(value)), value)
    value, _ = jnp.broadcast_arrays(value, spectrum.unit)
    return value


def power_field(estimator: Estimator, name: str, spectrum: Spectrum) -> Float[Array, "..."]:
    """A field that is a power, in the spectrum's unit."""
    return linalg.scaled(numeric_field(estimator, name, spectrum), 1 / spectrum.unit)


def as_pytree(estimator: Callable[[Array], object]) -> PyTree:
    """Lets a plain function of the snapshots stand where an estimator does, under `jit`."""
    estimator = checks.unboxed(estimator)
    if not callable(estimator) or isinstance(estimator, type):
        raise ValueError(
            f"expected an estimator such as FNE(1, 1e3) or AutoFNE(), got {estimator!r}"
        )
    is_plain_function = jax.tree_util.all_leaves([estimator])
    return jax.tree_util.Partial(estimator) if is_plain_function else estimator


def _as_leaf(name: str, given: PyTree, allowed: checks.Range) -> PyTree:
    """A checked field, as an array of some kind: Equinox would not train a Python number."""
    if isinstance(given, str | bool):
        raise ValueError(
            f"{name} must be real: {allowed.description}; got {given!r}. To make "
            "labels or a mask for optax, use jax.tree.map_with_path on an estimator"
        )
    checks.check_parameter(name, given, allowed=allowed)
    if isinstance(given, jax.Array) or checks.is_boxed(given):
        return given
    if checks.is_traced(given):  # a list of traced numbers
        return jnp.asarray(given)
    return np.float64(given) if np.isscalar(given) else np.asarray(given, float)  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True)
class _StaticFields:
    """The part of an estimator that is in its tree's structure."""

    values: tuple[object, ...] = dataclasses.field(compare=False)
    structure: tuple[Hashable, ...] = dataclasses.field(repr=False)


def _register_pytree(cls: type[Estimator]) -> None:
    """The numeric fields become the leaves, and the `static` ones part of the tree's structure."""
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    static_names = [field.name for field in fields if field.metadata.get("static")]
    numeric_names = [field.name for field in fields if field.name not in static_names]

    def flatten(estimator: Estimator) -> tuple[list[PyTree], _StaticFields]:
        values = tuple(getattr(estimator, name) for name in static_names)
        structure = tuple(map(estimator._structure, static_names))
        children = [getattr(estimator, name) for name in numeric_names]
        return children, _StaticFields(values, structure)

    def flatten_with_keys(estimator: Estimator) -> tuple[list[PyTree], _StaticFields]:
        children, static_fields = flatten(estimator)
        keys = map(jax.tree_util.GetAttrKey, numeric_names)
        return list(zip(keys, children, strict=True)), static_fields

    def unflatten(static_fields: _StaticFields, children: Iterable[PyTree]) -> Estimator:
        # This skips the checks, as gradients and optimiser states take an estimator's shape too.
        estimator = object.__new__(cls)
        vars(estimator).update(zip(static_names, static_fields.values, strict=True))
        vars(estimator).update(zip(numeric_names, children, strict=True))
        return estimator

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)


def _estimate_over_shards(
    estimator: Estimator,
    make_sample: Callable[..., Sample],
    arrays: list[checks.AnyArray],
    core_axes: list[int],
    *static_arguments: Known,
) -> Covariance:
    """The estimate from `make_sample(*arrays, *static_arguments)`, each device on its own part.

    `core_axes` says how many trailing axes of each array are not batch axes. A field with one value
    for each batch element is split among the devices with the data.
    """
    data = arrays[0]
    fields = checked_parameters(estimator, data, data.shape[:-2])
    batched_fields = {
        name: value
        for name, value in fields.items()
        if value.ndim and value.ndim > core_rank(estimator, name)
    }

    def on_one_device(*shards: Array) -> Covariance:
        own_arrays = shards[: len(arrays)]
        own_fields = dict(zip(batched_fields, shards[len(arrays) :], strict=True))
        own_estimator = with_fields(estimator, fields | own_fields)
        cov = _estimate(own_estimator, make_sample, *own_arrays, *static_arguments)
        return cov if shards[0] is data else cov._unshared()

    field_axes = [core_rank(estimator, name) for name in batched_fields]
    return linalg.over_shards(
        on_one_device, [*arrays, *batched_fields.values()], core_axes + field_axes
    )


@functools.partial(jax.jit, static_argnums=1)
def _estimate(
    estimator: Estimator, make_sample: Callable[..., Sample], *arguments: Array | Known
) -> Covariance:
    estimator = checks.without_boxes(estimator)
    return estimator.from_spectrum(decompose(make_sample(*arguments)))


def _warn_if_unresolved(
    estimator: Estimator,
    cov: Covariance,
    x: Inexact[checks.AnyArray, "*batch K N"],
    weights: Float[checks.AnyArray, "... K"] | None,
) -> None:
    """Warns if a concrete estimate in single precision rests on eigenvalues lost to rounding."""
    estimate = estimate_of(cov)
    values = estimate.values
    if not precision.can_check(x, values):
        return
    eigenvalues = checks.on_host(values).reshape(-1, values.shape[-1])
    if np.isnan(eigenvalues[:, -1]).any():
        precision.warn_of_scale(x)
    suspects = precision.suspects(eigenvalues)
    if estimate.spectrum.is_low_rank or len(suspects) == 0:
        return
    with jax.transfer_guard("allow"):  # this is rare, and the check is made on the host
        sample = Sample.of_snapshots(*jax.tree.map(jnp.asarray, (x, weights)))
        windows = np.broadcast_to(np.asarray(sample.snapshots), values.shape[:-1] + x.shape[-2:])
        rows = estimator._decomposed_rows(windows.reshape(-1, *x.shape[-2:])[suspects])
    precision.warn_of_snapshots(rows, k=max(rows.shape[-2:]))  # a whole matrix was decomposed
