"""The best of many steering vectors for each cell, without a table of all their outputs."""

import dataclasses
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
from jaxcov.linalg import products
from jaxcov.linalg.dispatch import operation

# The rows of a search's result, as `Row` in kernel/beam_search.h has them.
INDEX_ROW, GAIN_ROW, ENERGY_ROW, FIRST_POWER_ROW = range(4)
Table = Float[Array, "block row cell"]


@dataclasses.dataclass(frozen=True, eq=False)
class Beams:
    """The directions to search, on the host.

    Attributes:
        steering: A vector for each.
        opposites: The direction whose vector is the conjugate of each one's, or else itself.
        neighbours: For each, the directions whose powers are wanted when it is the best.
    """

    steering: Complex[np.ndarray, "direction N"]
    opposites: Int[np.ndarray, " direction"]
    neighbours: Int[np.ndarray, "direction around"]

    def as_tables(self, dtype: np.dtype) -> list[np.ndarray]:
        """The steering vectors, each pair of opposites once, and the neighbours."""
        directions = np.arange(len(self.opposites))
        pairs = np.stack([directions, self.opposites], -1)[directions <= self.opposites]
        return [
            self.steering.astype(dtype),
            pairs.astype(np.int32),
            self.neighbours.astype(np.int32),
        ]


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
    cells = solved if cells is None else cells
    dtype = np.result_type(solved.dtype, gains.dtype, cells.dtype)
    operands = solved.astype(dtype), gains.astype(jnp.finfo(dtype).dtype), cells.astype(dtype)

    @jax.custom_jvp
    def search(*operands: Array) -> Table:
        return _best_beam(*operands, beams=beams, rows=FIRST_POWER_ROW + beams.neighbours.shape[1])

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
    """The AMF, |output|^2 / gain, in an order that holds for powers in watts."""
    live = gain != 0
    scale = jnp.where(live, jax.lax.rsqrt(jnp.where(live, gain, 1)), 0)
    return products.squared(products.scaled(output, scale))


def _direction(table: Table) -> Int[Array, "block cell"]:
    return table[:, INDEX_ROW].astype(jnp.int32)


@operation(differentiable=False)
def _best_beam(
    solved: Complex[Array, "*block C N"],
    gains: Float[Array, "*block D"],
    cells: Complex[Array, "*block C N"],
    *,
    beams: Beams,
    rows: int,
) -> Float[Array, "*block rows C"]:
    outputs = products.fused_matmul(
        solved, jnp.asarray(beams.steering.T.conj()[None], solved.dtype)
    )
    best = (products.squared(outputs) * reciprocal(gains[:, None])).argmax(-1)
    return _table_at(best.astype(jnp.int32), beams, solved, gains, cells)


def _table_at(
    best: Int[Array, "block cell"],
    beams: Beams,
    solved: Complex[Array, "#block cell N"],
    gains: Float[Array, "#block direction"],
    cells: Complex[Array, "#block cell N"],
) -> Table:
    """The definition of every row, once the best direction is known."""

    def take(values: Array, *index: Array) -> Array:
        return values.at[index].get(mode="promise_in_bounds")

    block = jnp.arange(gains.shape[0], dtype=best.dtype)[:, None]
    around = take(jnp.asarray(beams.neighbours.astype(np.int32)), best)
    vectors = take(jnp.asarray(beams.steering.astype(solved.dtype)), around)
    outputs = (vectors.conj() * solved[:, :, None]).sum(-1)
    powers = matched(outputs, take(gains, block[..., None], around))
    energy = (solved * cells.conj()).real.sum(-1)
    singles = jnp.broadcast_arrays(best.astype(gains.dtype), take(gains, block, best), energy)
    return jnp.concatenate([jnp.stack(singles, 1), powers.mT], 1)
