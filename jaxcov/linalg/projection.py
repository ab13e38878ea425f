"""Decompose, change the eigenvalues, rebuild: in chunks, or in one pass of the kernel.

The kernel takes only matrices. So on their way to it a vector becomes one row, (..., 1, N), and
sigma2 and kappa become (..., 1, 1).
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jaxcov import rounding
from jaxcov._autodiff.markers import together
from jaxcov.linalg import backends, batching, platforms, products, simd
from jaxcov.linalg.decomposition import chunk_size, eigh

Matrices = Inexact[Array, "*batch N N"]
Values = Float[Array, "*batch N"]
Row = Float[Array, "*batch 1 N"]
Scalars = Float[Array, "*#batch"]
# (ascending eigenvalues, sigma2, kappa) -> new eigenvalues
Rule = Callable[[Values, Scalars, Scalars], Values]

# The kernel's search for the floor is quadratic in N, so beyond this XLA's bisection takes over.
MAX_DIMENSION_TO_CLIP_IN_LANES = 512


class ProjectionInputs(NamedTuple):
    """The arguments of a projection, or their tangents.

    Attributes:
        matrices: The matrices S.
        sigma2: The least floor.
        kappa: The greatest condition number.
    """

    matrices: Matrices
    sigma2: Scalars
    kappa: Scalars


class _Linearisation(NamedTuple):
    """What the kernel's "project" returns for a derivative, in its order (kernel/frobenius.h)."""

    projected: Matrices
    vectors: Matrices
    sample_values: Row
    clipped_values: Row
    coupling: Row  # the rule's Jacobian is I on the free values, plus coupling coupling^T
    by_sigma2: Row | None = None  # the clipped values' derivatives in the two bounds
    by_kappa: Row | None = None


def rebuild(
    values: Values,
    vectors: Inexact[Array, "*batch R N"],
    backend: backends.Backend = "auto",
    floor: Float[Array, "*batch 1"] | None = None,
) -> Matrices:
    """The Hermitian matrix with given eigenpairs, as floor I + sum (value - floor) u u^H.

    In that form, equal eigenvalues give an exact multiple of I. A positive floor that rounding
    would wipe out is raised just enough to survive, so that the matrix is definite as stored.

    Args:
        values: All N eigenvalues, ascending. The first N - R must be equal.
        vectors: The eigenvectors u of the last R values, as rows.
        backend: "xla" keeps the product out of the kernel.
        floor: For R = N, any number up to the least value. By default, that value.

    Returns:
        The matrices.
    """
    if floor is None:
        floor = values.min(-1, keepdims=True)
    rise = jnp.maximum(values - floor, 0)[..., -vectors.shape[-2] :]
    if backend == "xla":
        rows = products.scaled(vectors, rise[..., None])
        excess = products.hermitian_part(products.matmul(rows.mT, vectors.conj()))
    else:
        excess = products.outer(products.scaled(vectors, jnp.sqrt(rise)[..., None]))
    # A weak channel's entries keep their accuracy beside a strong one's, so it needs less.
    dimension = values.shape[-1]
    sizes = jnp.minimum(dimension * excess.real, values[..., -1:, None])
    min_floor = rounding.MIN_FLOOR_EPSILONS * rounding.epsilon(values.dtype) * sizes
    floor = floor[..., None]
    floor = jnp.where(floor > 0, jnp.maximum(floor, min_floor), floor)
    return excess + products.scaled(jnp.eye(dimension, dtype=excess.dtype), floor)


