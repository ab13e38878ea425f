"""An estimator whose fields differ from cell to cell, as `scan` and the receiver allow."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Int, PyTree

from jaxcov import checks
from jaxcov._core.covariance import as_covariance
from jaxcov.estimators.base import Estimator, checked_parameters, core_rank, with_fields

Shape = tuple[int, ...]
Cube = Inexact[checks.AnyArray, "*cells N"]
Fields = dict[str, checks.AnyArray]  # each broadcasts over the cells, before any axes of its own


def varying_fields(estimator: PyTree, cube: Cube) -> Fields:
    """The estimator's fields that have an axis over the cells, checked."""
    cells_shape = cube.shape[:-1]
    declared = checked_parameters(estimator, cube, cells_shape)
    varying = {
        name: each for name, each in declared.items() if each.ndim > core_rank(estimator, name)
    }
    for name, value in varying.items():
        own_shape = value.shape[: value.ndim - core_rank(estimator, name)]
        check_spans(name, own_shape, cells_shape)
    return varying | _undeclared(estimator, cube, declared)


def varies_along_range(estimator: PyTree, cube: Cube) -> bool:
    fields = checked_parameters(estimator, cube, ())
    fields |= _undeclared(estimator, cube, fields)
    lengths = (
        each.shape[: each.ndim - core_rank(estimator, name)][-1:] for name, each in fields.items()
    )
    return any(length > (1,) for length in lengths)


def check_spans(name: str, shape: Shape, cells_shape: Shape) -> None:
    if not spans(shape, cells_shape):
        raise ValueError(
            f"{name} {shape} must broadcast over the cube's cells {cells_shape}, whose last axis "
            "is range; to vary it by row, give it a last axis of length 1"
        )


def spans(shape: Shape, whole: Shape) -> bool:
    pairs = zip(reversed(shape), reversed(whole), strict=False)
    return len(shape) <= len(whole) and all(own in (1, length) for own, length in pairs)


def _undeclared(estimator: PyTree, cube: Cube, declared: Fields) -> Fields:
    """A plain array varies by cell if it widens the batch of one estimate, as no weights do."""
    if not isinstance(estimator, Estimator):
        return {}
    arrays = {
        field.name: checks.unboxed(getattr(estimator, field.name))
        for field in dataclasses.fields(estimator)  # type: ignore[arg-type]
        if field.name not in declared and not field.metadata.get("static")
    }
    candidates = {
        name: value
        for name, value in arrays.items()
        if isinstance(value, jax.Array | np.ndarray)
        and value.ndim
        and spans(value.shape, cube.shape[:-1])
    }
    if not candidates:
        return {}
    first = {name: value.ravel()[0] for name, value in declared.items() if value.ndim}
    snapshots = jax.ShapeDtypeStruct((cube.shape[-1],) * 2, cube.dtype)

    def one_estimate(x: Array) -> Array:
        return as_covariance(with_fields(estimator, first)(x)).converged

    try:
        batch = jax.eval_shape(one_estimate, snapshots).shape
    except (TypeError, ValueError):  # its arrays suit some other number of snapshots
        return {}
    return {name: value for name, value in candidates.items() if spans(value.shape, batch)}


def at_cells(
    values: checks.AnyArray, rank: int, cells_shape: Shape, index: Int[Array, "..."]
) -> Array:
    """The entries of an array that broadcasts over the cells, at these places among them all.

    Its last `rank` axes are its own.
    """
    own_shape = values.shape[: values.ndim - rank]
    place = jnp.zeros_like(index)
    own_step = step = 1
    for own, length in zip(reversed(own_shape), reversed(cells_shape), strict=False):
        if own != 1:
            place += index // step % length * own_step
        own_step *= own
        step *= length
    flat = jnp.asarray(values).reshape(math.prod(own_shape), *values.shape[len(own_shape) :])
    return flat.at[place].get(mode="promise_in_bounds")


def for_cells(
    estimator: PyTree, fields: Fields, cells_shape: Shape, index: Int[Array, " cell"]
) -> PyTree:
    """The estimator with each varying field's values at these places."""
    own = {
        name: at_cells(value, core_rank(estimator, name), cells_shape, index)
        for name, value in fields.items()
    }
    return with_fields(estimator, own) if own else estimator
