"""The best of many steering vectors for each cell, without a table of all their outputs."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Complex, Float, Int

from jaxcov._autodiff.arithmetic import reciprocal
from jaxcov._autodiff.moves import jvp_along, nonzero_moves
from jaxcov.linalg import backends, batching, products, simd

# The rows of the kernel's result, as `Row` in kernel/beam_search.h has them.
INDEX_ROW, GAIN_ROW, ENERGY_ROW, FIRST_POWER_ROW = range(4)
Table = Float[Array, "block row cell"]


class Beams(NamedTuple):
    """The directions to search, on the host.

    Attributes:
        steering: A vector for each.
        opposites: The direction whose vector is the conjugate of each one's, or else itself.
        neighbours: For each, the directions whose powers are wanted when it is the best.
    """

    steering: Complex[np.ndarray, "direction N"]
    opposites: Int[np.ndarray, " direction"]
    neighbours: Int[np.ndarray, "direction around"]


class BestBeam(NamedTuple):
    """For a cell x and its best steering vector s."""

    direction: Int[Array, "block cell"]
    gain: Float[Array, "block cell"]  # s^H M^-1 s
    energy: Float[Array, "block cell"]  # x^H M^-1 x
    powers: Float[Array, "block around cell"]  # the AMF at each of that direction's neighbours


def best_beam(
    beams: Beams,
    solved: Complex[Array, "block cell N"],
    gains: Float[Array, "#block direction"],
    cells: Complex[Array, "block cell N"] | None = None,
) -> BestBeam:
    """Where the AMF, |s^H M^-1 x|^2 / (s^H M^-1 s), peaks over the steering vectors s.

    Args:
        beams: The steering vectors.
        solved: The rows M^-1 x.
        gains: s^H M^-1 s, for each block's M.
        cells: The rows x. Leave them out where M = I.

    Returns:
        The first of the best directions, and what was found there.
    """
    # The kernel reads every operand in the precision of the first.
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(solved, gains, solved if cells is None else cells)
    operands = [solved.astype(dtype), gains[:, None].astype(jnp.finfo(dtype).dtype)]
    if cells is not None:
        operands.append(cells.astype(dtype))

    @jax.custom_jvp
    def search(*operands: Array) -> Table:
        return batching.flat_batch(functools.partial(_on_faster_backend, beams), *operands)

    @functools.partial(search.defjvp, symbolic_zeros=True)
    def search_jvp(
        operands: Sequence[Array], tangents: Sequence[Array | SymbolicZero]
    ) -> tuple[Table, Table]:
        """The direction stays put. The tangent of the rest is XLA's, which JAX can transpose."""
        table = search(*operands)
        best = _direction(table)
        moves = nonzero_moves(tangents)
        _, tangent = jvp_along(lambda point: _table_at(best, beams, *point), operands, moves)
        return table, tangent

    table = search(*operands)
    return BestBeam(
        direction=_direction(table),
        gain=table[:, GAIN_ROW],
        energy=table[:, ENERGY_ROW],
        powers=table[:, FIRST_POWER_ROW:],
    )


def matched(output: Complex[Array, "..."], gain: Float[Array, "..."]) -> Float[Array, "..."]:
    """The AMF from its two parts, in an order that holds for powers in watts.

    Args:
        output: s^H M^-1 x.
        gain: s^H M^-1 s.

    Returns:
        |output|^2 / gain, or 0 where the gain is 0.
    """
    live = gain != 0
    scale = jnp.where(live, jax.lax.rsqrt(jnp.where(live, gain, 1)), 0)
    return products.squared(products.scaled(output, scale))


def _direction(table: Table) -> Int[Array, "block cell"]:
    return table[:, INDEX_ROW].astype(jnp.int32)


def _on_faster_backend(beams: Beams, *operands: Array) -> Table:
    steering = beams.steering.astype(operands[0].dtype)[None]

    def xla(solved: Array, gains: Array, *cells: Array) -> Table:
        outputs = products.XLA["inner"](solved, jnp.asarray(steering))
        best = (products.squared(outputs) * reciprocal(gains)).argmax(-1)
        return _table_at(best.astype(jnp.int32), beams, solved, gains, *cells)

    def kernel(solved: Array, gains: Array, *cells: Array) -> Table:
        directions = np.arange(len(beams.opposites))
        pairs = np.stack([directions, beams.opposites], -1)[directions <= beams.opposites]
        indices = [table.astype(np.int32)[None] for table in (pairs, beams.neighbours)]
        tables = map(jnp.asarray, [steering, *indices])
        rows = FIRST_POWER_ROW + beams.neighbours.shape[1]
        shape = batching.batch_size([solved, gains, *cells]), rows, solved.shape[1]
        result_type = jax.ShapeDtypeStruct(shape, gains.dtype)
        return simd.call_for_one("best_beam", result_type, solved, gains, *tables, *cells)

    _, cell_count, dimension = operands[0].shape
    entries = max(cell_count, len(beams.steering)) * dimension
    use_kernel = entries <= backends.MAX_ENTRIES_IN_LANES and backends.has_kernel()
    return backends.choose(use_kernel, kernel, xla, *operands)


def _table_at(
    best: Int[Array, "block cell"],
    beams: Beams,
    solved: Complex[Array, "#block cell N"],
    gains: Float[Array, "#block 1 direction"],
    cells: Complex[Array, "#block cell N"] | None = None,
) -> Table:
    """The definition of every row, once the best direction is known."""

    def take(values: Array, *index: Array) -> Array:
        return values.at[index].get(mode="promise_in_bounds")

    block = jnp.arange(gains.shape[0], dtype=best.dtype)[:, None]
    around = take(jnp.asarray(beams.neighbours.astype(np.int32)), best)
    vectors = take(jnp.asarray(beams.steering.astype(solved.dtype)), around)
    outputs = (vectors.conj() * solved[:, :, None]).sum(-1)
    powers = matched(outputs, take(gains[:, 0], block[..., None], around))
    energy = (solved * (solved if cells is None else cells).conj()).real.sum(-1)
    singles = jnp.broadcast_arrays(best.astype(gains.dtype), take(gains[:, 0], block, best), energy)
    return jnp.concatenate([jnp.stack(singles, 1), powers.mT], 1)