def clip_in_lanes(
    rule: Rule, likelihood: bool, eigenvalues: Values, sigma2: Scalars, kappa: Scalars
) -> Values:
    """The Frobenius or the likelihood rule, by the kernel's copy where that is faster.

    Args:
        rule: The definition, in XLA.
        likelihood: Which of the two it is.
        eigenvalues: The sample eigenvalues, ascending.
        sigma2: The least floor.
        kappa: The greatest condition number.

    Returns:
        `rule(eigenvalues, sigma2, kappa)`, which is not differentiable.
    """

    def kernel(rows: Row, sigma2: Array, kappa: Array) -> Row:
        operation = "likeliest" if likelihood else "nearest"
        return simd.call_for_one(operation, _type_of(rows), rows, sigma2, kappa)

    def xla(rows: Row, sigma2: Array, kappa: Array) -> Row:
        return rule(rows, sigma2[..., 0], kappa[..., 0])

    def flat(rows: Row, sigma2: Array, kappa: Array) -> Row:
        rows = _over_whole_batch(rows, sigma2, kappa)
        use_kernel = backends.has_kernel() and rows.shape[-1] <= MAX_DIMENSION_TO_CLIP_IN_LANES
        return backends.choose(use_kernel, kernel, xla, rows, sigma2, kappa)

    rows = _flat_batch_with_bounds(flat, eigenvalues[..., None, :], sigma2, kappa)
    return rows[..., 0, :]


def shrink(
    rule: Rule, is_frobenius: bool, backend: backends.Backend, inputs: ProjectionInputs
) -> Matrices:
    """Applies a rule to the eigenvalues of some matrices.

    Args:
        rule: The eigenvalue rule, in XLA.
        is_frobenius: Whether it is the Frobenius rule, with which the kernel does all in one pass.
        backend: "xla", "simd", or "auto" for the faster.
        inputs: The matrices and the bounds.

    Returns:
        The matrices with their new eigenvalues. They are not differentiable.
    """

    def in_one_pass(matrices: Matrices, sigma2: Array, kappa: Array) -> Matrices:
        return simd.call_for_one("project", _type_of(matrices), matrices, sigma2, kappa)

    def flat(matrices: Matrices, sigma2: Array, kappa: Array) -> Matrices:
        in_lanes = backends.decomposes_in_lanes(matrices, backend)
        # With the Frobenius rule, the steps are taken one by one only where the kernel is not used.
        step_backend = backend if in_lanes and not is_frobenius else "xla"
        on_chunk = functools.partial(_shrink_step_by_step, rule, step_backend)
        in_chunks = functools.partial(batching.in_chunks, on_chunk, chunk_size(matrices.shape[-1]))
        matrices = _over_whole_batch(matrices, sigma2, kappa)
        use_kernel = is_frobenius and in_lanes
        return backends.choose(use_kernel, in_one_pass, in_chunks, matrices, sigma2, kappa)

    return _flat_batch_with_bounds(flat, inputs.matrices, inputs.sigma2, inputs.kappa)


def _shrink_step_by_step(
    rule: Rule, backend: backends.Backend, matrices: Matrices, sigma2: Array, kappa: Array
) -> Matrices:
    eigenvalues, vectors = eigh(matrices, backend)
    values = rule(eigenvalues, sigma2[:, 0, 0], kappa[:, 0, 0])
    # On a GPU, picking out the least value would take a launch of its own, and sigma2 will do.
    floor = platforms.per_platform(
        cpu=lambda: values[:, :1], default=lambda: sigma2[:, 0] + jnp.zeros_like(eigenvalues[:, :1])
    )
    return rebuild(values, vectors, backend, floor)


