"""Decompose, change the eigenvalues, rebuild: in chunks, or in one pass of the kernel."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jaxcov._autodiff.arithmetic import together
from jaxcov.linalg import backends, batching, products, simd
from jaxcov.linalg.decomposition import chunk_size, eigh

# (ascending d, sigma2, kappa) -> new eigenvalues
Rule = Callable[[Array, Array, Array], Array]
Matrices = Inexact[Array, "*batch N N"]
Scalars = Float[Array, "*#batch"]


def rebuild(
    values: Float[Array, "*batch N"],
    vectors: Inexact[Array, "*batch R N"],
    backend: str = "auto",
    floor: Float[Array, "*batch 1"] | None = None,
) -> Matrices:
    """The Hermitian matrix with these eigenpairs; the first N - R values must be the smallest.

    Equal eigenvalues give an exact multiple of I. `floor` is any number up to the least of them.
    """
    floor = values.min(-1, keepdims=True) if floor is None else floor
    rise = jnp.maximum(values - floor, 0)[..., -vectors.shape[-2] :]
    if backend == "xla":
        rows = products.scaled(vectors, rise[..., None])
        excess = products.hermitian_part(products.matmul(rows.mT, vectors.conj()))
    else:
        excess = products.outer(products.scaled(vectors, jnp.sqrt(rise)[..., None]))
    return excess + products.scaled(jnp.eye(values.shape[-1], dtype=excess.dtype), floor[..., None])


def clip_in_lanes(rule: Rule, likelihood: bool, d: Array, *parameters: Scalars) -> Array:
    """`rule`, the Frobenius or the likelihood one, by the kernel's copy where that is faster."""

    def flat(d: Array, *parameters: Array) -> Array:
        d = jnp.broadcast_to(d, jnp.broadcast_shapes(d.shape, *(p.shape for p in parameters)))
        name = "likeliest" if likelihood else "nearest"
        return backends.choose(
            backends.lanes(d) > 0 and d.shape[-1] <= 512,  # the kernel's search is quadratic in N
            lambda d, *rest: simd.call(name, [_like(d)], d, *rest)[0],
            lambda d, sigma2, kappa: rule(d, sigma2[..., 0], kappa[..., 0]),
            d,
            *parameters,
        )

    return batching.flat_batch(flat, d[..., None, :], *(p[..., None, None] for p in parameters))[
        ..., 0, :
    ]


def shrink(
    rule: Rule, frobenius: bool, backend: backends.Backend, s: Matrices, *parameters: Scalars
) -> Matrices:
    """`rule` applied to the eigenvalues of `s`. The kernel has a copy of the Frobenius rule."""

    def flat(s: Array, *parameters: Array) -> Array:
        in_lanes = backends.decomposes_in_lanes(s, backend)
        chosen = backend if in_lanes and not frobenius else "xla"

        def chunk(s: Array, sigma2: Array, kappa: Array) -> Array:
            d, vectors = eigh(s, chosen)
            values = rule(d, sigma2[:, 0, 0], kappa[:, 0, 0])
            # On a GPU, picking out the least value would take a kernel of its own.
            floor = jax.lax.platform_dependent(
                cpu=lambda: values[:, :1], default=lambda: sigma2[:, 0] + jnp.zeros_like(d[:, :1])
            )
            return rebuild(values, vectors, chosen, floor)

        return backends.choose(
            frobenius and in_lanes,
            lambda s, *rest: simd.call("project", [_like(s)], s, *rest)[0],
            functools.partial(batching.in_chunks, chunk, chunk_size(s.shape[-1])),
            jnp.broadcast_to(s, jnp.broadcast_shapes(s.shape, *(p.shape for p in parameters))),
            *parameters,
        )

    return batching.flat_batch(flat, s, *(p[..., None, None] for p in parameters))


def frobenius_with_tangent(
    general: Callable[[], tuple[Matrices, Matrices]],
    backend: backends.Backend,
    primals: tuple[Matrices, Scalars, Scalars],
    ds: Matrices,
    moved: tuple[Scalars, Scalars] | None,
) -> tuple[Matrices, Matrices]:
    """The Frobenius projection and its tangent in two passes of the kernel, or else by `general`.

    `moved` holds the tangents of sigma2 and kappa, where they have any.
    """
    batch = jnp.broadcast_shapes(primals[0].shape[:-2], *(p.shape for p in primals[1:]))
    shape = (*batch, *ds.shape[-2:])

    def forward(s: Array, *parameters: Array) -> list[Array]:
        s = jnp.broadcast_to(s, jnp.broadcast_shapes(s.shape, *(p.shape for p in parameters)))
        vectors = [_row_like(s)] * (5 if moved else 3)
        return simd.call("project", [_like(s), _like(s), *vectors], s, *parameters)

    def backward(operation: str, *operands: Array) -> list[Array]:
        size = max(map(len, operands))
        matrices = jax.ShapeDtypeStruct((size, *shape[-2:]), ds.dtype)
        return simd.call(operation, [matrices, _row_like(matrices)], *operands)

    def kernel() -> tuple[Matrices, Matrices]:
        s, sigma2, kappa = primals
        results = batching.flat_batch(forward, s, sigma2[..., None, None], kappa[..., None, None])
        m, vectors, d, clipped, coupling, *rates = results

        def apply(operation: str, _: Any, given: list[Array]) -> list[Array]:
            diagonal = given[1] if moved else jnp.zeros(d.shape[-2:], d.dtype)
            operands = (given[0], diagonal, vectors, d, clipped, coupling)
            results = batching.flat_batch(functools.partial(backward, operation), *operands)
            return results[: len(given)]

        given = [jnp.broadcast_to(ds, shape)]
        if moved:
            by_sigma2, by_kappa = (
                products.scaled(r, t[..., None, None]) for r, t in zip(rates, moved, strict=True)
            )
            given.append(by_sigma2 + by_kappa)
        # custom_linear_solve is JAX's one way to give an opaque linear map a transpose under vmap.
        tangent, cotangent = (functools.partial(apply, name) for name in ("tangent", "cotangent"))
        solved = jax.lax.custom_linear_solve(lambda x: x, together(given), tangent, cotangent)
        return m, together(solved)[0]

    flat = jax.ShapeDtypeStruct((math.prod(batch), *shape[-2:]), ds.dtype)
    return backends.choose(
        0 not in batch and backends.decomposes_in_lanes(flat, backend), kernel, general
    )


def _row_like(a: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((a.shape[0], 1, a.shape[-1]), jnp.finfo(a.dtype).dtype)


def _like(a: Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(a.shape, a.dtype)
