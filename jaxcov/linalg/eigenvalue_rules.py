"""The kernel's copies of the eigenvalue rules, with their backward passes.

The caller brings each rule's definition, which other devices and forward mode run.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcov._autodiff.moves import jvp_along
from jaxcov.linalg import backends, batching, simd
from jaxcov.linalg.projection import MAX_DIMENSION_TO_CLIP_IN_LANES
from jaxcov.linalg.transposes import Arrays, Derivative, linear_map

Values = Float[Array, "*batch N"]
Scalars = Float[Array, "*batch"]
Clipped = tuple[Values, Bool[Array, "*batch N"]]  # the new values, and which of them are free
ClipRule = Callable[[Values, Scalars, Scalars], Clipped]
FloorRule = Callable[[Values, Scalars, Scalars], Scalars]


def floor_in_lanes(
    rule: FloorRule, eigenvalues: Values, snapshot_count: Scalars, channel_count: Scalars
) -> Scalars:
    """`AutoFNE`'s floor, by the kernel where there is one.

    Args:
        rule: The definition, in XLA.
        eigenvalues: The largest R sample eigenvalues, ascending and positive.
        snapshot_count: K, with the same batch shape.
        channel_count: N, with the same batch shape. It has no derivative.

    Returns:
        `rule(eigenvalues, snapshot_count, channel_count)`.
    """
    channel_count = jax.lax.stop_gradient(channel_count)
    if not backends.has_kernel():
        return rule(eigenvalues, snapshot_count, channel_count)
    return _floor(rule, eigenvalues, snapshot_count, channel_count)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _floor(rule: FloorRule, eigenvalues: Values, k: Scalars, n: Scalars) -> Scalars:
    def flat(rows: Array, k: Array, n: Array) -> Array:
        result_type = jax.ShapeDtypeStruct((batching.batch_size([rows, k, n]), 1, 1), rows.dtype)
        return simd.call_for_one("floor", result_type, rows, k, n)

    def kernel(*point: Array) -> Scalars:
        return batching.flat_batch(flat, *_as_matrices(*point))[..., 0, 0]

    # The definition gets the shapes that its derivative does, so that XLA computes it only once.
    return backends.choose(True, kernel, rule, eigenvalues, k, n)


@_floor.defjvp
def _floor_jvp(rule: FloorRule, primals: Arrays, tangents: Arrays) -> tuple[Scalars, Scalars]:
    def definition(point: Arrays, moves: Arrays) -> list[Scalars]:
        _, tangent = jvp_along(lambda at: rule(*at), point, dict(enumerate(moves)))
        return [tangent]

    floor = _floor(rule, *primals)
    (tangent,) = linear_map(
        Derivative(definition, "floor_cotangent"),
        primals,
        tangents[:-1],  # N has none
        arguments=primals[:-1],
        results=[floor],
        batch_rank=floor.ndim,
    )
    return floor, tangent


def differentiable_clip(
    rule: ClipRule, likelihood: bool, eigenvalues: Values, sigma2: Scalars, kappa: Scalars
) -> Clipped:
    """The Frobenius or the likelihood rule, whose value and gradient the kernel gives if it can.

    Args:
        rule: The definition, in XLA.
        likelihood: Which of the two it is.
        eigenvalues: The sample eigenvalues, ascending.
        sigma2: The least floor.
        kappa: The greatest condition number.

    Returns:
        `rule(eigenvalues, sigma2, kappa)`, with all of its derivatives.
    """
    if not backends.has_kernel() or eigenvalues.shape[-1] > MAX_DIMENSION_TO_CLIP_IN_LANES:
        return rule(eigenvalues, sigma2, kappa)
    # Adding these zeros gives each batch element its own arguments, in shard_map too.
    parts = batching.with_equal_ranks([eigenvalues[..., 0], sigma2, kappa])
    zeros = functools.reduce(jnp.add, map(jnp.zeros_like, parts))
    eigenvalues = jnp.broadcast_to(eigenvalues, zeros.shape + eigenvalues.shape[-1:])
    sigma2 = jnp.broadcast_to(sigma2, zeros.shape)
    kappa = jnp.broadcast_to(kappa, zeros.shape)
    values, free = _clip(
        rule, likelihood, eigenvalues + zeros[..., None], sigma2 + zeros, kappa + zeros
    )
    return values, free != 0


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _clip(rule: ClipRule, likelihood: bool, *point: Array) -> tuple[Values, Values]:
    """The new values, and 1 for each that is free."""

    def flat(rows: Array, *bounds: Array) -> list[Array]:
        shape = (batching.batch_size([rows, *bounds]), *rows.shape[1:])
        row_type = jax.ShapeDtypeStruct(shape, rows.dtype)
        operation = "likeliest" if likelihood else "nearest"
        return simd.call(operation, [row_type, row_type], rows, *bounds)

    def kernel(*point: Array) -> Clipped:
        values, sides = batching.flat_batch(flat, *_as_matrices(*point))
        return values[..., 0, :], sides[..., 0, :] == 0

    def xla(*point: Array) -> Clipped:
        values, free = rule(*point)
        return values, free

    values, free = backends.choose(True, kernel, xla, *point)
    return values, free.astype(values.dtype)


@_clip.defjvp
def _clip_jvp(
    rule: ClipRule, likelihood: bool, primals: Arrays, tangents: Arrays
) -> tuple[tuple[Values, Values], tuple[Values, Values]]:
    def definition(point: Arrays, moves: Arrays) -> list[Values]:
        _, tangent = jvp_along(lambda at: rule(*at)[0], point, dict(enumerate(moves)))
        return [tangent]

    values, free = _clip(rule, likelihood, *primals)
    (tangent,) = linear_map(
        Derivative(definition, "likeliest_cotangent" if likelihood else "nearest_cotangent"),
        primals,
        tangents,
        arguments=primals,
        results=[values],
        batch_rank=values.ndim - 1,
    )
    return (values, free), (tangent, jnp.zeros_like(free))


def _as_matrices(eigenvalues: Values, *scalars: Scalars) -> list[Array]:
    return [eigenvalues[..., None, :], *(scalar[..., None, None] for scalar in scalars)]