def frobenius_with_tangent(
    general: Callable[[], tuple[Matrices, Matrices]],
    backend: backends.Backend,
    inputs: ProjectionInputs,
    tangent: ProjectionInputs,
    bounds_move: bool,
) -> tuple[Matrices, Matrices]:
    """The Frobenius projection and its tangent, in two passes of the kernel where that is faster.

    Args:
        general: Gives the same two results in XLA.
        backend: "xla", "simd", or "auto" for the faster.
        inputs: The matrices and the bounds.
        tangent: Their tangents.
        bounds_move: False if the tangents of both bounds are known to be zero.

    Returns:
        M and dM.
    """
    batch = jnp.broadcast_shapes(
        inputs.matrices.shape[:-2], inputs.sigma2.shape, inputs.kappa.shape
    )
    matrix_shape = tangent.matrices.shape[-2:]

    def kernel() -> tuple[Matrices, Matrices]:
        linearise = functools.partial(_linearise, bounds_move)
        point = _flat_batch_with_bounds(linearise, inputs.matrices, inputs.sigma2, inputs.kappa)

        changes = [jnp.broadcast_to(tangent.matrices, batch + matrix_shape)]
        if point.by_sigma2 is not None and point.by_kappa is not None:
            by_sigma2 = products.scaled(point.by_sigma2, tangent.sigma2[..., None, None])
            by_kappa = products.scaled(point.by_kappa, tangent.kappa[..., None, None])
            changes.append(by_sigma2 + by_kappa)

        # custom_linear_solve is JAX's one way to give an opaque linear map a transpose under vmap.
        # Nothing is solved: the map stands in the place of the solver.
        mapped = jax.lax.custom_linear_solve(
            lambda changes: changes,
            together(changes),
            solve=lambda _, changes: _apply_linear_map("tangent", point, changes),
            transpose_solve=lambda _, changes: _apply_linear_map("cotangent", point, changes),
        )
        return point.projected, together(mapped)[0]

    flat_type = jax.ShapeDtypeStruct((math.prod(batch), *matrix_shape), tangent.matrices.dtype)
    use_kernel = 0 not in batch and backends.decomposes_in_lanes(flat_type, backend)
    return backends.choose(use_kernel, kernel, general)


def _linearise(
    bounds_move: bool, matrices: Matrices, sigma2: Array, kappa: Array
) -> _Linearisation:
    """The first pass. The kernel computes as many results as it is given room for."""
    matrices = _over_whole_batch(matrices, sigma2, kappa)
    square = _type_of(matrices)
    row = _row_type_of(matrices)
    result_types = [square, square, row, row, row]
    if bounds_move:
        result_types += [row, row]
    return _Linearisation(*simd.call("project", result_types, matrices, sigma2, kappa))


def _apply_linear_map(operation: str, point: _Linearisation, changes: list[Array]) -> list[Array]:
    """The second pass, forward or transposed.

    `changes` holds dS and, if the bounds move, what they add to the eigenvalues. The result has
    the same form, with dM first.
    """
    matrix_change, *bound_changes = changes
    if bound_changes:
        (values_change,) = bound_changes
    else:
        values_change = jnp.zeros(point.sample_values.shape[-2:], point.sample_values.dtype)

    def flat(*operands: Array) -> list[Array]:
        shape = (batching.batch_size(operands), *matrix_change.shape[-2:])
        square = jax.ShapeDtypeStruct(shape, matrix_change.dtype)
        return simd.call(operation, [square, _row_type_of(square)], *operands)

    results = batching.flat_batch(
        flat,
        matrix_change,
        values_change,
        point.vectors,
        point.sample_values,
        point.clipped_values,
        point.coupling,
    )
    return results[: len(changes)]


def _flat_batch_with_bounds(
    function: Callable[[Array, Array, Array], batching.Result],
    operand: Array,
    sigma2: Scalars,
    kappa: Scalars,
) -> batching.Result:
    return batching.flat_batch(function, operand, sigma2[..., None, None], kappa[..., None, None])


def _over_whole_batch(operand: Array, sigma2: Array, kappa: Array) -> Array:
    """One matrix may meet a batch of bounds."""
    return jnp.broadcast_to(operand, jnp.broadcast_shapes(operand.shape, sigma2.shape, kappa.shape))


def _type_of(array: Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype)


def _row_type_of(matrices: backends.Shaped) -> jax.ShapeDtypeStruct:
    """One real row for each matrix."""
    batch_size, _, dimension = matrices.shape
    return jax.ShapeDtypeStruct((batch_size, 1, dimension), jnp.finfo(matrices.dtype).dtype)
